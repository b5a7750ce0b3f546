// SPDX-License-Identifier: GPL-2.0-or-later
// Ages a volume with writes and discards at random places, one request at a time.
#include <algorithm>
#include <iostream>
#include <random>

#include "content.hpp"
#include "device.hpp"

namespace workload {
namespace {

class TagIo {
 public:
  static constexpr uint64_t kMostBlocks = 256;

  explicit TagIo(const Options& options) : device_(options.device, true, 1) {}

  void write(uint64_t block, std::span<const Tag> tags) {
    for (uint64_t i = 0; i < tags.size() * kSectorsPerBlock; ++i) {
      fill_sector(buffer_.sector(i), tags[i / kSectorsPerBlock], i);
    }
    run(Op::kWrite, block, tags.size());
  }

  void run(Op op, uint64_t block = 0, uint64_t blocks = 0) {
    device_.run({op, block * kBlock, blocks * kBlock, buffer_.sector(0)});
  }

 private:
  Buffer buffer_{kMostBlocks * kBlock};
  Device device_;
};

}  // namespace

void run_churn(const Options& options) {
  constexpr uint64_t kRequestsInFlush = 256;
  std::vector<Tag> tags(options.size / kBlock);
  if (tags.size() <= TagIo::kMostBlocks || options.keep < TagIo::kMostBlocks * kBlock) {
    throw std::invalid_argument("churn needs a --size and a --keep of over 1M");
  }
  TagIo io(options);
  std::mt19937_64 random(options.seed);
  Tag next = options.seed << 40;
  uint64_t requests = 0;
  for (uint64_t written = 0, mapped = 0; written < options.total / kBlock;) {
    const uint64_t least = 1ULL << random() % 9;
    const uint64_t blocks = std::min(least + random() % least, TagIo::kMostBlocks);
    const uint64_t first = random() % (tags.size() - blocks);
    const uint64_t source = random() % (tags.size() - blocks);
    const bool copies = random() % 100 < options.duplicates;
    const bool trims = (mapped + blocks) * kBlock > options.keep;
    std::vector<Tag> content(blocks, kZeros);
    for (uint64_t i = 0; i < blocks && !trims; ++i) {
      content[i] = copies && tags[source + i] != kZeros ? tags[source + i] : ++next;
    }
    const std::span<Tag> place = std::span(tags).subspan(first, blocks);
    mapped += std::ranges::count(place, kZeros) - std::ranges::count(content, kZeros);
    std::ranges::copy(content, place.begin());
    if (trims) {
      io.run(Op::kDiscard, first, blocks);
    } else {
      io.write(first, content);
      written += blocks;
    }
    if (++requests % kRequestsInFlush == 0) io.run(Op::kFlush);
  }
  io.run(Op::kFlush);
  std::cout << "requests=" << requests << '\n';
}

}  // namespace workload
