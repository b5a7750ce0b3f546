// SPDX-License-Identifier: GPL-2.0-or-later
#include "image.hpp"

#include <gtest/gtest.h>
#include <zstd.h>

#include <filesystem>
#include <ostream>
#include <random>

#include "disk/formatter.hpp"
#include "disk/slots.hpp"
#include "offline/check.hpp"
#include "offline/fingerprint.hpp"

namespace dedup {
namespace {

std::vector<std::byte> frame_of(const std::vector<uint64_t>& numbers) {
  std::vector<Block> blocks(numbers.size());
  std::ranges::transform(numbers, blocks.begin(), content_of);
  std::vector<std::byte> frame(ZSTD_compressBound(blocks.size() * kBlockSize));
  frame.resize(ZSTD_compress(frame.data(), frame.size(), blocks.data(), blocks.size() * kBlockSize,
                             DD_PACK_LEVEL));
  return frame;
}

}  // namespace

Block content_of(uint64_t number) {
  Block block{};
  for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
    memcpy(&block[at], &number, sizeof(number));
  }
  if (number < kNoisy) return block;
  std::mt19937_64 random(number);
  for (size_t at = kBlockSize / 4 * 3; at < kBlockSize; at += sizeof(uint64_t)) {
    const uint64_t noise = random();
    memcpy(&block[at], &noise, sizeof(noise));
  }
  return block;
}

Image::Image(const Shape& shape, const Contents& wanted)
    : data("data", shape.data_blocks),
      metadata("metadata", dd_min_metadata_blocks(shape.data_blocks)),
      contents(wanted),
      shape_(shape),
      header_(format_volume(
          data, shape.split ? &metadata : nullptr,
          {.name = "sample", .logical_blocks = shape.logical_blocks, .hash = shape.hash})),
      geometry_(dd_geometry_of(&header_.super)) {
  data.content.erase(data.content.find(1), data.content.lower_bound(DD_HEAD_BLOCKS));
  metadata.content.erase(metadata.content.lower_bound(1),
                         metadata.content.lower_bound(DD_HEAD_BLOCKS));
  std::vector<uint64_t> neighbours;
  for (const auto& [logical, content] : wanted) {
    if (logical >= shape.packed_below) break;
    if (placed_.contains(content) || std::ranges::count(neighbours, content) != 0) continue;
    neighbours.push_back(content);
    if (neighbours.size() == DD_PACK_PLACES) add_pack(std::exchange(neighbours, {}));
  }
  if (neighbours.size() > DD_PACK_MIN_LENGTH) add_pack(neighbours);
  for (const auto& [logical, content] : wanted) add(logical, content);
  write_tables();
}

Image::Image(const MemberPlan& plan)
    : data("shared", kSharedBlocks),
      metadata("member" + std::to_string(plan.slot), dd_min_metadata_blocks(kSharedBlocks)),
      contents(plan.mapped),
      shape_{.split = true, .data_blocks = kSharedBlocks},
      header_(plan_volume(
          data, &metadata,
          {.name = metadata.name(), .logical_blocks = shape_.logical_blocks, .hash = shape_.hash})),
      geometry_{} {
  write_cluster(plan);
  Contents entries = plan.mapped;
  for (const uint64_t block : plan.ledger) entries[DD_LEDGER_BASE + block] = block;
  for (const auto& [logical, block] : entries) {
    placed_[block] = block;
    data.content[block] = content_of(block);
    add(logical, block);
  }
  for (const auto& [group, grant] : plan.grants) counts_[group];
  write_tables();
  for (const auto& each : plan.grants) {
    edit_descriptor(each.first, [&](dd_descriptor& descriptor) { descriptor.grant = each.second; });
  }
  for (const uint64_t block : plan.ledger) {
    edit_descriptor(block / DD_GROUP_BLOCKS,
                    [](dd_descriptor& descriptor) { ++descriptor.ledger; });
  }
  edit_header([&](dd_header& header) { header.super.logical_mapped = entries.size(); });
}

void Image::write_cluster(const MemberPlan& plan) {
  const auto uuid_of = [](unsigned slot) { return Uuid{static_cast<uint8_t>(slot + 1)}; };
  header_.super.incompat = DD_INCOMPAT_CLUSTER;
  geometry_ = dd_geometry_of(&header_.super);

  dd_header label = header_;
  label.super.role = DD_ROLE_SHARED;
  label.super.logical_blocks = 1;
  std::ranges::fill(label.super.name, 0);
  std::ranges::fill(label.super.uuid, plan.cluster);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(data, label, copy);
  Slots slots(data);
  slots.clear();
  for (unsigned slot = 0; slot < kMembers; ++slot) {
    slots.write(slot, {.state = DD_SLOT_ACTIVE,
                       .uuid = uuid_of(slot),
                       .name = "member" + std::to_string(slot),
                       .host = Host::current()});
  }

  std::ranges::copy(uuid_of(plan.slot), header_.super.uuid);
  std::ranges::fill(header_.super.cluster, plan.cluster);
  header_.super.slot = plan.slot;
  put_page(dd_root_block(&geometry_), map_id(DD_MAP_ROOT_LEVEL, 0), {});
  const dd_page_id contact{0, DD_KIND_CONTACT, 0};
  edit_page(table(contact), contact, [](void*) {});
}

bool Image::same_bytes(const Image& other) const {
  const auto within = [](const SparseDevice& a, const SparseDevice& b) {
    return std::ranges::all_of(a.content, [&](const auto& block) {
      const auto found = b.content.find(block.first);
      const Block zeros{};
      return memcmp(&block.second, found != b.content.end() ? &found->second : &zeros,
                    kBlockSize) == 0;
    });
  };
  return within(data, other.data) && within(other.data, data) && within(metadata, other.metadata) &&
         within(other.metadata, metadata);
}

uint64_t Image::allocate(dd_use use) {
  const bool pool = shape_.split && use == DD_USE_TREE;
  uint64_t& next = next_.at(pool ? 1 : 0);
  do {
    next += pool ? 37 : shape_.stride;
    if (next >= (pool ? geometry_.metadata_blocks : geometry_.data_blocks)) throw Error("full");
  } while (!dd_block_is_usable(&geometry_, next, use));
  return next;
}

void Image::add_pack(const std::vector<uint64_t>& numbers) {
  const unsigned places = numbers.size();
  const unsigned length = dd_pack_length_for(places, frame_of(numbers).size());
  uint64_t pack = 0;
  do {
    pack = dd_packed_address(allocate(DD_USE_DATA), length, 0);
  } while (dd_packed_address_fault(&geometry_, pack) != nullptr);
  put_pack(pack, numbers);
  for (unsigned place = 0; place < places; ++place) placed_[numbers[place]] = pack + place;
  for (unsigned i = 0; i < length; ++i) {
    const uint64_t block = dd_pack_head(pack) + i;
    anchors_[block] = numbers[dd_pack_anchor(places, length, i)];
    if (i != 0)
      counts_[block / DD_GROUP_BLOCKS][block % DD_GROUP_BLOCKS] = DD_COUNT_TAIL + places - 1;
  }
  pack_blocks_ += length;
  packed_blocks_ += places;
  header_.super.incompat |= DD_INCOMPAT_PACKS;
}

void Image::put_pack(uint64_t pack, const std::vector<uint64_t>& numbers) {
  const std::vector<std::byte> frame = frame_of(numbers);
  if (dd_pack_length_for(numbers.size(), frame.size()) != dd_pack_length(pack)) {
    throw Error("the pack has another length");
  }
  std::vector<__u64> fingerprints(numbers.size());
  std::ranges::transform(numbers, fingerprints.begin(), [&](uint64_t number) {
    return fingerprint_of(header_.super.hash, content_of(number));
  });
  std::vector<Block> blocks(dd_pack_length(pack));
  const auto bytes = std::as_writable_bytes(std::span(blocks));
  memcpy(&bytes[dd_pack_frame_offset(numbers.size())], frame.data(), frame.size());
  dd_pack_seal(bytes.data(), pack, static_cast<dd_hash>(header_.super.hash), fingerprints.data(),
               numbers.size(), frame.size());
  data.write(PhysicalBlock(dd_pack_head(pack)), bytes);
}

void Image::reference(uint64_t block, dd_use use) {
  const dd_place place = dd_place_of(&geometry_, dd_home_block(block), use);
  uint32_t& count = counts_[place.group][place.slot];
  count = use == DD_USE_TREE ? DD_COUNT_TREE : count + 1;
}

void Image::add(uint64_t logical, uint64_t content) {
  for (unsigned level = DD_MAP_ROOT_LEVEL; level-- > 0;) {
    const auto [page, is_new] = pages_.insert({{level, dd_map_index(logical, level)}, 0});
    if (!is_new) continue;
    page->second = allocate(DD_USE_TREE);
    reference(page->second, DD_USE_TREE);
    set_entry(logical, page->second, level + 1);
  }
  const auto [block, is_new] = placed_.insert({content, 0});
  if (is_new) {
    block->second = allocate(DD_USE_DATA);
    data.content[block->second] = content_of(content);
  }
  reference(block->second, DD_USE_DATA);
  set_entry(logical, block->second);
}

void Image::write_tables() {
  const uint64_t pages = counts_.empty() ? 1 : counts_.rbegin()->first / DD_DIRECTORY_GROUPS + 1;
  for (uint64_t page = 0; page < pages; ++page) {
    edit_page(table(directory_id(page)), directory_id(page), [](void*) {});
  }
  uint64_t tables_used = 0;
  for (const auto& entry : counts_) {
    const uint64_t number = entry.first;
    Group group;
    uint32_t previous = 0;
    for (const auto& slot : entry.second) {
      group.sums.add(slot.second, std::exchange(previous, slot.second));
      const dd_page_id counts = counts_id(number, slot.first / DD_COUNT_SLOTS);
      group.counts_written |= uint64_t{1} << slot.first / DD_COUNT_SLOTS;
      edit_page(table(counts), counts,
                [&](void* page) { dd_count_set(page, slot.first % DD_COUNT_SLOTS, slot.second); });
      if (slot.second == DD_COUNT_TREE) continue;
      const dd_page_id prints = fingerprints_id(number, slot.first / DD_FINGERPRINT_SLOTS);
      group.fingerprints_written |= uint64_t{1} << slot.first / DD_FINGERPRINT_SLOTS;
      const uint64_t block = dd_block_at(&geometry_, number, slot.first);
      const Block bytes =
          anchors_.contains(block) ? content_of(anchors_.at(block)) : data.content.at(block);
      edit_page(table(prints), prints, [&](void* page) {
        dd_fingerprint_set(page, slot.first % DD_FINGERPRINT_SLOTS,
                           fingerprint_of(header_.super.hash, bytes));
      });
    }
    edit_descriptor(number, [&](dd_descriptor& descriptor) { group.store(descriptor); });
    tables_used += group.tables_used();
  }
  edit_header([&](dd_header& header) {
    header.super.directory_pages = pages;
    header.super.data_used = data_blocks_used();
    header.super.pack_blocks = pack_blocks_;
    header.super.packed_blocks = packed_blocks_;
    header.super.tree_used = pages_.size();
    header.super.tables_used = tables_used;
    header.super.logical_mapped = contents.size();
  });
}

uint64_t Image::page_of(uint64_t logical, unsigned level) const {
  if (level == DD_MAP_ROOT_LEVEL) return dd_root_block(&geometry_);
  return pages_.at({level, dd_map_index(logical, level)});
}

void Image::edit_page(uint64_t block, dd_page_id id, const std::function<void(void*)>& edit) {
  void* page = tables().content[block].data();
  edit(page);
  dd_page_seal(page, dd_checksum_seed(header_.super.uuid), block, id);
}

void Image::set_entry(uint64_t logical, uint64_t entry, unsigned level) {
  put_page(page_of(logical, level), map_id(level, dd_map_index(logical, level)),
           {{dd_map_slot(logical, level), entry}});
}

void Image::put_page(uint64_t block, dd_page_id id, const std::map<unsigned, uint64_t>& entries) {
  edit_page(block, id, [&](void* page) {
    for (const auto& [slot, entry] : entries) dd_map_set(page, slot, entry);
  });
}

void Image::set_count(uint64_t block, uint32_t count) {
  const dd_place place = dd_place_of(&geometry_, block, DD_USE_DATA);
  const dd_page_id id = counts_id(place.group, place.slot / DD_COUNT_SLOTS);
  edit_page(table(id), id,
            [&](void* page) { dd_count_set(page, place.slot % DD_COUNT_SLOTS, count); });
}

void Image::edit_descriptor(uint64_t group, const std::function<void(dd_descriptor&)>& edit) {
  const dd_page_id id = directory_id(group / DD_DIRECTORY_GROUPS);
  edit_page(table(id), id, [&](void* page) { edit(*dd_descriptor_in(page, group)); });
}

void Image::edit_header(const std::function<void(dd_header&)>& edit) {
  edit(header_);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(tables(), header_, copy);
}

void Image::put_ranges(const std::map<unsigned, dd_range>& records) {
  for (unsigned number = 0; number < DD_RANGE_PAGES; ++number) {
    edit_page(table(ranges_id(number)), ranges_id(number), [&](void* page) {
      for (const auto& [record, range] : records) {
        if (record / DD_PAGE_RANGES == number) *dd_range_in(page, record) = range;
      }
    });
  }
  edit_header([](dd_header& header) { header.super.flags |= DD_SUPER_RANGES; });
}

void Image::make_fingerprint_private(uint64_t block) {
  const dd_place place = dd_place_of(&geometry_, block, DD_USE_DATA);
  const dd_page_id id = fingerprints_id(place.group, place.slot / DD_FINGERPRINT_SLOTS);
  const unsigned slot = place.slot % DD_FINGERPRINT_SLOTS;
  edit_page(table(id), id, [&](void* page) {
    dd_fingerprint_set(page, slot, dd_fingerprint_private(dd_fingerprint_get(page, slot)));
  });
}

void Image::crash() {
  edit_header([](dd_header& header) {
    header.super.flags = 0;
    header.super.data_used = 12345;
  });
  for (const auto& [group, counts] : counts_) {
    edit_descriptor(group, [](dd_descriptor& descriptor) {
      descriptor.flags = DD_GROUP_OPEN | DD_GROUP_WRITING;
      descriptor.data_used = ~0U;
      descriptor.counts_written = ~0ULL;
    });
    flip_bit(table(counts_id(group, 0)));
    flip_bit(table(fingerprints_id(group, 0)));
  }
}

void Image::start_and_stop() {
  if (!shape_.split) return edit_header([](dd_header& header) { header.super.sequence += 2; });
  header_ = probe_header(metadata).header;
  const uint64_t stamp = header_.super.sequence + 3;
  edit_header([&](dd_header& header) {
    header.super.sequence = stamp + 1;
    header.super.notes.stamp = stamp;
  });
  if (is_in_cluster(header_.super)) {
    return dd_stamp_write(&header_.super, stamp,
                          data.content[dd_stamp_block(&header_.super)].data());
  }
  dd_header label = probe_header(data).header;
  dd_label_set_stamp(&label.super, stamp);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_header(data, label, copy);
}

void Image::flip_bit(uint64_t block, unsigned sector) {
  tables().content[block][sector * DD_SECTOR_SIZE + 200] ^= std::byte{1};
}

Contents sample_contents() {
  Contents contents;
  for (uint64_t logical = 0; logical < 1400; ++logical) contents[logical] = 1000 + logical % 1200;
  for (const uint64_t logical : {kShared, uint64_t{600}, uint64_t{1100}, kFar, kFar + 512}) {
    contents[logical] = 1;
  }
  return contents;
}

void wipe_superblocks(SparseDevice& device) {
  device.content.erase(0);
  device.content.erase(DD_BACKUP_SUPER_BLOCK);
}

void expect_contents(Image& image, const std::vector<Range>& lost_ranges) {
  const CheckReport report = check_volume(image.volume());
  ASSERT_EQ(report.damage.text(), "");
  EXPECT_FALSE(is_being_repaired(image.volume().header().super));
  VolumeReader reader(image.volume());
  Contents kept = image.contents;
  uint64_t lost_blocks = 0;
  for (const Range& each : lost_ranges) {
    for (uint64_t i = 0; i < each.length; ++i, ++lost_blocks) {
      ASSERT_EQ(reader.entry(each.first + i), DD_ENTRY_LOST);
      kept.erase(each.first.value() + i);
    }
  }
  EXPECT_EQ(report.lost_blocks, lost_blocks);
  EXPECT_EQ(report.logical_blocks_mapped, kept.size());
  Block block;
  for (const auto& [logical, content] : kept) {
    reader.read(LogicalBlock(logical), block);
    ASSERT_EQ(memcmp(block.data(), content_of(content).data(), kBlockSize), 0) << logical;
  }
}

void for_each_power_cut(Image& image, unsigned seed, const std::function<void()>& act,
                        const std::function<void(Image&)>& visit) {
  Image durable = image;
  Image torn = image;
  std::vector<SparseDevice::Event> log;
  image.data.log = image.metadata.log = &log;
  act();
  image.data.log = image.metadata.log = nullptr;

  std::mt19937 random(seed);
  bool unflushed = false;
  for (const SparseDevice::Event& event : log) {
    const auto device = event.device == &image.data ? &Image::data : &Image::metadata;
    if (event.block) {
      (durable.*device).write(PhysicalBlock(*event.block), event.content);
      Block& block = (torn.*device).content[*event.block];
      for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
        if (random() % 2 == 0) memcpy(&block[at], &event.content[at], DD_SECTOR_SIZE);
      }
      unflushed = true;
    } else if (std::exchange(unflushed, false)) {
      ASSERT_NO_FATAL_FAILURE(visit(torn));
      torn = durable;
    }
  }
  EXPECT_FALSE(unflushed);
}

std::vector<Range> listed(const RangeList& ranges) {
  std::vector<Range> list;
  ranges.for_each([&](const Range& each) { list.push_back(each); });
  return list;
}

std::ostream& operator<<(std::ostream& out, const Range& range) {
  return out << range.first.value() << '+' << range.length << ' ' << trouble_name(range.trouble)
             << ' ' << cure_name(range.cure);
}

Scratch::Scratch() : path_(std::filesystem::temp_directory_path() / "dedup-offline-XXXXXX") {
  if (mkdtemp(path_.data()) == nullptr) throw Error("cannot make " + path_);
}

Scratch::~Scratch() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

}  // namespace dedup
