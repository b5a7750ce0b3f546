// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/scrub.hpp"

#include <dm-dedup/flaws.h>
#include <fmt/format.h>

#include <algorithm>
#include <sstream>
#include <utility>

#include "live/damage.hpp"

namespace dedup::pass {
namespace {

template <typename... Words>
void parse_words(const std::string& line, Words&... words) {
  std::istringstream stream(line);
  (stream >> ... >> words);
  if (!stream) reject_reply(line);
}

Trouble trouble_of(const std::string& flaw) {
  return flaw == dd_flaw_names[DD_FLAW_UNREADABLE] ? Trouble::kUnreadable : Trouble::kMismatch;
}

// Adds to `sums`, if this is a reply's line of them.
bool take_sums(const std::string& line, ScrubProgress& sums) {
  if (!line.starts_with("blocks ")) return false;
  std::string word;
  ScrubProgress more;
  parse_words(line, word, more.checked, more.unchecked, more.unrecorded);
  sums.checked += more.checked;
  sums.unchecked += more.unchecked;
  sums.unrecorded += more.unrecorded;
  return true;
}

void send_sums(const Primitives& volume, const ScrubProgress& sums, uint64_t lost) {
  // A scrub takes hours, and its sums must not go to another volume of this name.
  volume.check_identity();
  volume.send(
      fmt::format("verified {} {} {} {}", sums.checked, sums.unchecked, sums.unrecorded, lost));
}

}  // namespace

struct Scrub::Step {
  Runs bad;
  ScrubProgress sums;  // `position` is where to go on
};

Scrub::Scrub(const Primitives& volume, const ScrubProgress& from)
    : volume_(volume),
      progress_(from),
      end_(parse_sizes(volume.send("sizes")).data_blocks),
      named_until_(from.position) {}

Scrub::Step Scrub::read(uint64_t first, uint64_t count) const {
  Step step;
  const std::string reply = volume_.send(fmt::format("scrub {} {}", first, count));
  step.sums.position = read_page(reply, [&](const std::string& line) {
    if (take_sums(line, step.sums)) return;
    std::string word;
    uint64_t block = 0;
    parse_words(line, block, word);
    step.bad[block + 1] = {block, trouble_of(word)};
  });
  if (step.sums.position <= first) reject_reply("the cursor does not advance");
  return step;
}

bool Scrub::step() {
  Step step;
  try {
    step = read(progress_.position, end_ - progress_.position);
  } catch (const SystemError& error) {
    if (error.code() != EBUSY) throw;
    return false;
  }
  progress_.position = std::min(step.sums.position, end_);
  progress_.checked += step.sums.checked;
  progress_.unchecked += step.sums.unchecked;
  progress_.bad += step.bad.size();
  progress_.unrecorded += step.sums.unrecorded;
  // The reply does not say which they are, so name_ranges() sorts them out.
  if (step.sums.unrecorded != 0) unrecorded_.merge(step.bad);
  return true;
}

// Of the blocks that are to be named now.
Scrub::Runs Scrub::read_record() const {
  Runs runs;
  uint64_t from = named_until_;
  do {
    const std::string reply = volume_.send(fmt::format("damage {}", from));
    const uint64_t next = read_page(reply, [&](const std::string& line) {
      uint64_t first = 0;
      uint64_t blocks = 0;
      std::string flaw;
      parse_words(line, first, blocks, flaw);
      const uint64_t end = std::min(first + blocks, progress_.position);
      if (first < end) runs[end] = {first, trouble_of(flaw)};
    });
    if (next != 0 && next <= from) reject_reply("the cursor does not advance");
    from = next;
  } while (from != 0 && from < progress_.position);
  return runs;
}

void Scrub::add_overlaps(const Runs& runs, const Extent& extent, std::vector<Range>& found) {
  const uint64_t first = dd_home_block(extent.physical.value_or(PhysicalBlock()).value());
  if (extent.is_packed()) {
    const auto at = runs.upper_bound(first);
    if (at == runs.end() || at->second.first > first) return;
    return found.push_back({extent.logical, extent.blocks, at->second.trouble});
  }
  const uint64_t end = first + extent.blocks;
  for (auto at = runs.upper_bound(first); at != runs.end() && at->second.first < end; ++at) {
    const uint64_t from = std::max(first, at->second.first);
    found.push_back(
        {extent.logical + (from - first), std::min(end, at->first) - from, at->second.trouble});
  }
}

uint64_t Scrub::walk_map(RangeList& ranges, bool with_lost, const Breather& breathe) {
  Runs record = read_record();
  // Those that the record lacks may have been overwritten or freed since they were found.
  Runs others;
  for (const auto& [end, run] : std::exchange(unrecorded_, {})) {
    if (const auto at = record.lower_bound(end); at != record.end() && at->second.first < end)
      continue;
    others.merge(read(run.first, 1).bad);
    breathe();
  }

  // The same goes for the record's, so a copy of it counts only if it is newer than the map's.
  bool is_fresh = false;
  const auto send = [&](const std::string& message) {
    is_fresh = false;
    return volume_.send(message);
  };
  uint64_t lost = 0;
  walk_extents(send, LogicalBlock(0), volume_.whole().end(), [&](const Extent& extent) {
    breathe();
    if (!extent.physical) {
      lost += extent.blocks;
      if (with_lost) ranges.add({extent.logical, extent.blocks, Trouble::kLost});
      return;
    }
    std::vector<Range> found;
    add_overlaps(record, extent, found);
    if (!found.empty() && !std::exchange(is_fresh, true)) {
      record = read_record();
      found.clear();
      add_overlaps(record, extent, found);
    }
    add_overlaps(others, extent, found);
    std::ranges::sort(found, {}, &Range::first);
    for (const Range& range : found) ranges.add(range);
  });
  named_until_ = progress_.position;
  return lost;
}

void Scrub::name_ranges(RangeList& ranges, const Breather& breathe) {
  walk_map(ranges, false, breathe);
}

void Scrub::finish(RangeList& ranges, const Breather& breathe) {
  const uint64_t lost = walk_map(ranges, true, breathe);
  send_sums(volume_, progress_, lost);
}

bool cannot_scrub_by_block(const Statistics& statistics) {
  return statistics.flag(DD_STAT_RECOUNT_PENDING) && statistics.mode() == dd_mode_names[DD_MODE_RO];
}

ScrubProgress verify_span(const Primitives& volume, Span span, const BadVisitor& visit,
                          const ScrubPace& pace) {
  ScrubProgress sums;
  const auto take_line = [&](const std::string& line) {
    if (take_sums(line, sums)) return;
    uint64_t logical = 0;
    uint64_t physical = 0;
    std::string flaw;
    parse_words(line, logical, physical, flaw);
    ++sums.bad;
    visit(LogicalBlock(logical), PhysicalBlock(physical), trouble_of(flaw));
  };
  for (uint64_t at = span.first.value(), end = span.end().value(); at < end;) {
    const uint64_t next =
        read_page(volume.send(fmt::format("verify {} {} sums", at, end - at)), take_line);
    if (std::exchange(at, next) >= next) reject_reply("the cursor does not advance");
    if (pace) pace(sums);
  }
  return sums;
}

ScrubProgress scrub_by_address(const Primitives& volume, RangeList& ranges, const ScrubPace& pace) {
  const auto add = [&](LogicalBlock logical, PhysicalBlock, Trouble trouble) {
    ranges.add({logical, 1, trouble});
  };
  const ScrubProgress sums = verify_span(volume, volume.whole(), add, pace);
  volume.for_each_extent(volume.whole(), [&](const Extent& extent) {
    if (!extent.physical) ranges.add({extent.logical, extent.blocks, Trouble::kLost});
  });
  send_sums(volume, sums, ranges.blocks(Trouble::kLost));
  return sums;
}

}  // namespace dedup::pass
