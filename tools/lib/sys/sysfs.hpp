// SPDX-License-Identifier: GPL-2.0-or-later
// What the kernel says about block devices. None of these reads a device, or throws.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace dedup {

// The device may be given as "major:minor".
std::filesystem::path sysfs_folder(dev_t device);
std::filesystem::path sysfs_folder(const std::string& number);
// Of an attribute. They are empty and 0 if there is none.
std::string first_line(const std::filesystem::path& file);
uint64_t first_number(const std::filesystem::path& file);

// "major:minor", as a table line has it.
std::string device_number_text(dev_t device);
std::optional<dev_t> parse_device_number(const std::string& text);
// The name that users know, such as /dev/sda1 or /dev/mapper/home; else major:minor.
std::string device_path(dev_t device);
// The device that a path leads to or, for an image, the loop device that has it attached.
std::optional<dev_t> block_device_at(const std::string& path);
// Its name with the device mapper; empty for any other device.
std::string mapper_name(dev_t device);
bool is_volume(dev_t device);
// The names of the dedup volumes that run directly on it. A cluster's shared device may have many.
std::vector<std::string> volumes_running_on(dev_t device);
std::vector<dev_t> running_volume_numbers();
// The device mapper's UUID of each device that is built on this one; empty where it has none.
std::vector<std::string> holder_uuids(dev_t device);
bool is_suspended(dev_t device);
// The nodes of all that have a size and are not suspended.
std::vector<std::string> readable_block_devices();
// Whether it is a loop device or the like, on which the udev rule starts nothing.
bool is_transient(dev_t device);
// What tells a logical volume from its snapshots, and a DRBD device from its backing disk, which
// all show the same blocks. It lasts across boots, has no space in it, and is empty for a disk.
std::string device_origin(dev_t device);

// Such as " (mounted on /home; held by /dev/mapper/home)"; empty if no user can be named.
std::string describe_users(dev_t device);
// Such as " (open in fio, process 12)", or empty.
std::string describe_opener(dev_t device);
std::string describe_users_and_openers(dev_t device);
// A loop device that has this file attached.
std::optional<std::string> loop_device_over(const std::string& file);

}  // namespace dedup
