// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/layout.hpp"

#include "base/error.hpp"
#include "disk/formatter.hpp"
#include "offline/metadata.hpp"
#include "sys/progress.hpp"

namespace dedup::adopt {
namespace {

constexpr uint64_t kMebibyte = (1 << 20) / kBlockSize;

uint64_t blocks_that_fit(uint64_t device_blocks, bool is_split) {
  return fitting_logical_blocks(
      {1, device_blocks, is_split ? dd_min_metadata_blocks(device_blocks) : 0, 0});
}

// Hands out the usable blocks from `first` on.
struct Places {
  const dd_geometry& geometry;
  dd_use use;
  uint64_t first;
  uint64_t end = first;

  uint64_t take() {
    for (; !dd_block_is_usable(&geometry, end, use); ++end) {
      if (end / DD_GROUP_BLOCKS > dd_groups(&geometry)) throw Error("The content leaves no room");
    }
    return end++;
  }
  uint64_t last_group() const { return dd_place_of(&geometry, end - 1, use).group; }
};

class TableWriter {
 public:
  TableWriter(BlockDevice& device, dd_super& super, uint64_t content_blocks, bool show_progress)
      : out_(device),
        super_(super),
        geometry_(dd_geometry_of(&super)),
        seed_(dd_checksum_seed(super.uuid)),
        content_(content_blocks),
        moves_(moves_out_of_the_way(geometry_, content_blocks)),
        data_{geometry_, DD_USE_DATA, 0, end_of(moves_)},
        tree_{geometry_, DD_USE_TREE, dd_is_split(&geometry_) ? 0 : data_.end},
        bar_("Writing the map", show_progress ? content_blocks / DD_MAP_SLOTS * 3 / 2 : 0) {}

  void run() {
    write_map();
    const uint64_t last = std::max(data_.last_group(), tree_.last_group());
    GroupSums sums;
    uint64_t tables = 0;
    Block directory{};
    for (uint64_t number = 0; number <= last; ++number) {
      const Group group = write_counts(number);
      sums += group.sums;
      tables += group.tables_used();
      group.store(*dd_descriptor_in(directory.data(), number));
      if (number == last || (number + 1) % DD_DIRECTORY_GROUPS == 0) {
        put_table(directory_id(number / DD_DIRECTORY_GROUPS), directory);
        directory = {};
      }
    }
    out_.finish();
    super_.directory_pages = __cpu_to_le64(last / DD_DIRECTORY_GROUPS + 1);
    super_.data_used = __cpu_to_le64(sums.data_used);
    super_.tree_used = __cpu_to_le64(sums.tree_used);
    super_.tables_used = __cpu_to_le64(tables);
    super_.logical_mapped = __cpu_to_le64(sums.references);
  }

 private:
  static uint64_t end_of(const MoveSet& moves) {
    const Move last = moves.by_target().back();
    return last.target + last.length;
  }

  void put(uint64_t block, dd_page_id id, Block& page) {
    dd_page_seal(page.data(), seed_, block, id);
    out_.put(block, page);
    bar_.advance();
  }
  void put_table(dd_page_id id, Block& page) { put(dd_table_block(&geometry_, id), id, page); }

  void write_map() {
    std::vector<uint64_t> below;
    for (unsigned level = 0; level <= DD_MAP_ROOT_LEVEL; ++level) {
      std::vector<uint64_t> pages;
      const uint64_t entries = level == 0 ? content_ : below.size();
      for (uint64_t first = 0; first < entries; first += DD_MAP_SLOTS) {
        const uint64_t slots = std::min<uint64_t>(DD_MAP_SLOTS, entries - first);
        Block page{};
        if (level == 0) {
          for (const Move& run : moves_.follow({{first, 0, slots}})) {
            for (unsigned i = 0; i < run.length; ++i)
              dd_map_set(page.data(), run.target + i, run.source + i);
          }
        } else {
          for (unsigned i = 0; i < slots; ++i) dd_map_set(page.data(), i, below[first + i]);
        }
        pages.push_back(level == DD_MAP_ROOT_LEVEL ? dd_root_block(&geometry_) : tree_.take());
        put(pages.back(), map_id(level, first / DD_MAP_SLOTS), page);
      }
      below = std::move(pages);
    }
  }

  Group write_counts(uint64_t number) {
    Group group;
    std::ranges::fill(counts_, Block{});
    group.sums.references = group.sums.data_used = count(number, group, data_, 1);
    group.sums.tree_used = count(number, group, tree_, DD_COUNT_TREE);
    for (unsigned page = 0; page < DD_COUNT_PAGES; ++page) {
      if (group.has_count_page(page)) put_table(counts_id(number, page), counts_[page]);
    }
    return group;
  }

  // Gives this value to each of the group's blocks among `places`, and returns how many there are.
  uint64_t count(uint64_t number, Group& group, const Places& places, uint32_t value) {
    const dd_slots slots = dd_group_slots(&geometry_, number, places.use);
    uint64_t block = dd_block_at(&geometry_, number, slots.first);
    uint64_t counted = 0;
    if (block + (slots.end - slots.first) <= places.first) return 0;
    for (unsigned slot = slots.first; slot < slots.end && block < places.end; ++slot, ++block) {
      if (block < places.first || block == DD_BACKUP_SUPER_BLOCK) continue;
      dd_count_set(counts_[slot / DD_COUNT_SLOTS].data(), slot % DD_COUNT_SLOTS, value);
      group.counts_written |= uint64_t{1} << slot / DD_COUNT_SLOTS;
      ++counted;
    }
    return counted;
  }

  Copier out_;
  dd_super& super_;
  dd_geometry geometry_;
  uint32_t seed_;
  uint64_t content_;
  MoveSet moves_;
  Places data_;
  Places tree_;
  ProgressBar bar_;
  std::vector<Block> counts_{DD_COUNT_PAGES};
};

}  // namespace

uint64_t device_blocks_needed(uint64_t content_blocks, bool is_split) {
  uint64_t low = DD_MIN_DEVICE_BLOCKS / kMebibyte;
  uint64_t high = DD_MAX_DEVICE_BLOCKS / kMebibyte;
  while (low < high) {
    const uint64_t middle = (low + high) / 2;
    if (blocks_that_fit(middle * kMebibyte, is_split) >= content_blocks) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return low * kMebibyte;
}

uint64_t most_content_blocks(uint64_t device_blocks, bool is_split) {
  if (device_blocks < DD_MIN_DEVICE_BLOCKS) return 0;
  uint64_t blocks = blocks_that_fit(device_blocks, is_split);
  while (device_blocks_needed(blocks, is_split) > device_blocks) blocks -= kMebibyte;
  return blocks;
}

MoveSet moves_out_of_the_way(const dd_geometry& geometry, uint64_t content_blocks) {
  MoveSet moves;
  Places room{geometry, DD_USE_DATA, content_blocks};
  const auto move = [&](uint64_t first, uint64_t length) {
    for (uint64_t block = first; block < std::min(first + length, content_blocks); ++block) {
      moves.add({block, room.take(), 1});
    }
  };
  for (uint64_t group = 0; group * DD_GROUP_BLOCKS < content_blocks; ++group) {
    move(group * DD_GROUP_BLOCKS, dd_group_slots(&geometry, group, DD_USE_DATA).first);
    if (group == 0) move(DD_BACKUP_SUPER_BLOCK, 1);
  }
  return moves;
}

void write_tables(BlockDevice& device, dd_super& super, uint64_t content_blocks,
                  bool show_progress) {
  TableWriter(device, super, content_blocks, show_progress).run();
}

}  // namespace dedup::adopt
