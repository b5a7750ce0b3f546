// SPDX-License-Identifier: GPL-2.0-or-later
// The content may be as large as the device, so the ending lies in blocks that will be copies or
// holes, and consumes itself: each page has the move that fills the place of the page before it,
// and the stash has the last one's. The signatures wait in the stash, so that nothing recognises
// the content before it is whole.
#include "adopt/ending.hpp"

#include <fmt/format.h>

#include <cstring>

#include "adopt/content.hpp"
#include "base/error.hpp"
#include "sys/progress.hpp"

namespace dedup::adopt {
namespace {

// The reserved places come first, on pages of their own, since the others may hold their sources.
std::vector<ListPage> list_used_places(const Mark& mark, WorkingMap& map) {
  std::vector<ListPage> pages;
  const auto list = [&](uint64_t first, uint64_t length) {
    map.for_each_source(first, length, [&](const Move& move) {
      // One slot stays free for the place of the page before.
      if (pages.back().moves.size() == ListPage::kMostMoves - 1) pages.emplace_back();
      append_move(pages.back().moves, move);
    });
  };
  pages.emplace_back();
  map.reserved().for_each_run(0, mark.end(), true, [&](uint64_t first, uint64_t length) {
    for (uint64_t block = first; block < first + length; ++block) {
      if (block != mark.stash) list(block, 1);
    }
  });
  pages.emplace_back();
  map.used().for_each_run(0, mark.end(), true, [&](uint64_t used, uint64_t used_length) {
    map.at_home().for_each_run(used, used_length, false, [&](uint64_t first, uint64_t length) {
      map.reserved().for_each_run(first, length, false, list);
    });
  });
  return pages;
}

Stash make_stash(const Workspace& space, WorkingMap& map) {
  std::vector<Block> head(DD_HEAD_BLOCKS);
  map.for_each_source(0, head.size(), [&](const Move& move) {
    if (move.source == 0) return;
    space.data.read(PhysicalBlock(move.source),
                    std::as_writable_bytes(std::span(head).subspan(move.target, move.length)));
  });
  const dd_super& super = space.mark.super;
  std::set<uint32_t> sectors =
      examine_head(head, __le64_to_cpu(super.logical_blocks), __le16_to_cpu(super.sector_size))
          .magic_sectors;
  sectors.insert(0);
  Stash stash{.block = space.mark.stash};
  std::ranges::copy(super.uuid, stash.uuid.begin());
  for (const uint32_t sector : sectors) {
    if (stash.kept.size() < Stash::kMostSectors) stash.keep(sector, sector_in(head, sector));
  }
  return stash;
}

[[noreturn]] void refuse_lost_stash(const Workspace& space) {
  throw Error(
      fmt::format("{}: Block {} has been overwritten, and with it the content's first sector",
                  space.data.name(), space.mark.stash));
}

// Whoever has mounted the content may have taken the stash for a free block. A signature proves
// that nothing but the first sector was left to do.
void end_without_stash(const Workspace& space) {
  const Mark& mark = space.mark;
  std::vector<Block> head(DD_HEAD_BLOCKS);
  space.data.read(PhysicalBlock(0), std::as_writable_bytes(std::span(head)));
  const unsigned sector_size = __le16_to_cpu(mark.super.sector_size);
  if (mark.list != mark.stash || examine_head(head, mark.device_blocks, sector_size).type.empty())
    refuse_lost_stash(space);
  memset(sector_in(head, 0), 0, DD_SECTOR_SIZE);
  space.data.write(PhysicalBlock(0), head.front());
  space.data.flush();
}

// Once the signatures are back, the content may have been mounted and changed. So only stand-ins
// are replaced.
void restore_sector(const Workspace& space, Stash& stash, size_t slot) {
  const uint32_t address = stash.kept[slot].sector;
  const PhysicalBlock place(address / DD_BLOCK_SECTORS);
  Block block;
  space.data.read(place, block);
  std::byte* sector = sector_in({&block, 1}, address % DD_BLOCK_SECTORS);
  if (!is_stand_in(space.mark, address, sector)) return;
  const std::byte* content = stash.content(slot);
  if (content == nullptr) refuse_lost_stash(space);
  memcpy(sector, content, DD_SECTOR_SIZE);
  space.data.write(place, block);
}

}  // namespace

void write_ending(const Workspace& space, WorkingMap& map) {
  Mark& mark = space.mark;
  std::vector<ListPage> pages = list_used_places(mark, map);
  Stash stash = make_stash(space, map);
  std::vector<uint64_t> places;
  while (places.size() < pages.size()) places.push_back(map.take_any(0, 1).target);
  for (size_t i = 0; i < pages.size(); ++i) {
    if (stash.last_move.length != 0) pages[i].moves.push_back(stash.last_move);
    pages[i].next = i + 1 < pages.size() ? places[i + 1] : mark.stash;
    space.data.write(PhysicalBlock(places[i]), seal_list_page(mark, places[i], pages[i]));
    stash.last_move = {};
    if (places[i] >= mark.end()) continue;
    map.for_each_source(places[i], 1, [&](const Move& move) { stash.last_move = move; });
  }
  stash.write(space.data);
  mark.stage = Stage::kFilling;
  mark.list = places.front();
  mark.cursor = 0;
  write_mark(space.data, mark);
}

void fill_free_blocks(const Workspace& space, WorkingMap& map) {
  Mark& mark = space.mark;
  read_list(space.data, mark, [&](uint64_t block, const ListPage&) { map.take(block, 1); });
  const uint64_t step = space.options.checkpoint_blocks;
  ProgressBar bar("Writing copies and zeros", space.options.show_progress ? mark.end() : 0);
  Copier copier(space.data, space.options.zeroer);
  uint64_t unrecorded = 0;
  while (mark.cursor < mark.end()) {
    const uint64_t length = std::min(step, mark.end() - mark.cursor);
    map.used().for_each_run(mark.cursor, length, false, [&](uint64_t first, uint64_t blocks) {
      map.for_each_source(first, blocks, [&](const Move& move) {
        copier.copy(move);
        bar.set(move.target + move.length);
      });
      unrecorded += blocks;
    });
    mark.cursor += length;
    if (mark.cursor == mark.end()) {
      mark.stage = Stage::kEnding;
    } else if (unrecorded < step) {
      continue;
    }
    copier.finish();
    space.data.flush();
    write_mark(space.data, mark);
    unrecorded = 0;
  }
}

bool run_ending(const Workspace& space) {
  Mark& mark = space.mark;
  std::optional<Stash> found = read_stash(space.data, mark.stash);
  if (!found || !std::ranges::equal(found->uuid, mark.super.uuid) || found->content(0) == nullptr) {
    end_without_stash(space);
    return false;
  }
  Stash& stash = *found;
  Copier copier(space.data, {}, [&](uint64_t first, std::span<Block> blocks) {
    for (const Stash::Kept& kept : stash.kept) {
      const uint64_t offset = kept.sector - first * DD_BLOCK_SECTORS;
      if (offset < blocks.size() * DD_BLOCK_SECTORS)
        make_stand_in(mark, kept.sector, sector_in(blocks, offset));
    }
  });
  const auto carry_out = [&](const std::vector<Move>& moves) {
    for (const Move& move : moves) copier.copy(move);
    copier.finish();
    space.data.flush();
  };
  uint64_t pages = 0;
  read_list(space.data, mark, [&](uint64_t, const ListPage&) { ++pages; });
  ProgressBar bar("Overwriting the map", space.options.show_progress ? pages : 0);
  for (; pages != 0; --pages, bar.advance()) {
    const ListPage page = read_list_page(space.data, mark, mark.list);
    carry_out(page.moves);
    mark.list = page.next;
    write_mark(space.data, mark);
  }
  if (!stash.is_final) {
    carry_out({stash.last_move});
    stash.is_final = true;
    stash.write(space.data);
  }
  for (size_t slot = 1; slot < stash.kept.size(); ++slot) restore_sector(space, stash, slot);
  space.data.flush();
  restore_sector(space, stash, 0);
  space.data.flush();
  clear_stash(space.data, stash);
  return true;
}

std::optional<Stash> find_final_stash(const BlockDevice& device) {
  for (const uint64_t block : stash_places(device.blocks())) {
    std::optional<Stash> stash = read_stash(device, block);
    if (stash && stash->is_final) return stash;
  }
  return std::nullopt;
}

// The note goes last, and what the content has written meanwhile stays.
void clear_stash(BlockDevice& device, Stash stash) {
  for (size_t slot = 0; slot < stash.kept.size(); ++slot) {
    if (std::byte* sector = stash.content(slot)) memset(sector, 0, DD_SECTOR_SIZE);
  }
  stash.write(device);
  memset(sector_in({&stash.bytes, 1}, Stash::kMostSectors), 0, DD_SECTOR_SIZE);
  device.write(PhysicalBlock(stash.block), stash.bytes);
  device.flush();
}

}  // namespace dedup::adopt
