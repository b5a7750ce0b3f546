// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/pass.hpp"

#include "pass/sharer.hpp"

namespace dedup::pass {
namespace {

// How stale the heat, the settings and the progress that `stats` shows may be.
constexpr Seconds kRefreshSeconds = 2;
constexpr int kBusyRetries = 3;

class Pass {
 public:
  Pass(Primitives volume, const std::filesystem::path& directory, const IndexMemory& memory,
       const Config& config, Mode mode, Supervisor& supervisor)
      : volume_(std::move(volume)),
        directory_(directory),
        memory_(memory),
        config_(config),
        mode_(mode),
        supervisor_(supervisor),
        regions_(directory, true),
        summary_(load_summary(directory)) {}

  PassReport run() {
    if (mode_ != Mode::kRoutine) volume_.commit();
    report_.used_before = volume_.statistics().number(DD_STAT_DATA_USED);
    try {
      work_or_rebuild();
      if (mode_ != Mode::kRoutine || report_.shared_blocks + report_.moved_blocks != 0) {
        volume_.commit();
      }
    } catch (const Interrupted&) {
      finish();
      throw;
    }
    summary_.last_pass_at = supervisor_.now();
    summary_.last_pass_shared = report_.shared_blocks;
    finish();
    report_.used_after = volume_.statistics().number(DD_STAT_DATA_USED);
    report_.left = summary_.backlog;
    return report_;
  }

 private:
  uint64_t end() const { return (volume_.whole().blocks + kRegionBlocks - 1) / kRegionBlocks; }

  void work_or_rebuild() {
    try {
      share();
      defragment();
    } catch (const IndexDamaged& error) {
      supervisor_.note(volume_.name() + ": Rebuilding the index: " + error.what());
      erase_index();
      share();
      defragment();
    }
  }

  void share() {
    refresh();
    count();
    if (stamps_.listing < summary_.listing || known_ < stamps_.known_regions) {
      forget_moment();
    }
    survey();
    if (due_ == 0 && mode_ == Mode::kRoutine) return;
    open_index();
    checkpoint();
    const uint64_t total = due_;
    // The first copy of a content becomes its canonical, and sequential readers need that most.
    sweep(total, [&](const Region& region) {
      return rank_of(region, now_.thresholds, now_.now) == Rank::kHotSequential;
    });
    sweep(total, [](const Region&) { return true; });
    for (int retry = 0; retry < kBusyRetries && met_busy_; ++retry) {
      met_busy_ = false;
      sweep(total, [](const Region& region) { return region.busy != 0; });
    }
  }

  void refresh() {
    now_.now = supervisor_.now();
    now_.thresholds = volume_.thresholds();
    now_.avoid_hotspots = config_.hotspot_avoidance;
    const Statistics statistics = volume_.statistics();
    volume_.learn_size(statistics);
    const bool low_space = statistics.flag(DD_STAT_LOW_SPACE);
    now_.everything = mode_ == Mode::kAll || low_space;
    report_.low_space |= low_space;
    collect_heat(volume_, regions_, now_.now);
  }

  void step(Activity activity, uint64_t done, uint64_t total) {
    supervisor_.step(activity, done, total);
    if (supervisor_.now() - now_.now < kRefreshSeconds && summary_.activity == activity) return;
    refresh();
    summary_.activity = activity;
    summary_.progress_percent = std::min(done, total) * 100 / std::max<uint64_t>(total, 1);
    save_summary(directory_, summary_);
  }

  void count() {
    summary_.backlog = {};
    known_ = due_ = untidy_ = spent_ = 0;
    regions_.for_each(end(), [&](uint64_t, const Region& region) {
      summary_.backlog.add(region, now_);
      known_ += region.known;
      due_ += is_due(region, now_) ? 1 : 0;
      untidy_ += wants_defragmenting(region, now_) ? 1 : 0;
      spent_ += region.moved_cost;
    });
  }

  // Turns what changed into backlog.
  void survey() {
    // Taken first, so that what changes during the listing is listed again next time.
    const Moment moment = volume_.moment();
    // The listing must cover all that existed at the moment, or the rest would never be listed.
    volume_.learn_size(volume_.statistics());
    bool any = false;
    volume_.for_each_change(summary_.moment, [&](Span span) {
      supervisor_.step(Activity::kIdle, 0, 0);
      for (uint64_t number = span.first.value() / kRegionBlocks;
           number * kRegionBlocks < span.end().value(); ++number) {
        Region region = regions_.get(number);
        region.known = region.changed = 1;
        regions_.put(number, region);
        any = true;
      }
    });
    volume_.check_identity();
    // A write between the last drain and the listing must not pass for an old one.
    refresh();
    count();
    if (any) {
      stamps_.listing = stamp_after(stamps_.listing);
      stamps_.known_regions = known_;
      regions_.set_stamps(stamps_);
    }
    summary_.moment = moment;
    summary_.listing = stamps_.listing;
  }

  void forget_moment() {
    summary_.moment = {};
    summary_.listing = 0;
    save_summary(directory_, summary_);
    regions_.set_stamps(stamps_ = {});
  }

  void erase_index() {
    index_.reset();
    forget_moment();
    Index::erase(directory_);
  }

  void open_index() {
    const FingerprintKey key = FingerprintKey::of(volume_);
    index_.emplace(directory_, memory_, key);
    if (is_index_bloated(index_->estimated_entries(), report_.used_before, known_)) {
      erase_index();
      index_.emplace(directory_, memory_, key);
    } else if (index_->checkpoint() < stamps_.checkpoint) {
      supervisor_.note(volume_.name() + ": The index is missing or out of date: rebuilding it");
      forget_moment();
    } else {
      return;
    }
    survey();
  }

  void checkpoint() {
    if (index_) {
      stamps_.checkpoint = stamp_after(index_->checkpoint());
      index_->set_checkpoint(stamps_.checkpoint);
      regions_.set_stamps(stamps_);
    }
    save_summary(directory_, summary_);
  }

  void finish() {
    count();
    summary_.activity = Activity::kIdle;
    checkpoint();
  }

  void sweep(uint64_t total, const std::function<bool(const Region&)>& is_chosen) {
    regions_.for_each(end(), [&](uint64_t number, const Region& listed) {
      if (!is_due(listed, now_) || !is_chosen(listed)) return;
      step(Activity::kSharing, looks_, total);
      // The step may have found it written.
      Region region = regions_.get(number);
      if (!is_due(region, now_) || !index_) return;
      if (region.changed != 0 && summary_.backlog.due_regions != 0) --summary_.backlog.due_regions;
      const Look look = share_region(volume_, *index_, number, region, now_);
      regions_.put(number, region);
      ++looks_;
      met_busy_ |= region.busy != 0;
      report_.examined_blocks += look.examined;
      report_.shared_blocks += look.shared;
    });
  }

  void defragment() {
    if (mode_ == Mode::kAll || config_.defragment_percent == 0) return;
    if (looks_ != 0) count();
    if (untidy_ == 0 || !supervisor_.is_idle()) return;
    if (!index_) open_index();
    // What sharing has freed counts only after this.
    if (report_.shared_blocks != 0) volume_.commit();
    uint64_t done = 0;
    regions_.for_each(end(), [&](uint64_t number, const Region& listed) {
      if (report_.no_room_to_move || !wants_defragmenting(listed, now_)) return;
      if (!supervisor_.is_idle()) return;
      step(Activity::kDefragmenting, done++, untidy_);
      Region region = regions_.get(number);
      if (wants_defragmenting(region, now_)) defragment_region(number, region);
    });
  }

  void defragment_region(uint64_t number, Region& region) {
    const Span whole = volume_.region(number);
    for (LogicalBlock at = whole.first; at < whole.end(); at = at + DD_STEP_BLOCKS) {
      const Span span{at, std::min<uint64_t>(DD_STEP_BLOCKS, whole.end() - at)};
      std::vector<Extent> extents;
      volume_.for_each_extent(span, [&](const Extent& extent) { extents.push_back(extent); });
      if (is_fragmented(extents) && !move(number, region, span, extents)) {
        report_.no_room_to_move = true;
        return;
      }
    }
    region.tidy = 1;
    regions_.put(number, region);
  }

  bool move(uint64_t number, Region& region, Span span, const std::vector<Extent>& extents) {
    uint64_t blocks = 0;
    uint64_t cost = 0;
    for (const Extent& extent : extents) {
      blocks += extent.blocks;
      cost += extent.references != 1 ? extent.blocks : 0;
    }
    const Statistics statistics = volume_.statistics();
    const Space space{statistics.number(DD_STAT_DATA_USED), statistics.number(DD_STAT_DATA_TOTAL),
                      volume_.setting(DD_SET_LOW_WATER_PERCENT),
                      volume_.is_member() ? volume_.setting(DD_SET_CLUSTER_FREE) / kBlockSize : 0};
    if (!may_move(space, spent_, cost, config_.defragment_percent)) return false;
    const std::vector<Mapping> mappings =
        index_ ? index_->key().list(volume_, span) : std::vector<Mapping>();
    // Noted first: after a kill, a move that nobody remembers would be undone.
    const Region before = region;
    region.moved_at = now_.now;
    region.moved_cost = std::min(region.moved_cost + cost, kRegionBlocks);
    regions_.put(number, region);
    const Move outcome = volume_.move(span);
    if (outcome != Move::kDone) {
      regions_.put(number, region = before);
      if (outcome == Move::kNoRoom) return false;
      supervisor_.note(volume_.name() +
                       ": Some data is damaged and stays where it is: run dedupctl verify");
      return true;
    }
    if (index_) forget_moved(*index_, mappings);
    spent_ += cost;
    report_.moved_blocks += blocks;
    return true;
  }

  Primitives volume_;
  const std::filesystem::path& directory_;
  const IndexMemory& memory_;
  const Config& config_;
  const Mode mode_;
  Supervisor& supervisor_;
  RegionTable regions_;
  Stamps stamps_ = regions_.stamps();
  Summary summary_;
  std::optional<Index> index_;
  Circumstances now_;
  PassReport report_;
  uint64_t looks_ = 0;
  bool met_busy_ = false;
  // From count(): three numbers of regions, and the blocks that defragmentation has cost.
  uint64_t known_ = 0;
  uint64_t due_ = 0;
  uint64_t untidy_ = 0;
  uint64_t spent_ = 0;
};

}  // namespace

PassReport run_pass(const Primitives& volume, const std::filesystem::path& directory,
                    const IndexMemory& memory, const Config& config, Mode mode,
                    Supervisor& supervisor) {
  return Pass(volume, directory, memory, config, mode, supervisor).run();
}

void collect_heat(const Primitives& volume, RegionTable& regions, Seconds now) {
  volume.drain_heat([&](const Heat& heat) {
    if (volume.region(heat.region).blocks == 0) return;
    Region region = regions.get(heat.region);
    add_heat(region, heat, now);
    regions.put(heat.region, region);
  });
}

}  // namespace dedup::pass
