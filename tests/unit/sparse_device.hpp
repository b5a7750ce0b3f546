// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <algorithm>
#include <cstring>
#include <map>
#include <set>
#include <vector>

#include "base/error.hpp"
#include "sys/device.hpp"

namespace dedup {

// A device of any size in memory, which can fail reads and tell what was done to it.
class SparseDevice final : public BlockDevice {
 public:
  struct Event {
    SparseDevice* device;
    std::optional<uint64_t> block;  // none for a flush
    std::array<std::byte, kBlockSize> content;
  };

  SparseDevice(std::string name, uint64_t blocks) : name_(std::move(name)), blocks_(blocks) {}

  std::string name() const override { return name_; }
  uint64_t blocks() const override { return blocks_; }

  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    for (uint64_t block = first.value(); !buffer.empty(); ++block) {
      if (block >= blocks_ || unreadable.contains(block)) throw Error("unreadable");
      const auto found = content.find(block);
      // Unoptimised, std::ranges::copy goes byte by byte.
      static constexpr Block kZeros{};
      std::memcpy(buffer.data(), found != content.end() ? &found->second : &kZeros, kBlockSize);
      buffer = buffer.subspan(kBlockSize);
    }
  }

  void write(PhysicalBlock first, std::span<const std::byte> buffer) override {
    for (uint64_t block = first.value(); !buffer.empty(); ++block) {
      if (block >= blocks_) throw Error("unwritable");
      std::memcpy(content[block].data(), buffer.data(), kBlockSize);
      if (log != nullptr) log->push_back({this, block, content[block]});
      buffer = buffer.subspan(kBlockSize);
    }
  }

  void flush() override {
    if (log != nullptr) log->push_back({this, std::nullopt, {}});
  }

  std::map<uint64_t, Block> content;
  std::set<uint64_t> unreadable;
  std::vector<Event>* log = nullptr;

 private:
  std::string name_;
  uint64_t blocks_;
};

}  // namespace dedup
