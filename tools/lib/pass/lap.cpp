// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/lap.hpp"

namespace dedup::pass {
namespace {

// The first copy of a content becomes its canonical. Sequential readers need that most, and then
// what is shared already should stay where it is.
enum Sweep : uint64_t { kSweepHot, kSweepUnchanged, kSweepChanged, kSweepCount };

constexpr uint64_t kMostParts = 1 << 20;
constexpr uint64_t kProgressSteps = 10000;
constexpr Seconds kSaveSeconds = 60;

}  // namespace

void LapRunner::begin(uint64_t parts) {
  regions_.for_each(end_, [&](uint64_t number, Region region) {
    if (!is_due(region, now_)) return;
    region.changed = kInLap;
    region.declined = region.resting = region.busy = 0;
    regions_.put(number, region);
  });
  lap_.first = lap_.sweep = lap_.next_region = 0;
  lap_.width = kFingerprintsEnd / std::min(parts, kMostParts) + 1;
  host_.renew_index();
}

uint64_t LapRunner::finish() {
  known_ = 0;
  regions_.for_each(end_, [&](uint64_t, const Region& region) { known_ += region.known; });
  uint64_t parts = 0;
  while (lap_.is_under_way()) {
    if (run_part()) {
      lap_.first += lap_.width;
      ++parts;
    } else if (lap_.width > kFingerprintsEnd / kMostParts) {
      lap_.width = lap_.width / 2 + 1;
    } else {
      throw Error(volume_.name() +
                  ": Its index has too little room: raise index_space in dedupd.conf, or make room "
                  "in dedupd's folder");
    }
    lap_.sweep = lap_.next_region = 0;
    if (lap_.first >= kFingerprintsEnd) lap_ = {lap_.load_percent, now_.now};
    host_.renew_index();
  }
  return parts;
}

// Returns false if the part does not fit after all.
bool LapRunner::run_part() {
  bool fits = !host_.is_index_full();
  for (passed_ = 0; fits && lap_.sweep < kSweepCount; ++lap_.sweep, lap_.next_region = 0) {
    regions_.for_each(lap_.next_region, end_, [&](uint64_t number, const Region& listed) {
      if (!fits || !is_in_sweep(listed)) return;
      lap_.next_region = number;
      host_.before_look(progress(), kProgressSteps);
      look_at(number);
      lap_.next_region = number + 1;
      fits = !host_.is_index_full();
      if (now_.now - saved_at_ < kSaveSeconds) return;
      saved_at_ = now_.now;
      host_.checkpoint();
    });
  }
  return fits;
}

// Ranks change meanwhile, so the later sweeps take in the hot regions again.
bool LapRunner::is_in_sweep(const Region& region) const {
  if (region.known == 0) return false;
  if (lap_.sweep != kSweepHot) return (region.changed != 0) == (lap_.sweep == kSweepChanged);
  return rank_of(region, now_.thresholds, now_.now) == Rank::kHotSequential;
}

void LapRunner::look_at(uint64_t number) {
  const Region before = regions_.get(number);
  Region region = before;
  if (sharing_for(region, now_) == Sharing::kNothing) {
    region.changed = 1;
  } else {
    Region found = region;
    Look look = share_part(volume_, host_.index(), lap_, number, found, now_);
    for (int retry = 0; retry < kBusyRetries && found.busy != 0; ++retry) {
      look.shared += share_part(volume_, host_.index(), lap_, number, found, now_).shared;
    }
    if (look.shared != 0) {
      region.tidy = 0;
      region.refund(look.shared);
      region.exchange = Exchange::kDue;
      region.forget_packing();
    }
    if (lap_.sweep == kSweepHot) {
      look.examined = 0;
    } else {
      add_backlog(region, found);
    }
    host_.after_look(look);
  }
  if (lap_.sweep != kSweepHot) ++passed_;
  if (region != before) regions_.put(number, region);
}

void LapRunner::add_backlog(Region& region, const Region& found) const {
  // A region outside the lap has its sums from an earlier one.
  const auto add = [&](uint16_t& sum, uint16_t blocks) {
    sum = region.changed == kInLap ? std::min<uint16_t>(sum + blocks, kRegionBlocks)
                                   : std::max(sum, blocks);
  };
  add(region.declined, found.declined);
  add(region.busy, found.busy);
  if (region.changed == kInLap && lap_.first + lap_.width >= kFingerprintsEnd) {
    region.end_look(now_.now);
  }
}

uint64_t LapRunner::progress() const {
  const uint64_t width = std::min(lap_.width, kFingerprintsEnd - lap_.first);
  const uint64_t within = width / (known_ + 1) * std::min(passed_, known_);
  return (lap_.first + within) / (kFingerprintsEnd / kProgressSteps);
}

}  // namespace dedup::pass
