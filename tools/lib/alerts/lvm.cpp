// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/lvm.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <sstream>
#include <utility>

#include "alerts/jobs.hpp"
#include "base/error.hpp"
#include "sys/sysfs.hpp"

namespace dedup::alerts {
namespace {

JobResult run_lvm(Words words) {
  words.insert(words.begin(), "lvm");
  JobResult result = start_command({.words = words, .captures = true})->wait();
  std::istringstream text(std::exchange(result.text, ""));
  for (std::string word; text >> word;) result.text += (result.text.empty() ? "" : " ") + word;
  // Several of these may go into one report, which must not be cut short.
  result.text.resize(std::min<size_t>(result.text.size(), 600));
  return result;
}

struct LogicalVolume {
  std::string group;
  std::string name;
  std::string type;
  uint64_t bytes = 0;
  uint64_t free_bytes = 0;  // of its group
};

LogicalVolume describe_logical_volume(const std::string& path) {
  const JobResult listing =
      run_lvm({"lvs", "--config", "backup{backup=0 archive=0} report{separator=\" \"}",
               "--reportformat", "basic", "--noheadings", "--nosuffix", "--units", "b", "--options",
               "vg_name,lv_name,lv_layout,lv_size,vg_free", path});
  LogicalVolume found;
  std::istringstream words(listing.text);
  if (listing.succeeded &&
      words >> found.group >> found.name >> found.type >> found.bytes >> found.free_bytes) {
    return found;
  }
  throw Error(fmt::format("LVM does not describe {}: {}", path, listing.text));
}

}  // namespace

bool is_logical_volume(const std::string& path) {
  const auto device = block_device_at(path);
  return device && first_line(sysfs_folder(*device) / "dm/uuid").starts_with("LVM-");
}

void extend_logical_volume(const std::string& path, uint64_t bytes) {
  const LogicalVolume volume = describe_logical_volume(path);
  if (volume.bytes >= bytes) return;
  const std::string name = volume.group + "/" + volume.name;
  const bool is_thin = volume.type.starts_with("thin");
  if (!is_thin && volume.free_bytes == 0) {
    throw Error(
        fmt::format("Cannot extend {}, because its volume group is full: see vgextend", name));
  }
  const auto extend = [&](const char* option, const std::string& amount) {
    return run_lvm({"lvextend", "--autobackup", "n", option, amount, name});
  };
  JobResult result = extend("--size", fmt::format("{}b", bytes));
  // A mirror takes twice what it gains.
  if (!result.succeeded && !is_thin && volume.free_bytes <= 2 * (bytes - volume.bytes))
    result = extend("--extents", "+100%FREE");
  if (!result.succeeded) throw Error(fmt::format("Cannot extend {}: {}", name, result.text));
}

bool back_up_volume_group(const std::string& path) {
  try {
    return run_lvm({"lvmconfig", "--typeconfig", "full", "backup/backup"}).text == "backup=0" ||
           run_lvm({"vgcfgbackup", describe_logical_volume(path).group}).succeeded;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace dedup::alerts
