// SPDX-License-Identifier: GPL-2.0-or-later
// How often each place is covered by some spans, which may be many and in any order.
#pragma once

#include <functional>

#include "base/span_set.hpp"
#include "files/sorted.hpp"

namespace dedup::files {

using SpanVisitor = std::function<void(Span)>;

inline Span intersection(Span a, Span b) {
  return {std::max(a.start, b.start), std::min(a.end, b.end)};
}

struct Level {
  Span span;
  int64_t depth;  // above 0
};

// Gives the next of a series that ascends and does not overlap.
using Levels = std::function<std::optional<Level>()>;

class Coverage {
 public:
  explicit Coverage(size_t most_in_memory = kMostInMemory) : edges_(most_in_memory) {}

  void add(Span span);

  // Nothing may be added while what these return is in use.
  Levels levels();
  // The longest runs of units of that size which are covered throughout. Their depth is 1.
  Levels runs(uint64_t unit = 1);

 private:
  struct Edge {
    uint64_t at;
    int64_t step;

    // NOLINTNEXTLINE(modernize-use-nullptr): it flags the 0 in the generated comparison
    auto operator<=>(const Edge&) const = default;
  };

  void store_last();

  Sorted<Edge> edges_;
  Span last_{};
};

// Visits, in order, what two series have in common, with the depth in each.
void for_each_overlap(const Levels& first, const Levels& second,
                      const std::function<void(Span, int64_t, int64_t)>& visit);

}  // namespace dedup::files
