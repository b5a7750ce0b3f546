// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/records.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cstring>

#include "base/error.hpp"
#include "disk/volume.hpp"

namespace dedup::adopt {
namespace {

// Far from the kinds of format.h, which the module knows.
constexpr uint8_t kKind = 0xad;
constexpr dd_page_id kBlankId{0, kKind, 0};
constexpr dd_page_id kListId{1, kKind, 0};
constexpr dd_page_id kNoteId{2, kKind, 0};
constexpr dd_page_id kMarkId{0, DD_KIND_SUPER, 0};
constexpr size_t kSectorMoves = ListPage::kMostMoves / DD_BLOCK_SECTORS;
constexpr size_t kNoteOffset = Stash::kMostSectors * DD_SECTOR_SIZE;

struct StoredMove {
  __le64 source;
  __le64 target;
  __le64 length;  // 0 if it is not in use
};

struct ListSector {
  __le64 next;
  StoredMove moves[kSectorMoves];
};

struct StoredNote {
  __u8 uuid[DD_UUID_SIZE];
  StoredMove last_move;
  __le32 is_final;
  __le32 count;
  struct {
    __le32 sector;
    __le32 checksum;
  } kept[Stash::kMostSectors];
};

static_assert(sizeof(ListSector) <= DD_SECTOR_PAYLOAD && sizeof(StoredNote) <= DD_SECTOR_PAYLOAD);

StoredMove to_stored(const Move& move) {
  return {__cpu_to_le64(move.source), __cpu_to_le64(move.target), __cpu_to_le64(move.length)};
}

Move from_stored(const StoredMove& move) {
  return {__le64_to_cpu(move.source), __le64_to_cpu(move.target), __le64_to_cpu(move.length)};
}

bool lies_within(const Move& move, uint64_t blocks) {
  const auto fits = [&](uint64_t first, uint64_t length) {
    return first <= blocks && length <= blocks - first;
  };
  if (!fits(move.target, move.length)) return false;
  if (!dd_is_packed(move.source)) return fits(move.source, move.length);
  return dd_pack_length(move.source) <= DD_PACK_MAX_LENGTH &&
         fits(dd_pack_head(move.source), dd_pack_length(move.source));
}

uint32_t sector_checksum(const std::byte* sector) { return dd_crc32c(~0U, sector, DD_SECTOR_SIZE); }

void seal_mark(const Mark& mark, unsigned copy, std::byte* sector) {
  const dd_header header = mark.header();
  Block block;
  dd_header_write(&header, copy, block.data());
  memcpy(sector, block.data(), DD_SECTOR_SIZE);
}

bool is_understood(const Mark& mark) {
  const dd_super& super = mark.super;
  const dd_geometry geometry = dd_geometry_of(&super);
  return __le32_to_cpu(super.version) == DD_FORMAT_VERSION && is_writable(super) &&
         (__le64_to_cpu(super.incompat) & ~(DD_INCOMPAT_KNOWN | DD_INCOMPAT_ADOPTING)) == 0 &&
         dd_geometry_fault(&geometry) == nullptr && super.name[DD_NAME_SIZE - 1] == 0 &&
         mark.stage >= Stage::kMarked && mark.stage <= Stage::kEnding &&
         (mark.stage <= Stage::kSaved || mark.is_reversal()) && mark.content_blocks != 0 &&
         mark.content_blocks <= std::min<uint64_t>(mark.device_blocks, geometry.logical_blocks) &&
         mark.device_blocks >= geometry.data_blocks &&
         std::max(mark.list, mark.stash) < mark.device_blocks;
}

}  // namespace

dd_header Mark::header() const {
  dd_header header{super, {.sequence = __cpu_to_le64(1)}};
  dd_super& stored = header.super;
  stored.incompat |= __cpu_to_le64(DD_INCOMPAT_ADOPTING);
  stored.flags &= ~__cpu_to_le64(DD_SUPER_CLEAN);
  stored.data_used = __cpu_to_le64(static_cast<uint64_t>(stage));
  stored.tree_used = __cpu_to_le64(content_blocks);
  stored.tables_used = __cpu_to_le64(device_blocks);
  stored.logical_mapped = __cpu_to_le64(list);
  stored.data_group_hint = __cpu_to_le64(cursor);
  stored.tree_group_hint = __cpu_to_le64(stash);
  return header;
}

bool Mark::has_metadata_on(const BlockDevice& device) const {
  const dd_super found = probe_header(device).header.super;
  return found.role == DD_ROLE_METADATA && memcmp(found.uuid, super.uuid, DD_UUID_SIZE) == 0;
}

std::optional<Mark> read_mark(const BlockDevice& device) {
  if (device.blocks() == 0) return std::nullopt;
  Block block;
  device.read(PhysicalBlock(0), block);
  const auto& super = *reinterpret_cast<const dd_super*>(block.data());
  if (!dd_sector_is_sound(&super, dd_checksum_seed(super.uuid), 0, kMarkId) ||
      !is_being_adopted(super)) {
    return std::nullopt;
  }
  if (super.role == DD_ROLE_METADATA) {
    throw Error(fmt::format("{}: This is the metadata device of {}: give it as --metadata",
                            device.name(), describe_volume_on(device)));
  }
  const Mark mark{super,
                  static_cast<Stage>(__le64_to_cpu(super.data_used)),
                  __le64_to_cpu(super.tree_used),
                  __le64_to_cpu(super.tables_used),
                  __le64_to_cpu(super.logical_mapped),
                  __le64_to_cpu(super.data_group_hint),
                  __le64_to_cpu(super.tree_group_hint)};
  if (!is_understood(mark)) {
    throw Error(device.name() +
                ": An adopt or unadopt of an unknown version is unfinished: use a newer dm-dedup");
  }
  if (device.blocks() < mark.device_blocks) {
    throw Error(fmt::format("{}: The device has shrunk since this began: grow it back to {} bytes",
                            device.name(), mark.device_blocks * kBlockSize));
  }
  return mark;
}

void write_mark(BlockDevice& device, const Mark& mark, unsigned copy) {
  const PhysicalBlock place(dd_super_block(copy));
  Block block;
  device.read(place, block);
  seal_mark(mark, copy, block.data());
  device.write(place, block);
  device.flush();
}

void make_stand_in(const Mark& mark, uint64_t address, std::byte* sector) {
  if (address == 0) return seal_mark(mark, 0, sector);
  memset(sector, 0, DD_SECTOR_SIZE);
  dd_sector_seal(sector, mark.seed(), address, kBlankId);
}

bool is_stand_in(const Mark& mark, uint64_t address, const std::byte* sector) {
  return dd_sector_is_sound(sector, mark.seed(), address, address == 0 ? kMarkId : kBlankId);
}

Block seal_list_page(const Mark& mark, uint64_t block, const ListPage& page) {
  Block bytes{};
  const auto sector = [&](size_t number) -> ListSector& {
    return *reinterpret_cast<ListSector*>(&bytes.at(number * DD_SECTOR_SIZE));
  };
  sector(0).next = __cpu_to_le64(page.next);
  for (size_t i = 0; i < page.moves.size(); ++i) {
    sector(i / kSectorMoves).moves[i % kSectorMoves] = to_stored(page.moves[i]);
  }
  dd_page_seal(bytes.data(), mark.seed(), block, kListId);
  return bytes;
}

ListPage read_list_page(const BlockDevice& device, const Mark& mark, uint64_t block) {
  Block bytes;
  device.read(PhysicalBlock(block), bytes);
  bool is_sound = dd_page_bad_sectors(bytes.data(), mark.seed(), block, kListId) == 0;
  ListPage page{__le64_to_cpu(reinterpret_cast<const ListSector*>(bytes.data())->next)};
  for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
    for (const StoredMove& stored : reinterpret_cast<const ListSector*>(&bytes[at])->moves) {
      if (stored.length == 0) continue;
      is_sound &= lies_within(page.moves.emplace_back(from_stored(stored)), mark.device_blocks);
    }
  }
  if (!is_sound || page.next >= mark.device_blocks) {
    throw Error(fmt::format("{}: The list of moves in block {} is damaged", device.name(), block));
  }
  return page;
}

void read_list(const BlockDevice& device, const Mark& mark,
               const std::function<void(uint64_t, const ListPage&)>& visit) {
  uint64_t pages = 0;
  for (uint64_t block = mark.list; block != 0 && block != mark.stash;) {
    if (++pages > mark.device_blocks) throw Error(device.name() + ": A list of moves has no end");
    const ListPage page = read_list_page(device, mark, block);
    visit(block, page);
    block = page.next;
  }
}

void Stash::keep(uint32_t sector, const std::byte* content) {
  memcpy(&bytes.at(kept.size() * DD_SECTOR_SIZE), content, DD_SECTOR_SIZE);
  kept.push_back({sector, sector_checksum(content)});
}

std::byte* Stash::content(size_t slot) {
  std::byte* sector = &bytes[slot * DD_SECTOR_SIZE];
  return sector_checksum(sector) == kept[slot].checksum ? sector : nullptr;
}

void Stash::write(BlockDevice& device) {
  auto& note = *reinterpret_cast<StoredNote*>(&bytes[kNoteOffset]);
  std::ranges::copy(uuid, note.uuid);
  note.last_move = to_stored(last_move);
  note.is_final = __cpu_to_le32(is_final ? 1 : 0);
  note.count = __cpu_to_le32(kept.size());
  for (size_t i = 0; i < kept.size(); ++i) {
    note.kept[i] = {__cpu_to_le32(kept[i].sector), __cpu_to_le32(kept[i].checksum)};
  }
  dd_sector_seal(&note, dd_checksum_seed(note.uuid), block * DD_BLOCK_SECTORS + kMostSectors,
                 kNoteId);
  device.write(PhysicalBlock(block), bytes);
  device.flush();
}

std::optional<Stash> read_stash(const BlockDevice& device, uint64_t block) {
  Stash stash{.block = block};
  device.read(PhysicalBlock(block), stash.bytes);
  const auto& note = *reinterpret_cast<const StoredNote*>(&stash.bytes[kNoteOffset]);
  if (!dd_sector_is_sound(&note, dd_checksum_seed(note.uuid),
                          block * DD_BLOCK_SECTORS + Stash::kMostSectors, kNoteId)) {
    return std::nullopt;
  }
  std::ranges::copy(note.uuid, stash.uuid.begin());
  stash.last_move = from_stored(note.last_move);
  stash.is_final = note.is_final != 0;
  const uint32_t count = __le32_to_cpu(note.count);
  if (count == 0 || count > Stash::kMostSectors || note.kept[0].sector != 0) return std::nullopt;
  for (uint32_t i = 0; i < count; ++i) {
    stash.kept.push_back(
        {__le32_to_cpu(note.kept[i].sector), __le32_to_cpu(note.kept[i].checksum)});
    if (stash.kept.back().sector >= kHeadSectors) return std::nullopt;
  }
  return stash;
}

std::vector<uint64_t> stash_places(uint64_t device_blocks) {
  constexpr uint64_t kPlaces = 1024;
  std::vector<uint64_t> places;
  if (device_blocks < DD_MIN_DEVICE_BLOCKS) return places;
  const uint64_t stride = (device_blocks - 2 * DD_HEAD_BLOCKS) / kPlaces;
  for (uint64_t i = 0; i < kPlaces; ++i) places.push_back(device_blocks - 1 - i * stride);
  std::erase(places, DD_BACKUP_SUPER_BLOCK);
  return places;
}

}  // namespace dedup::adopt
