// SPDX-License-Identifier: GPL-2.0-or-later
#include "mutator.hpp"

#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <random>

#include "offline/map.hpp"
#include "offline/range_table.hpp"

namespace dedup {
namespace {

struct Copy {
  dd_page_id id;
  PhysicalBlock block;
  Block bytes;
};

// A little-endian number inside a structure.
struct Field {
  const char* name;
  size_t offset;
  size_t size;
};

#define FIELD(type, name) \
  Field { #name, offsetof(type, name), sizeof(type::name) }

// The fields that the module believes come first, and are chosen more often.
constexpr std::array kSuperFields{FIELD(dd_super, flags),
                                  FIELD(dd_super, directory_pages),
                                  FIELD(dd_super, data_used),
                                  FIELD(dd_super, tree_used),
                                  FIELD(dd_super, tables_used),
                                  FIELD(dd_super, logical_mapped),
                                  FIELD(dd_super, data_group_hint),
                                  FIELD(dd_super, tree_group_hint),
                                  FIELD(dd_super, sequence),
                                  FIELD(dd_super, history),
                                  FIELD(dd_super, generation),
                                  FIELD(dd_super, logical_blocks),
                                  FIELD(dd_super, data_blocks),
                                  FIELD(dd_super, metadata_blocks),
                                  FIELD(dd_super, hash),
                                  FIELD(dd_super, sector_size),
                                  FIELD(dd_super, role),
                                  FIELD(dd_super, ro_compat)};

constexpr std::array kDescriptorFields{FIELD(dd_descriptor, flags),
                                       FIELD(dd_descriptor, data_used),
                                       FIELD(dd_descriptor, tree_used),
                                       FIELD(dd_descriptor, references),
                                       FIELD(dd_descriptor, counts_written),
                                       FIELD(dd_descriptor, fingerprints_written),
                                       FIELD(dd_descriptor, fingerprints_stale)};

constexpr std::array kRangeFields{
    FIELD(dd_range, first), FIELD(dd_range, blocks), FIELD(dd_range, flags),
    Field{"label's start", offsetof(dd_range, label), 1},
    Field{"label's end", offsetof(dd_range, label) + DD_LABEL_SIZE - 1, 1}};

constexpr std::array kPackTotals{FIELD(dd_super, pack_blocks), FIELD(dd_super, packed_blocks)};
constexpr std::array kPackSums{FIELD(dd_descriptor, pack_blocks),
                               FIELD(dd_descriptor, packed_blocks)};

class Mutator {
 public:
  Mutator(const Volume& source, uint64_t seed)
      : metadata_(source), header_(source.header()), random_(seed) {
    walk_map(metadata_, [&](const MapPage& page) {
      keep(page.id, page.block);
      for (const uint64_t entry : page.entries) {
        if (dd_entry_has_block(entry)) (page.id.level > 0 ? tree_ : data_).push_back(entry);
        if (is_data_entry(entry) && dd_is_packed(entry)) packed_.push_back(entry);
      }
    });
    // Only with one device do the packs lie on the target.
    for (const uint64_t address : packed_) {
      if (source.is_split() || packs_.contains(dd_pack_of(address))) continue;
      std::vector<Block>& image = packs_[dd_pack_of(address)];
      image.resize(dd_pack_length(address));
      source.data().read(PhysicalBlock(dd_pack_head(address)),
                         std::as_writable_bytes(std::span(image)));
    }
    Directory directory(metadata_);
    for (uint64_t number = 0; number < metadata_.described_groups(); ++number) {
      const Group group = directory.group(number);
      if (number % DD_DIRECTORY_GROUPS == 0) keep(directory_id(number / DD_DIRECTORY_GROUPS));
      for (unsigned page = 0; page < DD_FINGERPRINT_PAGES; ++page) {
        if (group.has_count_page(page)) keep(counts_id(number, page));
        if (group.has_fingerprint_page(page)) keep(fingerprints_id(number, page));
      }
    }
  }

  std::vector<std::string> mutate() {
    std::vector<std::string> changes(1 + below(4));
    for (std::string& change : changes) {
      if (!packed_.empty() && below(2) == 0) {
        change = mutate_packs();
        continue;
      }
      change = mutate_one(
          pick<dd_kind>({DD_KIND_SUPER, DD_KIND_SETTINGS, DD_KIND_DIRECTORY, DD_KIND_DIRECTORY,
                         DD_KIND_MAP, DD_KIND_MAP, DD_KIND_MAP, DD_KIND_COUNTS, DD_KIND_COUNTS,
                         DD_KIND_FINGERPRINTS, DD_KIND_RANGES}));
    }
    // The module takes other paths after a crash, and believes other things.
    if (below(3) == 0) {
      header_.super.flags &= __cpu_to_le64(DD_SUPER_RANGES);
      for (uint64_t group = 0; group < 3 && group < dd_groups(metadata_.geometry()); ++group) {
        dd_descriptor_in(pages_[DD_KIND_DIRECTORY].front().bytes.data(), group)->flags |=
            __cpu_to_le32(below(4));
      }
      changes.emplace_back("as after a crash");
    }
    return changes;
  }

  void write(BlockDevice& device) {
    for (auto& [kind, copies] : pages_) {
      for (Copy& copy : copies) {
        dd_page_seal(copy.bytes.data(), metadata_.seed(), copy.block.value(), copy.id);
        device.write(copy.block, copy.bytes);
      }
    }
    for (const auto& [pack, image] : packs_) {
      device.write(PhysicalBlock(dd_pack_head(pack)), std::as_bytes(std::span(image)));
    }
    for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(device, header_, copy);
    device.flush();
  }

 private:
  void keep(dd_page_id id) { keep(id, metadata_.table_block(id)); }
  void keep(dd_page_id id, PhysicalBlock block) {
    pages_[id.kind].push_back({id, block, metadata_.read(block, id).bytes});
  }

  uint64_t below(uint64_t end) { return random_() % end; }
  template <typename T>
  T pick(const std::vector<T>& values) {
    return values.empty() ? T{} : values[below(values.size())];
  }

  // Near the truth, or at the edge of `width` bits.
  uint64_t strange(uint64_t value, unsigned width) {
    const uint64_t top = uint64_t{1} << (width - 1);
    const uint64_t mask = top | (top - 1);
    return mask & pick<uint64_t>({0, 1, 2, value + 1, value - 1, value / 2, value * 2, mask,
                                  mask - 1, top, value ^ uint64_t{1} << below(width), random_()});
  }

  uint64_t strange_entry(uint64_t entry, PhysicalBlock own) {
    const dd_geometry* geometry = metadata_.geometry();
    return pick<uint64_t>({0, pick(tree_), pick(tree_), pick(data_), pick(data_), own.value(),
                           dd_root_block(geometry), DD_BACKUP_SUPER_BLOCK, DD_ENTRY_LOST,
                           geometry->data_blocks - below(2), below(geometry->data_blocks),
                           strange(entry, 56)});
  }

  std::string mutate_field(void* structure, const Field& field) {
    std::byte* at = static_cast<std::byte*>(structure) + field.offset;
    __le64 value = 0;
    memcpy(&value, at, field.size);
    value = __cpu_to_le64(strange(__le64_to_cpu(value), field.size * 8));
    memcpy(at, &value, field.size);
    return fmt::format("{} = {}", field.name, __le64_to_cpu(value));
  }

  // Adds a few ranges, which may clash, and spoils the last.
  std::string mutate_ranges() {
    header_.super.flags |= __cpu_to_le64(DD_SUPER_RANGES);
    std::vector<Copy>& pages = pages_[DD_KIND_RANGES];
    for (unsigned page = pages.size(); page < DD_RANGE_PAGES; ++page) {
      pages.push_back({ranges_id(page), metadata_.table_block(ranges_id(page)), {}});
    }
    for (uint64_t more = below(3);; --more) {
      const unsigned record = below(DD_MAX_RANGES);
      dd_range& range = *dd_range_in(pages[record / DD_PAGE_RANGES].bytes.data(), record);
      range = {__cpu_to_le64(below(8) * 256),
               __cpu_to_le64(1 + below(512)),
               __cpu_to_le32(below(2)),
               {static_cast<char>('a' + below(4))}};
      if (more != 0) continue;
      std::fill_n(range.label + 1, below(2) * (DD_LABEL_SIZE - 2), '\n');
      return fmt::format("range {}: {}", record,
                         mutate_field(&range, kRangeFields[below(kRangeFields.size())]));
    }
  }

  std::string mutate_one(dd_kind kind) {
    if (kind == DD_KIND_RANGES) return mutate_ranges();
    if (kind == DD_KIND_SETTINGS) {
      const uint64_t setting = below(DD_SETTING_COUNT + 4);
      header_.settings.present |= __cpu_to_le64(uint64_t{1} << setting);
      header_.settings.values[setting] = __cpu_to_le64(strange(below(8) << below(40), 64));
      return fmt::format("setting {} = {}", setting, header_.settings.values[setting]);
    }
    if (kind == DD_KIND_SUPER || !pages_.contains(kind)) {
      return "superblock: " +
             mutate_field(&header_.super, kSuperFields[below(kSuperFields.size() >> below(2))]);
    }
    Copy& page = pages_[kind][below(pages_[kind].size())];
    if (kind == DD_KIND_DIRECTORY) {
      const uint64_t group = below(pick<uint64_t>({1, 3, DD_DIRECTORY_GROUPS}));
      return fmt::format("descriptor {}: {}", page.id.index * DD_DIRECTORY_GROUPS + group,
                         mutate_field(dd_descriptor_in(page.bytes.data(), group),
                                      kDescriptorFields[below(kDescriptorFields.size())]));
    }
    return mutate_slots(page);
  }

  Copy& copy_of(dd_page_id id) {
    return *std::ranges::find_if(pages_[id.kind],
                                 [&](const Copy& copy) { return is_same_page(copy.id, id); });
  }

  std::string mutate_packs() {
    const uint64_t address = pick(packed_);
    const uint64_t group = dd_pack_head(address) / DD_GROUP_BLOCKS;
    switch (below(8)) {
      case 0:
        if (below(2) == 0)
          return "superblock: " + mutate_field(&header_.super, kPackTotals[below(2)]);
        header_.super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_PACKS);
        return "superblock: no feature of packs";
      case 1: {
        Copy& page = copy_of(directory_id(group / DD_DIRECTORY_GROUPS));
        return fmt::format(
            "descriptor {}: {}", group,
            mutate_field(dd_descriptor_in(page.bytes.data(), group), kPackSums[below(2)]));
      }
      case 2:
        return mutate_pack_count(address);
      case 3:
        if (!packs_.empty()) return reseal(dd_pack_of(address));
        [[fallthrough]];
      default:
        return aim_at(address);
    }
  }

  // Of one of the pack's blocks, or of the one after them.
  std::string mutate_pack_count(uint64_t address) {
    const uint64_t head = dd_pack_head(address);
    Copy& page =
        copy_of(counts_id(head / DD_GROUP_BLOCKS, head % DD_GROUP_BLOCKS / DD_COUNT_SLOTS));
    const unsigned slot = (head + below(dd_pack_length(address) + 1)) % DD_COUNT_SLOTS;
    const auto count =
        pick<uint64_t>({0, 1, DD_COUNT_TAIL + below(DD_PACK_PLACES), DD_COUNT_MAX, DD_COUNT_TREE});
    dd_count_set(page.bytes.data(), slot, count);
    return fmt::format("count page {}: slot {} = {}", page.id.index, slot, count);
  }

  // Gives a leaf an entry that lies in the pack or beside it, or a pack that lies on something
  // else.
  std::string aim_at(uint64_t address) {
    const uint64_t head = dd_pack_head(address);
    const unsigned length = dd_pack_length(address);
    const unsigned place = below(DD_PACK_PLACES);
    const auto entry =
        pick<uint64_t>({head, head + below(length), dd_pack_of(address) + place,
                        dd_packed_address(head, below(DD_PACK_MAX_LENGTH + 2), place),
                        dd_packed_address(head + 1 - 2 * below(2), length, place),
                        dd_packed_address(pick(data_), length, place),
                        dd_packed_address(pick(tree_), length, place)});
    std::vector<Copy*> leaves;
    for (Copy& page : pages_[DD_KIND_MAP]) {
      if (page.id.level == 0) leaves.push_back(&page);
    }
    Copy& leaf = *pick(leaves);
    const unsigned slot = below(DD_MAP_SLOTS >> below(5));
    dd_map_set(leaf.bytes.data(), slot, entry);
    return fmt::format("leaf {}: slot {} = {:#x}", leaf.id.index, slot, entry);
  }

  // With other places, a shorter frame or a changed one, and checksums that hold.
  std::string reseal(uint64_t pack) {
    const auto bytes = std::as_writable_bytes(std::span(packs_.at(pack)));
    const auto& header = *reinterpret_cast<const dd_pack_header*>(bytes.data());
    const unsigned places = below(2) == 0 ? header.places : below(DD_PACK_PLACES + 1);
    const auto old =
        bytes.subspan(dd_pack_frame_offset(header.places), __le32_to_cpu(header.frame_bytes));
    std::vector<std::byte> frame(old.begin(), old.end());
    frame.resize(std::min(frame.size() - std::min<size_t>(frame.size(), below(2)),
                          bytes.size() - dd_pack_frame_offset(places)));
    if (!frame.empty() && below(2) == 0) frame[below(frame.size()) >> below(12)] ^= std::byte{0x55};
    std::array<__u64, DD_PACK_PLACES> fingerprints{};
    for (unsigned place = 0; place < header.places; ++place) {
      fingerprints[place] = dd_pack_fingerprint(bytes.data(), place);
    }
    std::ranges::copy(frame, bytes.subspan(dd_pack_frame_offset(places)).begin());
    dd_pack_seal(bytes.data(), pack, static_cast<dd_hash>(header.hash), fingerprints.data(), places,
                 frame.size());
    return fmt::format("pack in block {}: resealed with {} places and {} bytes", dd_pack_head(pack),
                       places, frame.size());
  }

  // One slot or a run of them, mostly among those in use.
  std::string mutate_slots(Copy& page) {
    const bool is_counts = page.id.kind == DD_KIND_COUNTS;
    const unsigned slots = is_counts ? DD_COUNT_SLOTS : DD_MAP_SLOTS;
    const auto get = [&](unsigned slot) -> uint64_t {
      return is_counts ? dd_count_get(page.bytes.data(), slot)
                       : dd_map_get(page.bytes.data(), slot);
    };
    std::vector<unsigned> used;
    for (unsigned slot = 0; slot < slots; ++slot) {
      if (get(slot) != 0) used.push_back(slot);
    }
    const unsigned first = below(4) == 0 ? below(slots) : pick(used);
    const unsigned end = std::min(slots, first + pick<unsigned>({1, 1, 1, 8, slots}));
    const bool is_map = page.id.kind == DD_KIND_MAP;
    const uint64_t value =
        is_map ? strange_entry(get(first), page.block) : strange(get(first), is_counts ? 30 : 56);
    for (unsigned slot = first; slot < end; ++slot) {
      if (is_counts) {
        dd_count_set(page.bytes.data(), slot, value);
      } else {
        dd_map_set(page.bytes.data(), slot, value);
      }
    }
    const std::string name = is_map      ? fmt::format("level {} map", page.id.level)
                             : is_counts ? "count"
                                         : "fingerprint";
    return fmt::format("{} page {} in block {}: slots {} to {} = {}", name, page.id.index,
                       page.block.value(), first, end - 1, value);
  }

  Metadata metadata_;
  dd_header header_;
  std::mt19937_64 random_;
  std::map<unsigned, std::vector<Copy>> pages_;  // by kind
  std::vector<uint64_t> tree_;
  std::vector<uint64_t> data_;
  std::vector<uint64_t> packed_;
  std::map<uint64_t, std::vector<Block>> packs_;
};

}  // namespace

std::vector<std::string> mutate_metadata(const Volume& source, BlockDevice& target, uint64_t seed) {
  Mutator mutator(source, seed);
  std::vector<std::string> changes = mutator.mutate();
  mutator.write(target);
  return changes;
}

}  // namespace dedup
