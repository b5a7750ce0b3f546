// SPDX-License-Identifier: GPL-2.0-or-later
// What defragmentation decides. Nothing here does I/O.
#pragma once

#include <array>
#include <span>
#include <vector>

#include "moves/span.hpp"

namespace dedup::pass {

// Mapped blocks that one request reads: they lie in sequence, whatever holes the span has.
struct Piece {
  Span span;
  PhysicalBlock physical;
  uint64_t blocks = 0;
  uint64_t shared = 0;  // of those, whose copies take new space
  bool packed = false;  // it stays, since a move would unpack it
};

// Of the extents of one step, in order.
std::vector<Piece> pieces_of(std::span<const Extent> extents);

// Neighbouring pieces, which a move makes one.
struct Stretch {
  std::span<const Piece> pieces;
  uint64_t blocks = 0;
  uint64_t shared = 0;

  Span span() const {
    return {pieces.front().span.first, pieces.back().span.end() - pieces.front().span.first};
  }
};

// A shared run is worth its seeks, so only what is shorter is ever copied.
inline constexpr uint64_t kMostUnshared = 63;

// A piece with more than `most_shared` such blocks stays where it is, and so divides the rest.
std::vector<Stretch> stretches_of(std::span<const Piece> pieces, uint64_t most_shared,
                                  uint64_t most_blocks = DD_STEP_BLOCKS);

// Each piece costs a seek, so the budget goes to those with the fewest shared blocks.
class Prices {
 public:
  void add(const Stretch& stretch);
  // The `most_shared` at which the budget runs out.
  uint64_t limit_within(uint64_t budget) const;

 private:
  std::array<uint64_t, kMostUnshared + 1> shared_by_length_{};
};

// Whether to move a piece with `around` free blocks beside it into a free run of `hole` blocks. The
// run that it leaves is then longer than the one that it takes, so this cannot go on for ever.
bool is_worth_clearing(uint64_t blocks, uint64_t around, uint64_t hole);

struct Space {
  uint64_t used = 0;
  uint64_t total = 0;
  uint64_t low_water_percent = 0;
  uint64_t supply = 0;  // the free blocks that a cluster's member is kept at, however large it is

  // Whether a step can be held twice until the next commit, without space becoming low.
  bool allows_moving() const;
  // Whether a region can be unpacked well clear of low space, which would pack it again.
  bool allows_unpacking() const;
  // What may still be unshared, within the budget and well clear of low space.
  uint64_t allowance(uint64_t spent, uint64_t budget_percent) const;
};

}  // namespace dedup::pass
