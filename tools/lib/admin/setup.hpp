// SPDX-License-Identifier: GPL-2.0-or-later
// Formats and starts volumes on real devices. All is checked before anything is changed.
#pragma once

#include <dm-dedup/validate.h>

#include "admin/autostart.hpp"
#include "disk/hash.hpp"
#include "live/assignment.hpp"
#include "sys/device.hpp"

namespace dedup {

struct FormatRequest {
  std::string name{};  // may be empty
  std::optional<uint64_t> logical_blocks{};
  Hash hash = Hash::kAuto;
  std::optional<unsigned> sector_size{};  // by default, the smallest that the devices allow
  bool force = false;                     // destroy what the devices hold
  std::vector<Assignment> stored{};
  bool pool = false;
};

struct StartRequest {
  std::string name{};
  bool read_only = false;
  std::vector<Assignment> settings{};
  bool force = false;  // though another host left it running, or its device is one leg of an array
  Starter starter = Starter::kUser;
  Notes note = print_note;
};

// Throws a UsageError unless udev, dmsetup and the shell all take the name as it is.
void check_name(const std::string& name);
bool is_valid_name(const std::string& name);

// By default, the smallest that the devices allow. Throws if they do not allow the wanted one.
unsigned choose_sector_size(const Devices& devices, std::optional<unsigned> wanted);
// Throws unless the devices, the name and the module are fit for a start.
void check_startable(const Devices& devices, const StartRequest& request);
// Throws unless the device is blank. With `force`, it destroys what the device holds instead.
void prepare_device(FileDevice& device, bool force);
// Throws unless this host may run and change the member that has this superblock.
void check_membership(BlockDevice& shared, const BlockDevice& metadata, const dd_super& member);

// These three put the volume on the host's record, as record_volume() says.
dd_header format_devices(const DevicePaths& paths, const FormatRequest& request);
// A volume that can only be read stays started: the warning that is then returned says why. A
// pool's disks start with it, and there is a warning too if one does not.
std::optional<std::string> start_volume(const DevicePaths& paths, const StartRequest& request);
// Both, but formats only if the start can be expected to succeed.
dd_header create_volume(const DevicePaths& paths, const FormatRequest& format,
                        const StartRequest& start);

// The target's part of a table line.
std::string table_parameters(dev_t data, std::optional<dev_t> metadata,
                             const std::vector<Assignment>& settings);

// Throws if another tool has taken the device over since it was formatted.
void check_not_reused(const FileDevice& device, const dd_header& header);
// Throws if the volume is on a RAID array or a DRBD device that this device is part of.
void check_not_a_leg(const FileDevice& device, const dd_header& header);
// Why a start for writing must leave the volume to another host, or else empty.
std::string foreign_start_fault(const BlockDevice& metadata, const dd_super& super,
                                Starter starter);

}  // namespace dedup
