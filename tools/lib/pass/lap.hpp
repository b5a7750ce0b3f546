// SPDX-License-Identifier: GPL-2.0-or-later
// Work in parts, for a volume whose index does not fit its room. A lap takes one part of the keyed
// fingerprints after another, each with an empty index, through all regions.
//
// Why laps are exact: equal blocks are in the same part, so each part is exact as a whole pass is.
// A region that is due at the lap's start stays marked until its last part is done. One that a part
// has to leave out counts as changed, and brings about another lap.
#pragma once

#include "pass/sharer.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

// What a lap needs of the pass that runs it.
class LapHost {
 public:
  virtual ~LapHost() = default;

  virtual Index& index() = 0;
  // Each of these stores the Lap, durably. The second also empties the index.
  virtual void checkpoint() = 0;
  virtual void renew_index() = 0;
  virtual bool is_index_full() = 0;
  // Called before each look. It may change the circumstances, or throw Interrupted.
  virtual void before_look(uint64_t done, uint64_t total) = 0;
  virtual void after_look(const Look& look) = 0;
};

class LapRunner {
 public:
  LapRunner(LapHost& host, const Primitives& volume, RegionTable& regions, Lap& lap,
            const Circumstances& circumstances)
      : host_(host), volume_(volume), regions_(regions), lap_(lap), now_(circumstances) {}

  void begin(uint64_t parts);
  // Goes on to the lap's end, and returns how many parts that took.
  uint64_t finish();

 private:
  bool run_part();
  bool is_in_sweep(const Region& region) const;
  void look_at(uint64_t number);
  void add_backlog(Region& region, const Region& found) const;
  uint64_t progress() const;

  LapHost& host_;
  const Primitives& volume_;
  RegionTable& regions_;
  Lap& lap_;
  const Circumstances& now_;
  uint64_t end_ = volume_.regions();
  uint64_t known_ = 0;
  uint64_t passed_ = 0;  // of the known regions, in this part
  Seconds saved_at_ = now_.now;
};

}  // namespace dedup::pass
