// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/stopped.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "base/error.hpp"
#include "offline/map.hpp"
#include "offline/ranges.hpp"
#include "offline/record.hpp"

namespace dedup::pool {
namespace {

constexpr size_t kMostNamed = 50;

class StoppedContent final : public BlockDevice {
 public:
  explicit StoppedContent(const Volume& volume) : reader_(volume), volume_(volume) {}

  std::string name() const override { return volume_.data().name(); }
  uint64_t blocks() const override { return volume_.geometry().logical_blocks; }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    for (uint64_t i = 0; i < buffer.size() / kBlockSize; ++i) {
      Block bytes;
      reader_.read(LogicalBlock(first.value() + i), bytes);
      memcpy(&buffer[i * kBlockSize], bytes.data(), kBlockSize);
    }
  }
  void write(PhysicalBlock, std::span<const std::byte>) override { flush(); }
  void flush() override { throw std::logic_error("A stopped pool's content is only read"); }

 private:
  mutable VolumeReader reader_;
  const Volume& volume_;
};

// A damaged or lost part of the map proves no data.
DataWalk stopped_walk(const Volume& volume) {
  return [metadata = Metadata(volume)](Area area, const AreaVisitor& visit) {
    walk_extents(metadata, LogicalBlock(area.first), area.blocks, [&](const MapExtent& extent) {
      if (extent.state == MapExtent::State::kData) visit({extent.first.value(), extent.length});
    });
  };
}

}  // namespace

Table read_stopped_table(const Volume& volume) { return Table(StoppedContent(volume)); }

std::optional<Places> stopped_places(const Volume& volume) {
  if (!is_pool(volume.header().super)) return std::nullopt;
  return Places(read_stopped_table(volume));
}

std::vector<std::string> disk_faults(const Volume& volume) {
  if (!is_pool(volume.header().super)) return {};
  const Table table = read_stopped_table(volume);
  std::vector<std::string> faults;
  if (table.damaged_slots() != 0) {
    faults.push_back(
        fmt::format("{} records of the table of disks have one damaged copy: start the pool, which "
                    "writes it again",
                    table.damaged_slots()));
  }
  if (table.lost_slots() != 0) {
    faults.push_back(
        fmt::format("{} records of the table of disks have no sound copy: start the pool, and run "
                    "dedupctl disk recover",
                    table.lost_slots()));
  }
  for (const Area stray : find_strays(table, stopped_walk(volume))) {
    faults.push_back(
        fmt::format("The data in {} bytes from byte {} on is no disk's: start the pool, and run "
                    "dedupctl disk recover",
                    stray.blocks * kBlockSize, stray.first * kBlockSize));
  }
  return faults;
}

void name_damaged_parts(const Volume& volume,
                        const std::function<void(DamageKind, std::string)>& visit) {
  const std::optional<Places> places = stopped_places(volume);
  if (!places) return;
  const Metadata metadata(volume);
  const DamageRecord record(metadata);
  const auto& bad = record.blocks();
  RangeList ranges;
  walk_extents(metadata, [&](const MapExtent& extent) {
    if (extent.state == MapExtent::State::kDamaged)
      ranges.add({extent.first, extent.length, Trouble::kMapDamaged});
    if (extent.state != MapExtent::State::kData) return;
    if (extent.is_packed()) {
      if (bad.contains(PhysicalBlock(dd_pack_head(extent.physical.value()))))
        ranges.add({extent.first, extent.length, Trouble::kMismatch});
      return;
    }
    for (auto each = bad.lower_bound(extent.physical);
         each != bad.end() && each->first < extent.physical + extent.length; ++each) {
      ranges.add({extent.first + (each->first - extent.physical), 1, Trouble::kMismatch});
    }
  });
  ranges.for_each([&](const Range& range) {
    const bool is_map = range.trouble == Trouble::kMapDamaged;
    for (const Places::Part& part : places->split({range.first.value(), range.length})) {
      visit(is_map ? DamageKind::kMap : DamageKind::kData,
            fmt::format("{} has {} for {} bytes from byte {} on", part.owner(),
                        is_map ? "a damaged map" : "bad blocks", part.area.blocks * kBlockSize,
                        part.offset * kBlockSize));
    }
  });
}

std::optional<Area> stopped_part(const Volume& volume, const std::optional<std::string>& name) {
  if (!is_pool(volume.header().super)) {
    if (name) throw UsageError(volume.data().name() + ": This is not a pool: leave out --disk");
    return std::nullopt;
  }
  const Table table = read_stopped_table(volume);
  std::vector<std::string> names;
  for (const auto& [id, record] : table.records()) {
    if (record.is_ready() && names.emplace_back(table.name_of(record)) == name) return record.area;
  }
  for (const Record& found : disks_for_strays(table, stopped_walk(volume))) {
    if (names.emplace_back(found.name) == name) return found.area;
  }
  const size_t count = names.size();
  names.resize(std::min(count, kMostNamed));
  throw Error(fmt::format(
      "{}: {}. It has {}{}", volume.data().name(),
      name ? fmt::format("The pool has no '{}'", *name) : "This is a pool, so add --disk",
      count == 0 ? "no disks" : fmt::format("{}", fmt::join(names, ", ")),
      count > kMostNamed ? fmt::format(" and {} more", count - kMostNamed) : ""));
}

}  // namespace dedup::pool
