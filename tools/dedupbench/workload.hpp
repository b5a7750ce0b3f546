// SPDX-License-Identifier: GPL-2.0-or-later
// Requests and their content, all made before the clock starts.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <unordered_map>
#include <vector>

#include "base/blocks.hpp"

namespace dedup::bench {

// Names a block's bytes: two blocks are equal exactly if their contents are. 0 is all zeros.
using Content = uint64_t;
inline constexpr Content kUnwritten = UINT64_MAX;

// These bound the memory that a workload takes, to a few GiB.
inline constexpr uint64_t kMostRequests = 50'000'000;
inline constexpr uint64_t kMostBlocksWritten = 1ULL << 27;
inline constexpr uint64_t kLargestRequestBlocks = 256;

void fill_block(Block& block, Content content);
bool block_holds(const Block& block, Content content);

struct Request {
  uint64_t time_ns;  // after the first request of its list
  uint64_t block;
  uint64_t first_content;  // of a write, in its list's contents
  uint32_t blocks;
  bool write;

  bool is_flush() const { return blocks == 0; }
};

class RequestList {
 public:
  // These throw an Error past the limits above.
  void add_read(uint64_t time_ns, uint64_t block, uint64_t blocks);
  void add_write(uint64_t time_ns, uint64_t block, std::span<const Content> contents);
  void add_flush(uint64_t time_ns) { add_read(time_ns, 0, 0); }

  std::span<const Content> contents(const Request& write) const {
    return std::span(contents_).subspan(write.first_content, write.blocks);
  }

  std::vector<Request> requests;

 private:
  std::vector<Content> contents_;
};

struct Workload {
  std::string name;
  // Runs first, flat out and untimed: the data that reads will need, and a warm-up.
  RequestList set_up{};
  RequestList measured{};
  // Whether the measured requests wait for their times.
  bool timed = false;
  // A trace's records that were not whole blocks.
  uint64_t widened_records = 0;

  // One past the last block that it touches.
  uint64_t end() const;
};

// What each block of the device should hold.
class Image {
 public:
  Content at(uint64_t block) const;
  void write(uint64_t block, std::span<const Content> contents);
  void apply(const RequestList& list);
  // Of all that was written, in ascending order.
  RequestList reads_of_everything() const;

 private:
  static constexpr uint64_t kPageBlocks = 16;
  std::unordered_map<uint64_t, std::array<Content, kPageBlocks>> pages_;
};

// Of the measured requests.
struct Shape {
  uint64_t reads = 0;
  uint64_t writes = 0;
  uint64_t flushes = 0;
  uint64_t blocks_read = 0;
  uint64_t blocks_written = 0;
  // Written blocks, other than zeros, whose content was written before; and those that were
  // already in that place.
  uint64_t duplicate_blocks = 0;
  uint64_t unchanged_blocks = 0;
};
Shape shape_of(const Workload& workload);

}  // namespace dedup::bench
