// SPDX-License-Identifier: GPL-2.0-or-later
#include "moves/pieces.hpp"

#include <algorithm>

namespace dedup::pass {
namespace {

uint64_t left_of(uint64_t whole, uint64_t part) { return whole - std::min(whole, part); }

// The free blocks beyond that share of the space, and beyond a step.
uint64_t free_above(const Space& space, uint64_t percent) {
  const uint64_t kept = space.supply != 0 ? space.supply * 3 / 4 : space.total * percent / 100;
  return left_of(space.total, space.used + DD_STEP_BLOCKS + kept);
}

}  // namespace

std::vector<Piece> pieces_of(std::span<const Extent> extents) {
  std::vector<Piece> pieces;
  for (const Extent& extent : extents) {
    if (!extent.physical) continue;
    if (pieces.empty() || pieces.back().physical + pieces.back().blocks != *extent.physical) {
      pieces.push_back(
          {.span = {extent.logical}, .physical = *extent.physical, .packed = extent.is_packed()});
    }
    Piece& piece = pieces.back();
    piece.span.blocks = extent.logical + extent.blocks - piece.span.first;
    piece.blocks += extent.blocks;
    piece.shared += extent.references != 1 && !piece.packed ? extent.blocks : 0;
  }
  return pieces;
}

std::vector<Stretch> stretches_of(std::span<const Piece> pieces, uint64_t most_shared,
                                  uint64_t most_blocks) {
  std::vector<Stretch> stretches;
  while (!pieces.empty()) {
    Stretch stretch;
    for (const Piece& piece : pieces) {
      if (piece.packed || piece.shared > most_shared || stretch.blocks + piece.blocks > most_blocks)
        break;
      stretch = {pieces.first(stretch.pieces.size() + 1), stretch.blocks + piece.blocks,
                 stretch.shared + piece.shared};
    }
    if (stretch.pieces.size() > 1) stretches.push_back(stretch);
    pieces = pieces.subspan(std::max<size_t>(stretch.pieces.size(), 1));
  }
  return stretches;
}

// Of two sharers that move, only the first needs new space.
void Prices::add(const Stretch& stretch) {
  for (const Piece& piece : stretch.pieces) {
    shared_by_length_.at(piece.shared) += (piece.shared + 1) / 2;
  }
}

uint64_t Prices::limit_within(uint64_t budget) const {
  uint64_t limit = 0;
  for (uint64_t sum = 0; sum < budget && limit < kMostUnshared;) sum += shared_by_length_[++limit];
  return limit;
}

bool is_worth_clearing(uint64_t blocks, uint64_t around, uint64_t hole) {
  return blocks <= 4 * around && hole >= blocks && 2 * (hole - blocks) <= around;
}

// The module's low water also counts the map's pages, which the extra percent is for.
bool Space::allows_moving() const { return free_above(*this, low_water_percent + 1) != 0; }

bool Space::allows_unpacking() const {
  return free_above(*this, 2 * low_water_percent) >= DD_REGION_BLOCKS;
}

// Low space makes the pass share everything, which would undo the moves.
uint64_t Space::allowance(uint64_t spent, uint64_t budget_percent) const {
  return std::min(left_of(total * budget_percent / 100, spent),
                  free_above(*this, 2 * low_water_percent));
}

}  // namespace dedup::pass
