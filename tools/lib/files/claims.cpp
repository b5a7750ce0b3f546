// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/claims.hpp"

namespace dedup::files {
namespace {

bool has_overlap(const Levels& next) {
  while (const std::optional<Level> level = next()) {
    if (level->depth > 1) return true;
  }
  return false;
}

}  // namespace

void Claims::for_each(const std::function<void(const Claim&, bool)>& visit) {
  Sorted<Claim>::Reader reader = claims_.read();
  for (std::optional<Claim> ahead = reader.next(); ahead;) {
    const Claim claim = *ahead;
    uint64_t names = 1;
    while ((ahead = reader.next()) == claim) ++names;
    visit(claim, names >= claim.names);
  }
}

void Claims::settle(const Census& census, const SpanVisitor& hold, const SpanVisitor& release) {
  Coverage shared;
  for_each([&](const Claim& claim, bool has_all_names) {
    hold(claim.span());
    if (!has_all_names) return;
    claim.is_shared != 0 ? shared.add(claim.span()) : release(claim.span());
  });
  Coverage* everyone = has_overlap(shared.levels()) ? census() : nullptr;
  if (everyone == nullptr) return;
  // What is shared and was met once has another owner, even if that has no name any more.
  for_each_overlap(shared.levels(), everyone->levels(), [&](Span span, int64_t ours, int64_t all) {
    if (ours > 1 && ours >= all) release(span);
  });
}

}  // namespace dedup::files
