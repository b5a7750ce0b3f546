// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-make-map: writes the metadata of a large, busy volume, and none of its data.
#include <algorithm>
#include <cstdlib>
#include <iostream>
#include <map>
#include <random>
#include <vector>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/formatter.hpp"
#include "disk/volume.hpp"
#include "pool/table.hpp"

namespace dedup {
namespace {

constexpr const char* kUsage = R"(Usage: dedup-make-map DATA METADATA LAYOUT SIZE [OPTION]...
Formats two images, or in a guest two devices, and maps the volume's first SIZE bytes. No mapped
block lies in the first 128 MiB of DATA, so all but its first 32 MiB may be dm-zero.

in-order   each block follows the one before it
sparse     only the first block of each MiB is mapped
shared     a random third of the blocks repeat a random earlier one
cloned     the second half repeats the first, so that every block is shared

--logical-size SIZE   default SIZE
--hash NAME           auto, the default, sha256 or xxhash64
--pool                make a pool, and map its one disk, a, instead; in-order only
--fingerprints        store made-up ones, which `dedupctl verify` will not accept; default none
--open                leave every group in use open and without counts, as a power cut may
--unswept             do not note that the map has no empty page, like release 0.1)";

enum class Layout { kInOrder, kSparse, kShared, kCloned };

struct Plan {
  Layout layout = Layout::kInOrder;
  uint64_t blocks = 0;
  FormatOptions format{};
  bool fingerprints = false;
  bool open = false;
  bool unswept = false;

  uint64_t first() const { return format.pool ? DD_DISK_ALIGNMENT : 0; }
  uint64_t end() const { return first() + blocks; }
};

// Stores the first block of each copy of a table of disks where the Builder maps it.
class TableWriter final : public BlockDevice {
 public:
  explicit TableWriter(BlockDevice& data) : data_(&data) {}

  std::string name() const override { return data_->name(); }
  uint64_t blocks() const override { return DD_DISK_TABLE_BLOCKS; }
  void read(PhysicalBlock, std::span<std::byte>) const override {
    throw std::logic_error("The table is only written");
  }
  void write(PhysicalBlock first, std::span<const std::byte> bytes) override {
    data_->write(PhysicalBlock(DD_GROUP_BLOCKS + first.value() / dd_disk_table_block(1, 0)), bytes);
  }
  void flush() override { data_->flush(); }

 private:
  BlockDevice* data_;
};

// Seals pages, and writes neighbours in one request.
class PageWriter {
 public:
  PageWriter(BlockDevice& device, const dd_super& super)
      : device_(&device), seed_(dd_checksum_seed(super.uuid)) {}

  void put(uint64_t block, dd_page_id id, const Block& page) {
    if (block != first_ + run_.size() || run_.size() == DD_STRIPE_BLOCKS) drain();
    if (run_.empty()) first_ = block;
    dd_page_seal(run_.emplace_back(page).data(), seed_, block, id);
  }

  void drain() {
    if (!run_.empty()) device_->write(PhysicalBlock(first_), std::as_bytes(std::span(run_)));
    run_.clear();
  }

 private:
  BlockDevice* device_;
  uint32_t seed_;
  uint64_t first_ = 0;
  std::vector<Block> run_;
};

// Data blocks are used in order from the second group on, and map pages from the first pool on.
class Builder {
 public:
  Builder(const Plan& plan, BlockDevice& metadata, dd_super& super)
      : plan_(&plan),
        super_(&super),
        geometry_(dd_geometry_of(&super)),
        writer_(metadata, super),
        random_(plan.blocks) {}

  void build() {
    write_map();
    const uint64_t last_data = (counts_.size() - 1) / DD_GROUP_BLOCKS + 1;
    const uint64_t last_pool = dd_place_of(&geometry_, last_page_, DD_USE_TREE).group;
    const uint64_t groups = std::max(last_data, last_pool) + 1;
    uint64_t pages = 0;
    for (uint64_t group = 0; group < groups; ++pages) {
      Block page{};
      for (unsigned i = 0; i < DD_DIRECTORY_GROUPS && group < groups; ++i, ++group) {
        *dd_descriptor_in(page.data(), group) = write_group(group);
      }
      put_table({pages, DD_KIND_DIRECTORY, 0}, page);
    }
    writer_.drain();
    super_->directory_pages = __cpu_to_le64(pages);
    super_->data_used = __cpu_to_le64(counts_.size());
    super_->tree_used = __cpu_to_le64(map_pages_);
    super_->tables_used = __cpu_to_le64(tables_);
    super_->logical_mapped = __cpu_to_le64(mapped_);
    super_->data_group_hint = __cpu_to_le64(last_data);
    super_->tree_group_hint = __cpu_to_le64(last_pool);
    if (plan_->open) super_->flags = 0;
    if (!plan_->unswept) super_->notes.flags = __cpu_to_le64(DD_NOTE_SWEPT);
  }

 private:
  // Which of the blocks in use a logical block gets: one past the last is a new one.
  uint64_t choose(uint64_t logical) {
    const uint64_t half = (plan_->blocks + 1) / 2;
    if (plan_->layout == Layout::kCloned && logical >= half) return logical - half;
    if (plan_->layout == Layout::kShared && logical != 0 && random_() % 3 == 0) {
      const uint64_t earlier = random_() % counts_.size();
      if (counts_[earlier] < UINT8_MAX) return earlier;
    }
    return counts_.size();
  }

  void fill_leaf(uint64_t first, Block& leaf) {
    const unsigned step = plan_->layout == Layout::kSparse ? (1 << 20) / kBlockSize : 1;
    const uint64_t end = first < plan_->first() ? first + 1 : plan_->end();
    for (unsigned slot = 0; slot < DD_MAP_SLOTS && first + slot < end; slot += step) {
      const uint64_t chosen = choose(first + slot);
      if (chosen == counts_.size()) counts_.push_back(0);
      ++counts_[chosen];
      ++mapped_;
      dd_map_set(leaf.data(), slot, DD_GROUP_BLOCKS + chosen);
    }
    if (DD_GROUP_BLOCKS + counts_.size() > geometry_.data_blocks) {
      throw Error("The data device is too small for this map");
    }
  }

  uint64_t allocate_page() {
    do {
      if (++last_page_ >= geometry_.metadata_blocks) {
        throw Error("The metadata device is too small for this map");
      }
    } while (!dd_block_is_usable(&geometry_, last_page_, DD_USE_TREE));
    ++map_pages_;
    return last_page_;
  }

  // Before a pool's disk come the two copies of its table.
  uint64_t next_leaf(uint64_t first) const {
    if (first >= plan_->first()) return first + DD_MAP_SLOTS;
    return first == 0 ? dd_disk_table_block(1, 0) : plan_->first();
  }

  // Keeps one unfinished page of each level, and writes it when its last leaf has been written.
  void write_map() {
    std::vector<Block> path(DD_MAP_ROOT_LEVEL + 1);
    for (uint64_t first = 0; first < plan_->end(); first = next_leaf(first)) {
      const uint64_t next = next_leaf(first);
      fill_leaf(first, path[0]);
      for (uint8_t level = 0; level < DD_MAP_ROOT_LEVEL; ++level) {
        const uint64_t index = dd_map_index(first, level);
        if (next < plan_->end() && dd_map_index(next, level) == index) break;
        const uint64_t block = allocate_page();
        writer_.put(block, {index, DD_KIND_MAP, level}, path[level]);
        path[level] = {};
        dd_map_set(path[level + 1].data(), dd_map_slot(first, level + 1), block);
      }
    }
    writer_.put(dd_root_block(&geometry_), {0, DD_KIND_MAP, DD_MAP_ROOT_LEVEL}, path.back());
  }

  uint32_t count_of(uint64_t group, unsigned slot) const {
    const uint64_t block = dd_block_at(&geometry_, group, slot);
    if (slot >= DD_GROUP_BLOCKS) {
      const bool used = slot < DD_GROUP_SLOTS && block <= last_page_ &&
                        dd_block_is_usable(&geometry_, block, DD_USE_TREE);
      return used ? DD_COUNT_TREE : 0;
    }
    const bool used = group != 0 && block - DD_GROUP_BLOCKS < counts_.size();
    return used ? counts_[block - DD_GROUP_BLOCKS] : 0;
  }

  void put_table(dd_page_id id, const Block& page) {
    writer_.put(dd_table_block(&geometry_, id), id, page);
  }

  void write_counts(uint64_t group, dd_descriptor& descriptor) {
    uint32_t data_used = 0;
    uint32_t tree_used = 0;
    uint64_t references = 0;
    uint64_t written = 0;
    for (unsigned number = 0; number < DD_COUNT_PAGES; ++number) {
      Block page{};
      for (unsigned i = 0; i < DD_COUNT_SLOTS; ++i) {
        const uint32_t count = count_of(group, number * DD_COUNT_SLOTS + i);
        if (count == 0) continue;
        dd_count_set(page.data(), i, count);
        written |= uint64_t{1} << number;
        ++(count == DD_COUNT_TREE ? tree_used : data_used);
        references += count == DD_COUNT_TREE ? 0 : count;
      }
      if ((written >> number & 1) == 0) continue;
      put_table({dd_table_index(group, number), DD_KIND_COUNTS, 0}, page);
      ++tables_;
    }
    descriptor.data_used = __cpu_to_le32(data_used);
    descriptor.tree_used = __cpu_to_le32(tree_used);
    descriptor.references = __cpu_to_le64(references);
    descriptor.counts_written = __cpu_to_le64(written);
  }

  void write_fingerprints(uint64_t group, dd_descriptor& descriptor) {
    for (unsigned number = 0; number < DD_FINGERPRINT_PAGES; ++number) {
      const unsigned first = number * DD_FINGERPRINT_SLOTS;
      if (count_of(group, first) == 0) break;
      Block page{};
      for (unsigned i = 0; i < DD_FINGERPRINT_SLOTS && count_of(group, first + i) != 0; ++i) {
        dd_fingerprint_set(page.data(), i, random_());
      }
      put_table({dd_table_index(group, number), DD_KIND_FINGERPRINTS, 0}, page);
      descriptor.fingerprints_written |= __cpu_to_le64(uint64_t{1} << number);
      ++tables_;
    }
  }

  dd_descriptor write_group(uint64_t group) {
    dd_descriptor descriptor{};
    if (plan_->open) {
      descriptor.flags = __cpu_to_le32(DD_GROUP_OPEN | DD_GROUP_WRITING);
    } else {
      write_counts(group, descriptor);
    }
    if (plan_->fingerprints) write_fingerprints(group, descriptor);
    return descriptor;
  }

  const Plan* plan_;
  dd_super* super_;
  dd_geometry geometry_;
  PageWriter writer_;
  std::mt19937_64 random_;
  std::vector<uint8_t> counts_;  // of the data blocks in use
  uint64_t last_page_ = 0;
  uint64_t map_pages_ = 0;
  uint64_t mapped_ = 0;
  uint64_t tables_ = 0;
};

template <typename Value>
Value look_up(const std::map<std::string, Value>& known, const std::string& word,
              const std::string& what) {
  if (!known.contains(word)) throw UsageError("'" + printable(word) + "' is not " + what);
  return known.at(word);
}

Plan parse_plan(const std::vector<std::string>& words) {
  if (words.size() < 4) throw UsageError("Too few arguments");
  Plan plan;
  plan.layout = look_up<Layout>({{"in-order", Layout::kInOrder},
                                 {"sparse", Layout::kSparse},
                                 {"shared", Layout::kShared},
                                 {"cloned", Layout::kCloned}},
                                words[2], "a layout");
  plan.blocks = parse_blocks(words[3], "SIZE");
  for (size_t i = 4; i < words.size(); ++i) {
    const bool has_value = i + 1 < words.size();
    if (words[i] == "--logical-size" && has_value) {
      plan.format.logical_blocks = parse_blocks(words[++i], "--logical-size");
    } else if (words[i] == "--hash" && has_value) {
      plan.format.hash = look_up<Hash>(hashes_by_name(), words[++i], "a hash");
    } else {
      *look_up<bool*>({{"--fingerprints", &plan.fingerprints},
                       {"--open", &plan.open},
                       {"--pool", &plan.format.pool},
                       {"--unswept", &plan.unswept}},
                      words[i], "an option, or lacks its value") = true;
    }
  }
  if (plan.format.pool && plan.layout != Layout::kInOrder)
    throw UsageError("--pool needs in-order");
  if (!plan.format.pool && !plan.format.logical_blocks) plan.format.logical_blocks = plan.blocks;
  if (plan.blocks == 0 || plan.format.logical_blocks.value_or(plan.blocks) < plan.blocks) {
    throw UsageError("SIZE is 0, or more than the logical size");
  }
  return plan;
}

void make_map(const std::vector<std::string>& words) {
  const Plan plan = parse_plan(words);
  const Devices devices({words[0], words[1]}, Access::kWrite);
  if (!(devices.data->is_image() && devices.metadata->is_image()) &&
      std::getenv("DEDUP_GUEST") == nullptr) {
    throw Error("This erases its devices, so outside a guest it takes only image files");
  }
  dd_header header = format_volume(*devices.data, devices.metadata.get(), plan.format);
  Builder(plan, *devices.metadata, header.super).build();
  if (plan.format.pool) {
    TableWriter content(*devices.data);
    pool::Table().put(
        content,
        {.id = 1, .state = DD_DISK_READY, .area = {plan.first(), plan.blocks}, .name = "a"});
  }
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(*devices.metadata, header, copy);
  }
  devices.metadata->flush();
}

}  // namespace
}  // namespace dedup

int main(int argc, char** argv) try {
  dedup::make_map({argv + 1, argv + argc});
} catch (const dedup::UsageError& error) {
  std::cerr << "dedup-make-map: " << error.what() << "\n\n" << dedup::kUsage << '\n';
  return 2;
} catch (const std::exception& error) {
  std::cerr << "dedup-make-map: " << error.what() << '\n';
  return 1;
}
