// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/places.hpp"

#include <dm-dedup/layout.h>
#include <fmt/format.h>

#include <algorithm>

namespace dedup::pool {
namespace {

// A disk that is open can grow only in place.
constexpr uint64_t kGrowthFactor = 16;
constexpr uint64_t kLeastRoom = (uint64_t{1} << 40) / kBlockSize;

uint64_t aligned_down(uint64_t block) { return block - block % DD_DISK_ALIGNMENT; }
uint64_t aligned_up(uint64_t block) { return aligned_down(block + DD_DISK_ALIGNMENT - 1); }

// With the gap after it.
Area footprint(Area area, bool may_grow) {
  const uint64_t room = may_grow ? std::max(kGrowthFactor * area.blocks, kLeastRoom) : area.blocks;
  return {area.first, aligned_up(room) + DD_DISK_ALIGNMENT};
}

// In order. `shape` says how much counts for each.
std::vector<Area> taken_areas(const Table& table,
                              const std::function<Area(Area, const Record&)>& shape) {
  std::vector<Area> areas;
  for (const auto& [id, record] : table.records()) {
    areas.push_back(shape(record.area, record));
    if (!record.spare.empty()) areas.push_back(shape(record.spare, record));
  }
  std::ranges::sort(areas, {}, &Area::first);
  return areas;
}

// What lies between the ranges.
std::vector<Area> untaken_areas(const Table& table) {
  std::vector<Area> areas;
  uint64_t at = DD_DISK_TABLE_BLOCKS;
  for (const Area taken : taken_areas(table, [](Area area, const Record&) { return area; })) {
    if (taken.first > at) areas.push_back({at, taken.first - at});
    at = taken.end();
  }
  if (at < DD_MAX_LOGICAL_BLOCKS) areas.push_back({at, DD_MAX_LOGICAL_BLOCKS - at});
  return areas;
}

// From its first data to its last.
Area data_within(Area area, const DataWalk& walk) {
  Area found;
  walk(area, [&](Area data) {
    if (found.empty()) found.first = data.first;
    found.blocks = data.end() - found.first;
  });
  return found;
}

std::optional<Area> first_fit(const Table& table, uint64_t blocks, bool is_disk, bool is_roomy,
                              const DataWalk& walk) {
  const std::vector<Area> taken = taken_areas(table, [&](Area area, const Record& record) {
    return footprint(area, is_roomy && !record.is_snapshot());
  });
  auto next = taken.begin();
  for (uint64_t first = DD_DISK_ALIGNMENT;;) {
    const Area wanted = footprint({first, blocks}, is_roomy && is_disk);
    if (wanted.end() > DD_MAX_LOGICAL_BLOCKS) return std::nullopt;
    if (next != taken.end() && next->first < wanted.end()) {
      first = std::max(first, next++->end());
      continue;
    }
    const Area data = data_within(footprint({first, blocks}, false), walk);
    if (data.empty()) return Area{first, blocks};
    first = footprint({0, data.end()}, false).end();
  }
}

}  // namespace

std::optional<Area> choose_area(const Table& table, uint64_t blocks, bool is_disk,
                                const DataWalk& walk) {
  if (const auto area = first_fit(table, blocks, is_disk, true, walk)) return area;
  return first_fit(table, blocks, is_disk, false, walk);
}

bool can_grow_in_place(const Table& table, Area area, uint64_t blocks, const DataWalk& walk) {
  const uint64_t end = footprint({area.first, blocks}, false).end();
  const auto is_in_the_way = [&](Area other) {
    return other.first > area.first && other.first < end;
  };
  return end <= DD_MAX_LOGICAL_BLOCKS &&
         std::ranges::none_of(taken_areas(table, [](Area each, const Record&) { return each; }),
                              is_in_the_way) &&
         data_within({area.end(), end - area.end()}, walk).empty();
}

std::vector<Area> find_strays(const Table& table, const DataWalk& walk) {
  std::vector<Area> strays;
  for (const Area area : untaken_areas(table)) {
    if (const Area data = data_within(area, walk); !data.empty()) strays.push_back(data);
  }
  return strays;
}

std::vector<Record> disks_for_strays(const Table& table, const DataWalk& walk) {
  std::vector<Record> disks;
  unsigned number = 0;
  for (const Area area : untaken_areas(table)) {
    const uint64_t from = aligned_up(area.first);
    const Area data = from < area.end() ? data_within({from, area.end() - from}, walk) : Area{};
    if (data.empty()) continue;
    Record& disk = disks.emplace_back();
    disk.area.first = aligned_down(data.first);
    disk.area.blocks = aligned_up(data.end()) - disk.area.first;
    do {
      disk.name = fmt::format("found-{}", ++number);
    } while (table.find(disk.name) != nullptr);
  }
  return disks;
}

std::string Places::Part::owner() const {
  if (!disk.empty()) return disk;
  return area.first < DD_DISK_TABLE_BLOCKS ? "(the table of disks)" : "(no disk)";
}

Places::Places(const Table& table) {
  add({0, DD_DISK_TABLE_BLOCKS}, "");
  for (const auto& [id, record] : table.records()) {
    if (record.is_ready()) add(record.area, table.name_of(record));
  }
}

void Places::add(Area area, std::string name) { by_end_[area.end()] = {area, std::move(name), 0}; }

std::vector<Places::Part> Places::split(Area area) const {
  std::vector<Part> parts;
  for (uint64_t at = area.first; at < area.end(); at = parts.back().area.end()) {
    const auto next = by_end_.upper_bound(at);
    if (next == by_end_.end() || next->second.area.first > at) {
      const uint64_t end = next == by_end_.end() ? area.end() : next->second.area.first;
      parts.push_back({{at, std::min(end, area.end()) - at}, "", at});
    } else {
      const Part& whole = next->second;
      parts.push_back(
          {{at, std::min(whole.area.end(), area.end()) - at}, whole.disk, at - whole.area.first});
    }
  }
  return parts;
}

}  // namespace dedup::pool
