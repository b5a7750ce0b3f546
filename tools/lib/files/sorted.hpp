// SPDX-License-Identifier: GPL-2.0-or-later
// Sorts any number of records in bounded memory.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <queue>
#include <span>
#include <vector>

#include "base/descriptor.hpp"

namespace dedup::files {

inline constexpr size_t kMostInMemory = 1 << 18;

// A file with no name in $TMPDIR, which is made by the first write. A failure throws Error.
class Overflow {
 public:
  void append(std::span<const std::byte> bytes);
  void read(uint64_t offset, std::span<std::byte> bytes) const;

 private:
  FileDescriptor file_;
};

template <typename Record>
class Sorted {
 public:
  // Gives the records in ascending order. Nothing may be added while it is in use.
  class Reader {
   public:
    explicit Reader(const Sorted& all) : all_(&all), runs_(all.spills_ + 1) {
      runs_.back().left = all.recent_;
      for (size_t run = 0; run < runs_.size(); ++run) advance(run);
    }

    std::optional<Record> next() {
      if (heads_.empty()) return std::nullopt;
      const auto [record, run] = heads_.top();
      heads_.pop();
      advance(run);
      return record;
    }

   private:
    using Head = std::pair<Record, size_t>;

    struct Run {
      std::vector<Record> buffer;
      std::span<const Record> left;
      size_t loaded = 0;
    };

    void advance(size_t number) {
      Run& run = runs_[number];
      const size_t most = all_->most_;
      if (run.left.empty() && number < all_->spills_ && run.loaded < most) {
        run.buffer.resize(std::min(most - run.loaded, most / runs_.size() + 1));
        all_->overflow_.read((number * most + run.loaded) * sizeof(Record),
                             std::as_writable_bytes(std::span(run.buffer)));
        run.loaded += run.buffer.size();
        run.left = run.buffer;
      }
      if (run.left.empty()) return;
      heads_.emplace(run.left.front(), number);
      run.left = run.left.subspan(1);
    }

    const Sorted* all_;
    std::vector<Run> runs_;
    std::priority_queue<Head, std::vector<Head>, std::greater<>> heads_;
  };

  explicit Sorted(size_t most_in_memory) : most_(most_in_memory) {}

  void add(const Record& record) {
    if (recent_.size() == most_) {
      sort();
      overflow_.append(std::as_bytes(std::span(recent_)));
      recent_.clear();
      ++spills_;
    }
    recent_.push_back(record);
    is_sorted_ = false;
  }

  Reader read() {
    sort();
    return Reader(*this);
  }

 private:
  void sort() {
    if (!std::exchange(is_sorted_, true)) std::sort(recent_.begin(), recent_.end());
  }

  size_t most_;
  std::vector<Record> recent_;
  bool is_sorted_ = true;
  Overflow overflow_;
  size_t spills_ = 0;
};

}  // namespace dedup::files
