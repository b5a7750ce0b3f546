// SPDX-License-Identifier: GPL-2.0-or-later
// Joins the pieces of data that is read in sequence, a step at a time, each into one free run.
//
// On an old volume the free space is as scattered as the data, and has no such runs. So it works in
// rounds: what joining frees grows together with its neighbours, and when that is not enough,
// pieces that lie between free runs are cleared away into holes that just hold them.
#pragma once

#include "moves/mover.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

class Defragmenter {
 public:
  // `spent` is what earlier passes have unshared. A person who `insists` does not wait for
  // tomorrow.
  Defragmenter(MoveHost& host, const Primitives& volume, RegionTable& regions,
               const Circumstances& circumstances, uint64_t budget_percent, uint64_t spent,
               bool insists);

  // Of so many regions that may need it. What the host throws ends it, and loses no work.
  void run(uint64_t regions);

  uint64_t finished_regions() const { return finished_; }
  uint64_t moved_blocks() const { return mover_.moved_blocks(); }
  // Whether the budget or the free space has left something scattered.
  bool fell_short() const { return fell_short_; }

 private:
  // The stretches that a round found no room for.
  struct Want {
    uint64_t blocks = 0;
    uint64_t longest = 0;
  };

  void for_each_step(uint64_t number, const std::function<void(std::span<const Piece>)>& visit);
  std::vector<uint64_t> survey(uint64_t& next, uint64_t regions);
  void tidy_up(std::vector<uint64_t> batch);
  Want join_all(std::vector<uint64_t>& batch, bool in_part);
  bool join_region(uint64_t number, bool in_part, Want& want);
  bool join(uint64_t number, const Stretch& stretch, Want& want);
  void clear(const Want& want);
  uint64_t clear_piece(uint64_t number, const Piece& piece, uint64_t longest);
  void finish(uint64_t number, bool is_tidy);
  uint64_t allowance() const { return host_.space().allowance(spent_, budget_percent_); }

  MoveHost& host_;
  const Primitives& volume_;
  RegionTable& regions_;
  const Circumstances& now_;
  const uint64_t budget_percent_;
  uint64_t spent_;
  const bool insists_;
  const uint64_t end_ = volume_.regions();
  // In a pool, a snapshot may be what shares a block, so nothing is unshared.
  const uint64_t ceiling_ = volume_.is_pool() ? 0 : kMostUnshared;
  Mover mover_{host_};
  uint64_t most_shared_ = 0;
  uint64_t next_to_clear_ = 0;
  bool has_cleared_in_vain_ = false;
  std::set<uint64_t> damaged_;
  uint64_t finished_ = 0;
  bool fell_short_ = false;
};

}  // namespace dedup::pass
