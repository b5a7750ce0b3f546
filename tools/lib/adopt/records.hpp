// SPDX-License-Identifier: GPL-2.0-or-later
// What an unfinished adoption or reversal keeps on the device. docs/format.md describes it, and
// later releases must go on from any of it.
#pragma once

#include <dm-dedup/validate.h>

#include <algorithm>
#include <optional>
#include <vector>

#include "adopt/moves.hpp"
#include "disk/unfinished.hpp"

namespace dedup::adopt {

enum class Stage : uint64_t {
  kMarked = 1,  // the content is whole, but for the sectors that is_stand_in() accepts
  kSaved,       // only the copies count of what lay in the way
  kBegun = 16,  // a reversal, which has yet to mark the other superblocks
  kGathering,   // the map leads to the content, once the moves of `list` have been followed
  kFilling,     // `list` is the ending, and all else is in place below `cursor`
  kEnding,      // only the ending is left, from the page `list` on
};

// The first sector of the data device: a superblock or a label with DD_INCOMPAT_ADOPTING.
struct Mark {
  dd_super super{};
  Stage stage = Stage::kMarked;
  uint64_t content_blocks = 0;
  uint64_t device_blocks = 0;
  uint64_t list = 0;
  uint64_t cursor = 0;  // at kBegun, the metadata device's sequence
  uint64_t stash = 0;

  bool is_reversal() const { return stage >= Stage::kBegun; }
  bool is_split() const { return super.role != DD_ROLE_BOTH; }
  uint32_t seed() const { return dd_checksum_seed(super.uuid); }
  // What a reversal writes. It covers the backup superblock, however little content there is.
  uint64_t end() const { return std::max<uint64_t>(content_blocks, DD_BACKUP_SUPER_BLOCK + 1); }
  dd_header header() const;
  // Whether the device's superblock is of this volume's metadata, marked or not.
  bool has_metadata_on(const BlockDevice& device) const;
};

// Throws if there is one that this version cannot go on from.
std::optional<Mark> read_mark(const BlockDevice& device);
// Changes that one sector, durably.
void write_mark(BlockDevice& device, const Mark& mark, unsigned copy = 0);

inline constexpr uint64_t kHeadSectors = uint64_t{DD_HEAD_BLOCKS} * DD_BLOCK_SECTORS;

inline std::byte* sector_in(std::span<Block> blocks, uint64_t sector) {
  return &blocks[sector / DD_BLOCK_SECTORS][sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE];
}

// What stands in for a sector of the content that is kept elsewhere: the mark for the first, and a
// sealed blank for any other.
void make_stand_in(const Mark& mark, uint64_t address, std::byte* sector);
bool is_stand_in(const Mark& mark, uint64_t address, const std::byte* sector);

// One page of a list of moves.
struct ListPage {
  static constexpr size_t kMostMoves = 19 * DD_BLOCK_SECTORS;

  uint64_t next = 0;
  std::vector<Move> moves{};
};

Block seal_list_page(const Mark& mark, uint64_t block, const ListPage& page);
ListPage read_list_page(const BlockDevice& device, const Mark& mark, uint64_t block);
// Visits each page from `mark.list` on. A list ends with 0, or with the stash.
void read_list(const BlockDevice& device, const Mark& mark,
               const std::function<void(uint64_t block, const ListPage&)>& visit);

// The block that keeps the content's first sector and its signatures until all else is in place.
// Its last sector is a note on the others, which needs no mark to be recognised.
struct Stash {
  static constexpr size_t kMostSectors = DD_BLOCK_SECTORS - 1;

  struct Kept {
    uint32_t sector;
    uint32_t checksum;
  };

  Block bytes{};
  uint64_t block = 0;
  std::array<uint8_t, DD_UUID_SIZE> uuid{};
  std::vector<Kept> kept{};
  Move last_move{};       // fills the place of the ending's last page; may be empty
  bool is_final = false;  // that move is done

  void keep(uint32_t sector, const std::byte* content);
  // Null if it has been overwritten.
  std::byte* content(size_t slot);
  // Durably.
  void write(BlockDevice& device);
};

std::optional<Stash> read_stash(const BlockDevice& device, uint64_t block);
// Where a stash may lie, with the best place first.
std::vector<uint64_t> stash_places(uint64_t device_blocks);

}  // namespace dedup::adopt
