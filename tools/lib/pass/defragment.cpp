// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/defragment.hpp"

#include <algorithm>
#include <utility>

namespace dedup::pass {
namespace {

static_assert(kMostUnshared == kRunBlocks - 1);

// 8 GiB. Only so much is surveyed before something moves, so short idle times are of use too.
constexpr size_t kRegionsInBatch = 4096;
constexpr unsigned kMostRounds = 200;

}  // namespace

Defragmenter::Defragmenter(MoveHost& host, const Primitives& volume, RegionTable& regions,
                           const Circumstances& circumstances, uint64_t budget_percent,
                           uint64_t spent, bool insists)
    : host_(host),
      volume_(volume),
      regions_(regions),
      now_(circumstances),
      budget_percent_(budget_percent),
      spent_(spent),
      insists_(insists) {}

void Defragmenter::run(uint64_t regions) {
  for (uint64_t next = 0; next < end_;) tidy_up(survey(next, regions));
}

void Defragmenter::for_each_step(uint64_t number,
                                 const std::function<void(std::span<const Piece>)>& visit) {
  const Span whole = volume_.region(number);
  for (LogicalBlock at = whole.first; at < whole.end(); at = at + DD_STEP_BLOCKS) {
    host_.breathe();
    std::vector<Extent> extents;
    volume_.for_each_extent({at, std::min<uint64_t>(DD_STEP_BLOCKS, whole.end() - at)},
                            [&](const Extent& extent) { extents.push_back(extent); });
    visit(pieces_of(extents));
  }
}

// Returns the next regions that are scattered, and fixes what they may unshare.
std::vector<uint64_t> Defragmenter::survey(uint64_t& next, uint64_t regions) {
  const auto is_wanted = [&](uint64_t, const Region& region) {
    return wants_defragmenting(region, now_, insists_);
  };
  const uint64_t ahead = regions - std::min(regions, finished_);
  std::vector<uint64_t> batch;
  Prices prices;
  uint64_t seen = 0;
  for (; batch.size() < kRegionsInBatch && (next = regions_.find(next, end_, is_wanted)) < end_;
       ++next, ++seen) {
    bool is_tidy = true;
    for_each_step(next, [&](std::span<const Piece> pieces) {
      for (const Stretch& stretch : stretches_of(pieces, ceiling_)) {
        prices.add(stretch);
        is_tidy = false;
      }
    });
    if (is_tidy) {
      finish(next, true);
    } else {
      batch.push_back(next);
    }
  }
  // The regions to come get their share of the budget.
  if (!batch.empty()) {
    most_shared_ =
        std::min(ceiling_, prices.limit_within(allowance() / (std::max(ahead, seen) / seen)));
  }
  return batch;
}

void Defragmenter::tidy_up(std::vector<uint64_t> batch) {
  for (unsigned round = 0; round < kMostRounds && !mover_.has_given_up(); ++round) {
    const uint64_t before = moved_blocks();
    const Want want = join_all(batch, false);
    if (batch.empty()) return;
    mover_.settle();
    if (4 * (moved_blocks() - before) < want.blocks) clear(want);
    if (moved_blocks() == before && !mover_.look_again()) break;
  }
  join_all(batch, true);
  for (const uint64_t number : batch) finish(number, false);
}

// Takes the regions that are done out of the batch. `in_part` makes do with shorter runs.
Defragmenter::Want Defragmenter::join_all(std::vector<uint64_t>& batch, bool in_part) {
  Want want;
  std::erase_if(batch, [&](uint64_t number) {
    return !mover_.has_given_up() && join_region(number, in_part, want);
  });
  return want;
}

// Returns false if another round may do more.
bool Defragmenter::join_region(uint64_t number, bool in_part, Want& want) {
  bool is_done = true;
  bool is_tidy = !in_part;
  for_each_step(number, [&](std::span<const Piece> pieces) {
    const Region region = regions_.get(number);
    if (!wants_defragmenting(region, now_, insists_) || damaged_.contains(number)) {
      is_tidy = false;
      return;
    }
    const uint64_t room = in_part ? mover_.free_runs().longest() : DD_STEP_BLOCKS;
    uint64_t limit = may_unshare(region, now_.now) ? most_shared_ : 0;
    uint64_t cost = 0;
    for (const Stretch& stretch : stretches_of(pieces, limit, room)) cost += stretch.shared;
    if (cost != 0 && cost > allowance()) limit = 0;
    is_tidy &= pieces.size() < 2 || std::ranges::none_of(pieces, [&](const Piece& piece) {
                 return piece.shared > limit && piece.shared <= ceiling_;
               });
    for (const Stretch& stretch : stretches_of(pieces, limit, room)) {
      is_done &= join(number, stretch, want);
    }
  });
  if (is_done) finish(number, is_tidy);
  return is_done;
}

bool Defragmenter::join(uint64_t number, const Stretch& stretch, Want& want) {
  const std::optional<PhysicalBlock> to = mover_.find_room(stretch);
  if (!to) {
    want = {want.blocks + stretch.blocks, std::max(want.longest, stretch.blocks)};
    return false;
  }
  // Noted first: after a kill, copies that nobody remembers would be shared again.
  const Region before = regions_.get(number);
  Region region = before;
  region.charge(stretch.shared, now_.now);
  if (region != before) regions_.put(number, region);
  const Move outcome = mover_.move(stretch, *to);
  if (outcome == Move::kDone) {
    spent_ += stretch.shared;
    return true;
  }
  regions_.put(number, before);
  if (outcome == Move::kBadData) damaged_.insert(number);
  return false;
}

// Goes on through all regions from where it last stopped, until it has made the wanted runs.
void Defragmenter::clear(const Want& want) {
  const auto is_settled = [&](uint64_t number, const Region& region) {
    return rank_of(region, now_.thresholds, now_.now) != Rank::kUnsettled &&
           !damaged_.contains(number);
  };
  const uint64_t before = moved_blocks();
  const uint64_t start = next_to_clear_;
  uint64_t made = 0;
  const auto clear_between = [&](uint64_t next, uint64_t end) {
    while (made < want.blocks && moved_blocks() - before < 4 * want.blocks &&
           !mover_.has_given_up() && (next = regions_.find(next, end, is_settled)) < end) {
      for_each_step(next, [&](std::span<const Piece> pieces) {
        for (const Piece& piece : pieces) made += clear_piece(next, piece, want.longest);
      });
      next_to_clear_ = ++next;
    }
  };
  if (has_cleared_in_vain_) return;
  clear_between(start, end_);
  clear_between(0, start);
  mover_.settle();
  // A walk through all of a large volume for each batch would take too long.
  has_cleared_in_vain_ = moved_blocks() == before && end_ > kRegionsInBatch;
}

// Returns the length of the free run that this makes, if it is `longest` or more.
uint64_t Defragmenter::clear_piece(uint64_t number, const Piece& piece, uint64_t longest) {
  const FreeRuns& free = mover_.free_runs();
  const PhysicalSpan place{piece.physical, piece.blocks};
  const uint64_t below = free.ending_at(place.first);
  const uint64_t above = free.starting_at(place.end());
  if (piece.packed || piece.shared != 0 || std::max(below, above) >= longest) return 0;
  const std::optional<PhysicalSpan> hole = free.best_fit(piece.blocks, place);
  if (!hole || !is_worth_clearing(piece.blocks, below + above, hole->blocks)) return 0;
  const Move outcome = mover_.move({{&piece, 1}, piece.blocks}, hole->first);
  if (outcome == Move::kBadData) damaged_.insert(number);
  const uint64_t made = outcome == Move::kDone ? below + piece.blocks + above : 0;
  return made >= longest ? made : 0;
}

void Defragmenter::finish(uint64_t number, bool is_tidy) {
  Region region = regions_.get(number);
  ++finished_;
  if (!wants_defragmenting(region, now_, insists_)) return;
  region.tidy = is_tidy ? kTidy : put_off_on(now_.now);
  regions_.put(number, region);
  fell_short_ |= !is_tidy && !damaged_.contains(number);
}

}  // namespace dedup::pass
