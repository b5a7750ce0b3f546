// SPDX-License-Identifier: GPL-2.0-or-later
#include "disks.hpp"

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <set>

#include "sys/sysfs.hpp"

namespace dedup::bench {
namespace {

namespace fs = std::filesystem;

void find_disks(const fs::path& folder, std::set<fs::path>& disks) {
  std::error_code ignored;
  const fs::directory_iterator below(folder / "slaves", ignored);
  if (below == fs::directory_iterator()) disks.insert(fs::canonical(folder, ignored));
  for (const auto& entry : below) find_disks(entry.path(), disks);
}

}  // namespace

std::vector<DiskCounts> count_disks(const FileDevice& device) {
  std::set<fs::path> disks;
  if (!device.is_image()) find_disks(sysfs_folder(device.number()), disks);
  std::vector<DiskCounts> counts;
  for (const fs::path& disk : disks) {
    // The kernel's Documentation/block/stat.rst names the fields.
    std::array<uint64_t, 16> field{};
    std::ifstream file(disk / "stat");
    for (uint64_t& value : field) file >> value;
    if (!file) continue;
    counts.push_back(
        {disk.filename(), field[0], field[2] / 8, field[4], field[6] / 8, field[15], field[9]});
  }
  return counts;
}

std::vector<DiskCounts> counts_between(const std::vector<DiskCounts>& before,
                                       const std::vector<DiskCounts>& after) {
  std::vector<DiskCounts> counts;
  for (const DiskCounts& now : after) {
    const auto then = std::ranges::find(before, now.name, &DiskCounts::name);
    if (then == before.end()) continue;
    counts.push_back({now.name, now.reads - then->reads, now.blocks_read - then->blocks_read,
                      now.writes - then->writes, now.blocks_written - then->blocks_written,
                      now.flushes - then->flushes, now.busy_ms - then->busy_ms});
  }
  return counts;
}

}  // namespace dedup::bench
