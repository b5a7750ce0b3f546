// SPDX-License-Identifier: GPL-2.0-or-later
#include "dump/tables.hpp"

#include <dm-dedup/protocol.h>
#include <fmt/format.h>

#include "offline/map.hpp"

namespace dedup::dump {
namespace {

// Joins neighbours that have one count.
class CountRuns {
 public:
  explicit CountRuns(Lines& lines) : lines_(lines) {}

  void add(uint64_t block, uint32_t count) {
    if (count != count_ || block != first_ + blocks_) {
      flush();
      first_ = block;
      count_ = count;
    }
    ++blocks_;
  }

  void flush() {
    const uint64_t blocks = std::exchange(blocks_, 0);
    if (blocks == 0 || count_ == 0) return;
    if (count_ == DD_COUNT_TREE) {
      lines_.put("count", {{"first", first_}, {"blocks", blocks}, {"use", "map"}});
    } else if (dd_count_is_tail(count_)) {
      lines_.put("count", {{"first", first_},
                           {"blocks", blocks},
                           {"use", "pack_tail"},
                           {"last_place", count_ - DD_COUNT_TAIL}});
    } else {
      lines_.put("count",
                 {{"first", first_}, {"blocks", blocks}, {"use", "data"}, {"references", count_}});
    }
  }

 private:
  Lines& lines_;
  uint64_t first_ = 0;
  uint64_t blocks_ = 0;
  uint32_t count_ = 0;
};

void put_counts(Lines& lines, const Metadata& metadata, uint64_t number, const Group& group) {
  CountRuns runs(lines);
  for (unsigned index = 0; index < DD_COUNT_PAGES; ++index) {
    if (!group.has_count_page(index)) continue;
    const Page page = metadata.read_table(counts_id(number, index));
    if (!page.is_sound()) {
      runs.flush();
      lines.fault("counts", fmt::format("Count page {} of group {} {} (sectors {:#x})", index,
                                        number, page.fault(), page.bad_sectors));
    }
    const unsigned first = index * DD_COUNT_SLOTS;
    for (unsigned slot = 0; slot < std::min(DD_COUNT_SLOTS, DD_GROUP_SLOTS - first); ++slot) {
      if ((page.bad_sectors >> (slot * DD_BLOCK_SECTORS / DD_COUNT_SLOTS) & 1) != 0) continue;
      runs.add(dd_block_at(metadata.geometry(), number, first + slot),
               dd_count_get(page.bytes.data(), slot));
    }
  }
  runs.flush();
}

bool is_unused(const Group& group) {
  return group.sums == GroupSums{} && group.grant == DD_GRANT_FOREIGN &&
         (group.tables_used() | group.fingerprints_stale | group.flags | group.ledger) == 0;
}

void put_ledger(Lines& lines, const MapPage& leaf) {
  for_each_run(
      0, DD_MAP_SLOTS, [&](unsigned slot) { return dd_entry_has_block(leaf.entries[slot]); },
      [&](unsigned first, unsigned blocks) {
        lines.put("ledger", {{"first", leaf.entries[first]}, {"blocks", blocks}});
      });
}

void put_extent(Lines& lines, const MapExtent& extent) {
  if (extent.length == 0) return;
  const Field logical{"logical", extent.first.value()};
  const Field blocks{"blocks", extent.length};
  const uint64_t address = extent.physical.value();
  if (extent.state != MapExtent::State::kData) {
    lines.put(extent.state == MapExtent::State::kLost ? "lost" : "unknown", {logical, blocks});
  } else if (extent.is_packed()) {
    lines.put("packed", {logical,
                         blocks,
                         {"pack", dd_pack_head(address)},
                         {"pack_blocks", dd_pack_length(address)},
                         {"place", dd_pack_place(address)}});
  } else {
    lines.put("extent", {logical, blocks, {"physical", address}});
  }
}

bool goes_on_with(const MapExtent& run, const MapExtent& next) {
  return run.state == next.state && run.first + run.length == next.first &&
         (run.state != MapExtent::State::kData ||
          (run.physical + run.length == next.physical &&
           !(next.is_packed() && dd_pack_place(next.physical.value()) == 0)));
}

}  // namespace

void put_groups(Lines& lines, const Metadata& metadata) {
  Directory directory(metadata);
  const uint64_t end =
      std::min<uint64_t>(metadata.described_groups(), dd_groups(metadata.geometry()));
  for (uint64_t number = 0; number < end; ++number) {
    const Group group = directory.group(number);
    if (group.fault != nullptr)
      lines.fault("group", fmt::format("Group {}: {}", number, group.fault));
    if (is_unused(group)) continue;
    lines.put(
        "group",
        {{"number", number},
         {"open", group.is_open()},
         {"writing", (group.flags & DD_GROUP_WRITING) != 0},
         {"data_used", group.sums.data_used},
         {"tree_used", group.sums.tree_used},
         {"references", group.sums.references},
         {"pack_blocks", group.sums.pack_blocks},
         {"packed_blocks", group.sums.packed_blocks},
         {"count_pages", hexadecimal(group.counts_written)},
         {"fingerprint_pages", hexadecimal(group.fingerprints_written)},
         {"stale_pages", hexadecimal(group.fingerprints_stale)},
         {"grant", dd_grant_names[dd_has_grants(metadata.geometry()) ? group.grant : DD_GRANT_OWN]},
         {"ledger", group.ledger}});
    // Those of an open group may be anything.
    if (group.has_exact_counts()) put_counts(lines, metadata, number, group);
  }
}

void put_map(Lines& lines, const Metadata& metadata) {
  walk_map(metadata, [&](const MapPage& page) {
    lines.put("page", {{"level", page.id.level},
                       {"logical", start_of(page.id).value()},
                       {"block", page.block.value()}});
    if (page.fault != nullptr) {
      lines.fault("map",
                  fmt::format("The map page in block {}: {}", page.block.value(), page.fault));
    }
    if (page.id.level == 0 && dd_is_ledger_page(page.id)) put_ledger(lines, page);
  });
  MapExtent run;
  walk_extents(metadata, [&](const MapExtent& extent) {
    if (goes_on_with(run, extent)) {
      run.length += extent.length;
    } else {
      put_extent(lines, std::exchange(run, extent));
    }
  });
  put_extent(lines, run);
}

}  // namespace dedup::dump
