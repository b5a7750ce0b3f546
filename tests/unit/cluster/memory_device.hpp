// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstring>
#include <map>
#include <mutex>

#include "sys/device.hpp"

namespace dedup::sim {

// A device of any size, which many threads may use.
class MemoryDevice final : public BlockDevice {
 public:
  MemoryDevice(std::string name, uint64_t blocks) : name_(std::move(name)), blocks_(blocks) {}

  std::string name() const override { return name_; }
  uint64_t blocks() const override { return blocks_; }

  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    const std::scoped_lock lock(mutex_);
    for (size_t at = 0; at < buffer.size(); at += kBlockSize) {
      memcpy(buffer.data() + at, &content_[first.value() + at / kBlockSize], kBlockSize);
    }
  }

  void write(PhysicalBlock first, std::span<const std::byte> buffer) override {
    const std::scoped_lock lock(mutex_);
    for (size_t at = 0; at < buffer.size(); at += kBlockSize) {
      memcpy(&content_[first.value() + at / kBlockSize], buffer.data() + at, kBlockSize);
    }
  }

  void flush() override {}

 private:
  std::string name_;
  uint64_t blocks_;
  mutable std::mutex mutex_;
  mutable std::map<uint64_t, std::array<std::byte, kBlockSize>> content_;
};

}  // namespace dedup::sim
