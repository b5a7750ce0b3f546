// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/coverage.hpp"

#include <memory>

namespace dedup::files {

void Coverage::add(Span span) {
  if (span.empty()) return;
  if (span.start != last_.end) {
    store_last();
    last_.start = span.start;
  }
  last_.end = span.end;
}

void Coverage::store_last() {
  const Span span = std::exchange(last_, {});
  if (span.empty()) return;
  edges_.add({span.start, 1});
  edges_.add({span.end, -1});
}

Levels Coverage::levels() {
  store_last();
  const auto reader = std::make_shared<Sorted<Edge>::Reader>(edges_.read());
  return [reader, at = uint64_t{0}, depth = int64_t{0}]() mutable -> std::optional<Level> {
    while (const std::optional<Edge> edge = reader->next()) {
      const Level level{{std::exchange(at, edge->at), edge->at}, depth};
      depth += edge->step;
      if (level.depth > 0 && !level.span.empty()) return level;
    }
    return std::nullopt;
  };
}

Levels Coverage::runs(uint64_t unit) {
  const Levels next = levels();
  const std::optional<Level> first = next();
  return [next, unit, ahead = first]() mutable -> std::optional<Level> {
    while (ahead) {
      Span run = ahead->span;
      while ((ahead = next()) && ahead->span.start == run.end) run.end = ahead->span.end;
      const Span whole{(run.start + unit - 1) / unit, run.end / unit};
      if (!whole.empty()) return Level{whole, 1};
    }
    return std::nullopt;
  };
}

void for_each_overlap(const Levels& first, const Levels& second,
                      const std::function<void(Span, int64_t, int64_t)>& visit) {
  std::optional<Level> a = first();
  std::optional<Level> b = second();
  while (a && b) {
    const Span common = intersection(a->span, b->span);
    if (!common.empty()) visit(common, a->depth, b->depth);
    if (a->span.end < b->span.end) {
      a = first();
    } else {
      b = second();
    }
  }
}

}  // namespace dedup::files
