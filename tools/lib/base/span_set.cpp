// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/span_set.hpp"

namespace dedup {

std::vector<Span> SpanSet::missing(Span span) const {
  std::vector<Span> gaps;
  for (auto at = start_by_end_.upper_bound(span.start);
       at != start_by_end_.end() && at->second < span.end; ++at) {
    if (at->second > span.start) gaps.push_back({span.start, at->second});
    span.start = at->first;
  }
  if (!span.empty()) gaps.push_back(span);
  return gaps;
}

void SpanSet::add(Span span) {
  if (span.empty()) return;
  auto at = start_by_end_.lower_bound(span.start);
  while (at != start_by_end_.end() && at->second <= span.end) {
    span = {std::min(span.start, at->second), std::max(span.end, at->first)};
    at = start_by_end_.erase(at);
  }
  start_by_end_.emplace_hint(at, span.end, span.start);
}

}  // namespace dedup
