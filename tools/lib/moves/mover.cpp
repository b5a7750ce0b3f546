// SPDX-License-Identifier: GPL-2.0-or-later
#include "moves/mover.hpp"

#include <utility>

namespace dedup::pass {
namespace {

constexpr unsigned kMovesInCommit = 32;
// A refusal costs the reading of the data, and a writer may keep taking the same space.
constexpr unsigned kMostRefusals = 16;

}  // namespace

std::optional<PhysicalBlock> Mover::find_room(const Stretch& stretch) {
  // That spares a sequential reader the seek between two steps.
  if (free_.starting_at(last_end_) >= stretch.blocks) return last_end_;
  if (!origin_) {
    const uint64_t block = stretch.pieces.front().physical.value();
    origin_ = above_ = PhysicalBlock(block - block % DD_GROUP_BLOCKS);
    below_ = {};
  }
  while (free_.longest() < stretch.blocks && list_more()) host_.breathe();
  const std::optional<PhysicalSpan> run = free_.best_fit(stretch.blocks);
  return run ? std::optional(run->first) : std::nullopt;
}

// The end is asked for again, since it moves on as the volume takes up more of its device.
bool Mover::list_more() {
  const auto list = [&](PhysicalBlock& cursor) {
    const PhysicalBlock next = host_.list_free(cursor, [&](PhysicalSpan run) { free_.add(run); });
    return std::exchange(cursor, next) != next;
  };
  return list(above_) || (below_ < origin_ && list(below_));
}

Move Mover::move(const Stretch& stretch, PhysicalBlock to) {
  if (!has_given_up_ && !host_.space().allows_moving()) {
    settle();
    has_given_up_ = !host_.space().allows_moving();
    // The commit may have joined the run with one before it.
    if (free_.starting_at(to) == 0)
      to = free_.best_fit(stretch.blocks).value_or(PhysicalSpan{to}).first;
  }
  if (has_given_up_) return Move::kNoRoom;
  const Move outcome = host_.move(stretch.span(), to);
  is_dated_ |= outcome != Move::kBadData;
  if (outcome == Move::kNoRoom) {
    free_.drop(to);
    has_given_up_ = ++refusals_ == kMostRefusals;
  }
  if (outcome != Move::kDone) return outcome;
  refusals_ = 0;
  free_.take({to, stretch.blocks});
  last_end_ = to + stretch.blocks;
  moved_blocks_ += stretch.blocks;
  for (const Piece& piece : stretch.pieces) {
    if (piece.shared == 0) left_behind_.push_back({piece.physical, piece.blocks});
  }
  if (++unsettled_moves_ == kMovesInCommit) settle();
  return outcome;
}

void Mover::settle() {
  if (std::exchange(unsettled_moves_, 0) == 0) return;
  host_.commit();
  for (const PhysicalSpan& run : std::exchange(left_behind_, {})) free_.add(run);
}

bool Mover::look_again() {
  if (!std::exchange(is_dated_, false)) return false;
  settle();
  free_ = {};
  origin_.reset();
  return true;
}

}  // namespace dedup::pass
