// SPDX-License-Identifier: GPL-2.0-or-later
#include "workload.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cstring>

#include "base/error.hpp"

namespace dedup::bench {
namespace {

void check_limit(uint64_t count, uint64_t limit, const char* what) {
  if (count > limit) {
    throw Error(fmt::format("The workload has more than {} {}: split it", limit, what));
  }
}

// Every content that the workload writes, once, in order. Far smaller than a hash set.
std::vector<Content> distinct_contents(const Workload& workload) {
  std::vector<Content> all;
  for (const RequestList* list : {&workload.set_up, &workload.measured}) {
    for (const Request& request : list->requests) {
      if (request.write) std::ranges::copy(list->contents(request), std::back_inserter(all));
    }
  }
  std::ranges::sort(all);
  all.erase(std::unique(all.begin(), all.end()), all.end());
  return all;
}

}  // namespace

void fill_block(Block& block, Content content) {
  // Xorshift: starts with the content's own number, keeps 0 at 0, and does not compress.
  for (size_t at = 0; at < kBlockSize; at += sizeof(content)) {
    std::memcpy(block.data() + at, &content, sizeof(content));
    content ^= content << 13;
    content ^= content >> 7;
    content = (content ^ content << 17) * 0x9e3779b97f4a7c15;
  }
}

bool block_holds(const Block& block, Content content) {
  Block expected;
  fill_block(expected, content);
  return std::memcmp(block.data(), expected.data(), kBlockSize) == 0;
}

void RequestList::add_read(uint64_t time_ns, uint64_t block, uint64_t blocks) {
  check_limit(requests.size() + 1, kMostRequests, "requests");
  requests.push_back({time_ns, block, 0, static_cast<uint32_t>(blocks), false});
}

void RequestList::add_write(uint64_t time_ns, uint64_t block, std::span<const Content> contents) {
  check_limit(requests.size() + 1, kMostRequests, "requests");
  check_limit(contents_.size() + contents.size(), kMostBlocksWritten, "blocks to write");
  requests.push_back(
      {time_ns, block, contents_.size(), static_cast<uint32_t>(contents.size()), true});
  contents_.insert(contents_.end(), contents.begin(), contents.end());
}

uint64_t Workload::end() const {
  uint64_t end = 0;
  for (const RequestList* list : {&set_up, &measured}) {
    for (const Request& request : list->requests) {
      end = std::max(end, request.block + request.blocks);
    }
  }
  return end;
}

Content Image::at(uint64_t block) const {
  const auto page = pages_.find(block / kPageBlocks);
  return page == pages_.end() ? kUnwritten : page->second[block % kPageBlocks];
}

void Image::write(uint64_t block, std::span<const Content> contents) {
  for (const Content content : contents) {
    const auto [page, is_new] = pages_.try_emplace(block / kPageBlocks);
    if (is_new) page->second.fill(kUnwritten);
    page->second[block++ % kPageBlocks] = content;
  }
}

void Image::apply(const RequestList& list) {
  for (const Request& request : list.requests) {
    if (request.write) write(request.block, list.contents(request));
  }
}

RequestList Image::reads_of_everything() const {
  std::vector<uint64_t> numbers;
  numbers.reserve(pages_.size());
  for (const auto& page : pages_) numbers.push_back(page.first);
  std::ranges::sort(numbers);
  RequestList list;
  for (const uint64_t number : numbers) {
    for (uint64_t block = number * kPageBlocks; block < (number + 1) * kPageBlocks; ++block) {
      if (at(block) == kUnwritten) continue;
      Request* last = list.requests.empty() ? nullptr : &list.requests.back();
      if (last && last->block + last->blocks == block && last->blocks < kLargestRequestBlocks) {
        ++last->blocks;
      } else {
        list.add_read(0, block, 1);
      }
    }
  }
  return list;
}

Shape shape_of(const Workload& workload) {
  const std::vector<Content> distinct = distinct_contents(workload);
  std::vector<bool> seen(distinct.size());
  Image image;
  Shape shape;
  for (const RequestList* list : {&workload.set_up, &workload.measured}) {
    shape = {};
    for (const Request& request : list->requests) {
      ++(request.is_flush() ? shape.flushes : request.write ? shape.writes : shape.reads);
      (request.write ? shape.blocks_written : shape.blocks_read) += request.blocks;
      if (!request.write) continue;
      uint64_t block = request.block;
      for (const Content content : list->contents(request)) {
        const size_t index = std::ranges::lower_bound(distinct, content) - distinct.begin();
        const bool unchanged = image.at(block++) == content;
        if (content == 0) continue;
        shape.duplicate_blocks += seen[index] ? 1 : 0;
        shape.unchanged_blocks += unchanged ? 1 : 0;
        seen[index] = true;
      }
      image.write(request.block, list->contents(request));
    }
  }
  return shape;
}

}  // namespace dedup::bench
