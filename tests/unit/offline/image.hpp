// SPDX-License-Identifier: GPL-2.0-or-later
// Builds volumes in memory, straight from the format, and damages them.
#pragma once

#include <map>

#include "../sparse_device.hpp"
#include "offline/map.hpp"
#include "offline/range_table.hpp"
#include "offline/ranges.hpp"
#include "repair/undo_file.hpp"

namespace dedup {

// Logical block -> the number of its content.
using Contents = std::map<uint64_t, uint64_t>;

// From kNoisy on, a quarter of it does not compress.
Block content_of(uint64_t number);
inline constexpr uint64_t kNoisy = uint64_t{1} << 50;

struct Shape {
  bool split = false;
  uint64_t data_blocks = 3 * DD_GROUP_BLOCKS;
  uint64_t logical_blocks = 1 << 28;
  Hash hash = Hash::kAuto;
  uint64_t stride = 61;       // between the blocks that it allocates, to reach several groups
  uint64_t packed_below = 0;  // the distinct contents of these logical blocks are packed, in order
};

// A member of a cluster of kMembers, all on this host. A block's content is its own number.
struct MemberPlan {
  unsigned slot = 0;
  std::map<uint64_t, dd_grant> grants{};
  Contents mapped{};  // logical block -> block of the shared device
  std::set<uint64_t> ledger{};
  uint8_t cluster = 0xc1;  // each byte of its UUID
};

inline constexpr unsigned kMembers = 3;
inline constexpr uint64_t kSharedBlocks = 80 * DD_GROUP_BLOCKS;

// A cleanly stopped volume, in which equal contents share a block.
class Image {
 public:
  Image(const Shape& shape, const Contents& wanted);
  // It has a copy of the shared device to itself, with only its own blocks.
  explicit Image(const MemberPlan& plan);

  SparseDevice& tables() { return shape_.split ? metadata : data; }
  DevicePair devices() { return {data, tables()}; }
  Volume volume() { return {data, shape_.split ? &metadata : nullptr}; }
  bool same_bytes(const Image& other) const;

  // Where things were built.
  uint64_t block_of(uint64_t logical) const { return placed_.at(contents.at(logical)); }
  uint64_t page_of(uint64_t logical, unsigned level = 0) const;
  uint64_t table(dd_page_id id) const { return dd_table_block(&geometry_, id); }
  uint64_t data_blocks_used() const { return placed_.size() + pack_blocks_ - packed_blocks_; }
  uint64_t pack_blocks() const { return pack_blocks_; }
  uint64_t map_pages() const { return pages_.size(); }
  uint64_t unused_page() { return allocate(DD_USE_TREE); }

  // These leave checksums sound.
  void set_entry(uint64_t logical, uint64_t entry, unsigned level = 0);
  void set_count(uint64_t block, uint32_t count);
  void edit_descriptor(uint64_t group, const std::function<void(dd_descriptor&)>& edit);
  void edit_header(const std::function<void(dd_header&)>& edit);
  void put_page(uint64_t block, dd_page_id id, const std::map<unsigned, uint64_t>& entries);
  void put_ranges(const std::map<unsigned, dd_range>& records);
  void make_fingerprint_private(uint64_t block);
  // Overwrites a pack with another of these contents, which must be as long.
  void put_pack(uint64_t pack, const std::vector<uint64_t>& numbers);
  // As a power cut leaves it: every group open and being written, with garbage for counts.
  void crash();
  // Leaves the sequences and the stamp as a run of the module does.
  void start_and_stop();

  // These do not.
  void flip_bit(uint64_t block, unsigned sector = 0);
  void wipe(uint64_t block) { tables().content.erase(block); }

  SparseDevice data;
  SparseDevice metadata;
  Contents contents;

 private:
  uint64_t allocate(dd_use use);
  void add(uint64_t logical, uint64_t content);
  void add_pack(const std::vector<uint64_t>& numbers);
  void write_cluster(const MemberPlan& plan);
  void reference(uint64_t block, dd_use use);
  void edit_page(uint64_t block, dd_page_id id, const std::function<void(void*)>& edit);
  void write_tables();

  Shape shape_;
  dd_header header_;
  dd_geometry geometry_;
  std::array<uint64_t, 2> next_{};
  std::map<uint64_t, uint64_t> placed_;                      // by content
  std::map<std::pair<unsigned, uint64_t>, uint64_t> pages_;  // by level and index
  std::map<uint64_t, std::map<unsigned, uint32_t>> counts_;  // by group and slot
  std::map<uint64_t, uint64_t> anchors_;                     // the content, by block of a pack
  uint64_t pack_blocks_ = 0;
  uint64_t packed_blocks_ = 0;
};

// Three leaves side by side and two far away, with kShared's content in each.
Contents sample_contents();
inline constexpr uint64_t kShared = 7;
inline constexpr uint64_t kFar = (1 << 27) + 512;

void wipe_superblocks(SparseDevice& device);

// The volume is sound, and holds its contents and nothing else, but for the lost ranges.
void expect_contents(Image& image, const std::vector<Range>& lost_ranges = {});

// The power fails before each flush of `act` in turn, and keeps a random half of the sectors not
// flushed.
void for_each_power_cut(Image& image, unsigned seed, const std::function<void()>& act,
                        const std::function<void(Image&)>& visit);

std::vector<Range> listed(const RangeList& ranges);
inline Range range(uint64_t first, uint64_t length, Trouble trouble) {
  return {LogicalBlock(first), length, trouble};
}
std::ostream& operator<<(std::ostream& out, const Range& range);

// A folder that is removed with all that is in it.
class Scratch {
 public:
  Scratch();
  Scratch(const Scratch&) = delete;
  ~Scratch();

  // A path that has not been given out before.
  std::string fresh() { return path_ + "/" + std::to_string(++files_); }

 private:
  std::string path_;
  unsigned files_ = 0;
};

}  // namespace dedup
