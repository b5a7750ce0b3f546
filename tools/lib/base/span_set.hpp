// SPDX-License-Identifier: GPL-2.0-or-later
// Stretches of bytes, and sets of them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <vector>

namespace dedup {

struct Span {
  uint64_t start;
  uint64_t end;

  bool empty() const { return end <= start; }
  uint64_t size() const { return empty() ? 0 : end - start; }
  // The part of it within `window`, counted from the window's start.
  Span seen_through(Span window) const {
    const Span common{std::max(start, window.start), std::min(end, window.end)};
    return common.empty() ? Span{} : Span{common.start - window.start, common.end - window.start};
  }
  bool operator==(const Span&) const = default;
};

class SpanSet {
 public:
  // The parts of `span` that are not in the set, in order.
  std::vector<Span> missing(Span span) const;
  void add(Span span);
  size_t pieces() const { return start_by_end_.size(); }

 private:
  std::map<uint64_t, uint64_t> start_by_end_;  // no two touch
};

}  // namespace dedup
