// SPDX-License-Identifier: GPL-2.0-or-later
// Finds places for moves, makes them, and keeps track of the space that they take and free.
#pragma once

#include <functional>

#include "moves/free_runs.hpp"
#include "moves/pieces.hpp"

namespace dedup::pass {

// What defragmentation needs of the pass that runs it.
class MoveHost {
 public:
  virtual ~MoveHost() = default;

  // Called between steps. It may sleep, change the circumstances, or throw.
  virtual void breathe() = 0;
  // Moves the span's blocks, and has the index follow.
  virtual Move move(Span span, PhysicalBlock to) = 0;
  virtual void commit() = 0;
  // Some of the free runs from that block on. Returns where to go on: the same block at the end.
  virtual PhysicalBlock list_free(PhysicalBlock from,
                                  const std::function<void(PhysicalSpan)>& visit) = 0;
  virtual Space space() = 0;
};

class Mover {
 public:
  explicit Mover(MoveHost& host) : host_(host) {}

  // It lists the groups only as far as it must, beginning with that of the first stretch.
  std::optional<PhysicalBlock> find_room(const Stretch& stretch);
  Move move(const Stretch& stretch, PhysicalBlock to);
  // Commits, which frees what the moves have left.
  void settle();
  // Forgets the free runs. Returns false, and does not, if they would be found the same again.
  bool look_again();

  const FreeRuns& free_runs() const { return free_; }
  uint64_t moved_blocks() const { return moved_blocks_; }
  bool has_given_up() const { return has_given_up_; }

 private:
  bool list_more();

  MoveHost& host_;
  FreeRuns free_;
  // The groups have been listed from the origin to `above_`, and from the first to `below_`.
  std::optional<PhysicalBlock> origin_;
  PhysicalBlock above_;
  PhysicalBlock below_;
  bool is_dated_ = false;
  PhysicalBlock last_end_;
  std::vector<PhysicalSpan> left_behind_;
  unsigned unsettled_moves_ = 0;
  unsigned refusals_ = 0;  // in a row
  bool has_given_up_ = false;
  uint64_t moved_blocks_ = 0;
};

}  // namespace dedup::pass
