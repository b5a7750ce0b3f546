// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/budget.hpp"

#include <sys/statvfs.h>

#include <algorithm>
#include <map>

#include "pass/state.hpp"

namespace dedup::pass {
namespace {

constexpr uint64_t kGibibyte = 1 << 30;
constexpr uint64_t kLeastBudget = 1 << 20;

// A compaction may copy all of an index before it deletes anything. The rest is for what is
// written between two measurements.
uint64_t room_within(uint64_t budget) { return budget / 100 * 45; }

void evict_index(const std::filesystem::path& directory) {
  try {
    Lock lock(directory);
    std::error_code ignored;
    if (lock.try_take(Lock::kOwner)) std::filesystem::remove_all(index_folder(directory), ignored);
  } catch (const Error&) {
    // Trouble with another volume's folder is for that volume's pass to report.
    return;
  }
}

}  // namespace

uint64_t index_budget(uint64_t configured, FilesystemSpace space, uint64_t held) {
  if (space.size == 0) return configured != kAutoSpace ? configured : kGibibyte;
  // This does not change as the indexes grow.
  const uint64_t unused = space.available + held;
  return configured != kAutoSpace ? std::min(configured, unused / 10 * 9)
                                  : std::min(space.size / 4, unused / 2);
}

uint64_t fair_share(uint64_t total, std::vector<uint64_t> others) {
  std::ranges::sort(others);
  uint64_t takers = others.size() + 1;
  for (const uint64_t other : others) {
    if (other >= total / takers) break;
    total -= other;
    --takers;
  }
  return total / takers;
}

std::filesystem::path index_folder(const std::filesystem::path& directory) {
  return directory / "index";
}

uint64_t index_bytes(const std::filesystem::path& directory) {
  uint64_t bytes = 0;
  std::error_code error;
  for (std::filesystem::recursive_directory_iterator at(index_folder(directory), error), end;
       !error && at != end; at.increment(error)) {
    std::error_code no_file;
    const uint64_t size = at->file_size(no_file);
    if (!no_file) bytes += size;
  }
  return bytes;
}

uint64_t claim_index_room(const std::filesystem::path& directory, uint64_t configured) {
  std::map<std::filesystem::path, uint64_t> others;
  std::vector<uint64_t> sizes;
  uint64_t held = index_bytes(directory);
  std::error_code error;
  for (std::filesystem::directory_iterator at(directory.parent_path(), error), end;
       !error && at != end; at.increment(error)) {
    if (!is_volume_folder(*at) || at->path().filename() == directory.filename()) continue;
    held += sizes.emplace_back(others[*at] = index_bytes(*at));
  }
  const uint64_t total = room_within(index_budget(configured, filesystem_space(directory), held));
  const uint64_t room = std::max(fair_share(total, sizes), room_within(kLeastBudget));
  for (const auto& [other, bytes] : others) {
    if (held > total && is_well_over(bytes, room)) evict_index(other);
  }
  return room;
}

bool is_well_over(uint64_t bytes, uint64_t room) { return bytes > room + room / 10; }

bool has_room_for_catalog(FilesystemSpace space, uint64_t held) {
  // RocksDB's compactions take about 1.6 GiB at a time.
  return space.size == 0 ||
         space.available >= std::min(space.size / 20, kGibibyte) + std::min(held, 2 * kGibibyte);
}

FilesystemSpace filesystem_space(const std::filesystem::path& directory) {
  struct statvfs status {};
  if (statvfs(directory.c_str(), &status) != 0) return {};
  return {status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize};
}

}  // namespace dedup::pass
