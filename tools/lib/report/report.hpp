// SPDX-License-Identifier: GPL-2.0-or-later
// What dedupctl prints, for people or as JSON. Each result ends with a newline.
#pragma once

#include <dm-dedup/validate.h>

#include "live/incidents.hpp"
#include "live/replies.hpp"
#include "report/cluster_info.hpp"
#include "sys/device.hpp"

namespace dedup {

// What the superblocks say. One device of a split volume tells part of it.
struct VolumeInfo {
  dd_header header;
  unsigned bad_superblocks;
  std::vector<Slot> slots{};             // if a shared device was given
  std::optional<Holdings> holdings{};    // of a member
  std::optional<DevicePaths> devices{};  // if they were found rather than given
  std::string running_as{};
  std::string size_fault{};
  std::string age_fault{};
  std::optional<Host> owner{};
  // None if the device with the metadata was not given, or cannot be read there.
  std::optional<std::vector<Incident>> incidents{};
};

// Also takes a volume's name or path, as locate_volume() does.
VolumeInfo read_info(const DevicePaths& given);
std::string info_text(const VolumeInfo& info);
std::string info_json(const VolumeInfo& info);
// One line on a new volume: its size, and how much it can store.
std::string capacity_text(const dd_header& header);

struct ListEntry {
  std::string name;
  uint64_t blocks;
  bool suspended;
  Status status;
  DevicePaths devices;
};

std::string list_text(const std::vector<ListEntry>& volumes);
std::string list_json(const std::vector<ListEntry>& volumes);

std::string settings_text(const std::vector<SettingState>& settings);
std::string settings_json(const std::vector<SettingState>& settings);
std::string settings_help();

// Prints extents as they come, since a map can be larger than memory.
class ExtentPrinter {
 public:
  ExtentPrinter(FILE* out, bool json) : out_(out), json_(json) {}

  void print(const Extent& extent, unsigned rank);
  void finish();

 private:
  void begin();

  FILE* out_;
  bool json_;
  uint64_t printed_ = 0;
};

}  // namespace dedup
