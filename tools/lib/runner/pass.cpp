// SPDX-License-Identifier: GPL-2.0-or-later
#include "runner/pass.hpp"

#include <fmt/format.h>

#include "base/text.hpp"
#include "pack/packer.hpp"
#include "pack/sample.hpp"
#include "pass/defragment.hpp"
#include "pass/lap.hpp"

namespace dedup::pass {
namespace {

// How stale the heat, the settings and the progress that `stats` shows may be.
constexpr Seconds kRefreshSeconds = 2;
// A whole index is built only if it should take no more of its room.
constexpr uint64_t kComfortablePercent = 75;
// New writes may link to packs that are not yet unpacked.
constexpr int kUnpackAttempts = 8;

// Defragmentation has to give way.
struct NotIdle {};

class Pass final : private LapHost, private MoveHost, private PackHost {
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
        summary_(load_summary(directory)),
        packing_(load_pack_summary(directory)) {}

  PassReport run() {
    volume_.check_disks_known();
    if (mode_ != Mode::kRoutine) volume_.commit();
    report_.used_before = volume_.statistics().number(DD_STAT_DATA_USED);
    try {
      if (LinkLog::has_entries(directory_)) packer().resume();
      if (mode_ == Mode::kUnpack) check_unpackable(volume_);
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
    report_.compression = now_.thresholds.compression;
    report_.spared_regions = pack_work_.spared;
    return report_;
  }

 private:
  uint64_t end() const { return volume_.regions(); }

  void work_or_rebuild() {
    try {
      work();
    } catch (const IndexDamaged& error) {
      supervisor_.note(volume_.name() + ": Rebuilding the index: " + error.what());
      erase_index();
      work();
    }
  }

  void work() {
    share();
    if (mode_ == Mode::kUnpack) return unpack_all();
    pack();
    defragment();
    sample();
  }

  void share() {
    refresh();
    count();
    if (stamps_.listing < summary_.listing || known_ < stamps_.known_regions) {
      forget_moment();
    }
    survey();
    if (due_ == 0 && emptied_.empty() && mode_ == Mode::kRoutine && !has_packing_to_do()) {
      // Others may need the filesystem by now.
      if (is_well_over(index_bytes(directory_), room_)) Index::erase(directory_);
      return;
    }
    open_index();
    if (!lap_.is_needed() && !share_whole()) {
      // It may be full of content that is gone.
      if (!is_index_new_ && load_percent() <= kComfortablePercent) {
        rebuild_index();
        if (share_whole()) return;
      }
      turn_to_parts();
    }
    if (lap_.is_needed()) share_in_parts();
  }

  // Returns false if the index has outgrown its room.
  bool share_whole() {
    for (const uint64_t number : std::exchange(emptied_, {})) index().forget_history(number);
    if (is_index_full()) return false;
    if (due_ == 0) return true;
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
    return !std::exchange(was_cut_short_, false) && !is_index_full();
  }

  // What an index of all the data would take of the room.
  uint64_t load_percent() const { return whole_index_bytes(used_, known_) * 100 / room_ + 1; }

  void turn_to_parts() {
    supervisor_.note(fmt::format(
        "{}: Its index does not fit in {}, so passes work in parts, which takes longer: see "
        "index_space in dedupd.conf",
        volume_.name(), size_text(room_)));
    lap_ = {.load_percent = load_percent()};
    renew_index();
  }

  void share_in_parts() {
    LapRunner runner(*this, volume_, regions_, lap_, now_);
    report_.parts += runner.finish();
    count();
    if (due_ == 0) return;
    if (mode_ == Mode::kRoutine && !now_.everything &&
        !is_lap_worthwhile(due_, known_, static_cast<Seconds>(lap_.ended_at), now_.now)) {
      return;
    }
    runner.begin(parts_needed(used_, room_));
    report_.parts += runner.finish();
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
    used_ = statistics.number(DD_STAT_DATA_USED);
    plain_ = used_ - std::min(used_, statistics.number_or_0(DD_STAT_PACK_BLOCKS));
    now_.has_packs = plain_ != used_;
    now_.may_unpack =
        Space{used_, statistics.number(DD_STAT_DATA_TOTAL), now_.thresholds.low_water_percent}
            .allows_unpacking();
    now_.unpacks_all = mode_ == Mode::kUnpack;
    room_ = claim_index_room(directory_, config_.index_space);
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
    pack_work_ = {};
    regions_.for_each(end(), [&](uint64_t number, const Region& region) {
      summary_.backlog.add(region, now_);
      pack_work_.add(number, region, now_);
      known_ += region.known;
      due_ += is_due(region, now_) ? 1 : 0;
      untidy_ += wants_defragmenting(region, now_, mode_ == Mode::kAsked) ? 1 : 0;
      // In a cold region they have been shared again, or others share them.
      if (sharing_for(region, now_) != Sharing::kBlocks) spent_ += region.moved_cost;
    });
  }

  // Turns what changed into backlog.
  void survey() {
    // Taken first, so that what changes during the listing is listed again next time.
    const Moment moment = volume_.moment();
    // The listing must cover all that existed at the moment, or the rest would never be listed.
    volume_.learn_size(volume_.statistics());
    has_listed_ = false;
    if (summary_.moment.history != moment.history) {
      take_in(volume_.whole());
    } else {
      volume_.for_each_change(summary_.moment, [&](Span span) { take_in(span); });
    }
    volume_.check_identity();
    // A write between the last drain and the listing must not pass for an old one.
    refresh();
    count();
    if (has_listed_) {
      stamps_.listing = stamp_after(stamps_.listing);
      stamps_.known_regions = known_;
      regions_.set_stamps(stamps_);
    }
    summary_.moment = moment;
    summary_.listing = stamps_.listing;
  }

  // Only what has a leaf can have work, and the rest may be petabytes.
  void take_in(Span changed) {
    uint64_t next = changed.first.value() / kRegionBlocks;
    const auto mark = [&](Span span) {
      supervisor_.step(Activity::kIdle, 0, 0);
      forget_regions(next, span.first.value() / kRegionBlocks);
      for (next = span.first.value() / kRegionBlocks; next * kRegionBlocks < span.end().value();
           ++next) {
        // A full pool can change its table of disks only in place, so that is left alone.
        if (volume_.is_pool() && next * kRegionBlocks < DD_DISK_TABLE_BLOCKS) continue;
        Region region = regions_.get(next);
        region.known = region.changed = 1;
        region.forget_packing();
        regions_.put(next, region);
        has_listed_ = true;
      }
    };
    // To look at one region costs no more than to ask about it.
    if (changed.blocks <= kRegionBlocks) return mark(changed);
    volume_.for_each_leaf(changed, mark);
    forget_regions(next, (changed.end().value() + kRegionBlocks - 1) / kRegionBlocks);
  }

  void forget_regions(uint64_t first, uint64_t last) {
    regions_.erase(first, last, [&](uint64_t number, const Region& region) {
      if (region.known == 0) return;
      emptied_.push_back(number);
      if (stamps_.known_regions != 0) --stamps_.known_regions;
      has_listed_ = true;
    });
  }

  void forget_moment() {
    summary_.moment = {};
    summary_.listing = 0;
    save_summary(directory_, summary_);
    regions_.set_stamps(stamps_ = {});
  }

  void erase_index() {
    index_.reset();
    lap_ = {};
    forget_moment();
    Index::erase(directory_);
  }

  void rebuild_index() {
    erase_index();
    index_.emplace(directory_, memory_, FingerprintKey::of(volume_));
    is_index_new_ = true;
    survey();
  }

  void open_index() {
    const uint64_t stamp =
        index_.emplace(directory_, memory_, FingerprintKey::of(volume_)).checkpoint();
    is_index_new_ = stamp == 0;
    lap_ = index().lap();
    // The marks of its regions may be another lap's.
    if (stamp != stamps_.checkpoint) lap_.width = 0;
    // The margin keeps a volume at the limit from going back and forth.
    const bool fits_again =
        lap_.is_needed() &&
        load_percent() * 100 <= std::min<uint64_t>(lap_.load_percent, 100) * kComfortablePercent;
    if (fits_again || is_index_bloated(index().estimated_entries(), used_, known_)) {
      rebuild_index();
    } else if (stamp < stamps_.checkpoint) {
      supervisor_.note(volume_.name() + ": The index is missing or out of date: rebuilding it");
      forget_moment();
      survey();
    }
  }

  Index& index() override {
    if (!index_) throw std::logic_error("The index is not open");
    return *index_;
  }

  void renew_index() override {
    const FingerprintKey key = index().key();
    index_.reset();
    Index::erase(directory_);
    index_.emplace(directory_, memory_, key);
    checkpoint();
  }

  bool is_index_full() override { return index().exceeds(room_); }

  void checkpoint() override {
    if (index_) {
      if (lap_.is_needed()) index_->set_lap(lap_);
      stamps_.checkpoint = stamp_after(std::max(index_->checkpoint(), stamps_.checkpoint));
      index_->set_checkpoint(stamps_.checkpoint);
      regions_.set_stamps(stamps_);
    }
    save_summary(directory_, summary_);
  }

  // Even a checkpoint leaves one more file in the index, so a pass that did nothing writes none.
  void finish() {
    count();
    summary_.activity = Activity::kIdle;
    if (looks_ != 0 || (index_ && index_->has_changed_since_checkpoint())) {
      checkpoint();
    } else {
      if (!emptied_.empty()) regions_.set_stamps(stamps_);
      save_summary(directory_, summary_);
    }
    if (index_) index_->empty_log();
  }

  void before_look(uint64_t done, uint64_t total) override {
    step(Activity::kSharing, done, total);
  }

  void after_look(const Look& look) override {
    ++looks_;
    report_.examined_blocks += look.examined;
    report_.shared_blocks += look.shared;
  }

  void sweep(uint64_t total, const std::function<bool(const Region&)>& is_chosen) {
    regions_.for_each(end(), [&](uint64_t number, const Region& listed) {
      if (was_cut_short_ || !is_due(listed, now_) || !is_chosen(listed)) return;
      before_look(looks_, total);
      // The step may have found it written.
      Region region = regions_.get(number);
      if (!is_due(region, now_)) return;
      if (region.changed != 0 && summary_.backlog.due_regions != 0) --summary_.backlog.due_regions;
      after_look(share_region(volume_, index(), number, region, now_));
      regions_.put(number, region);
      met_busy_ |= region.busy != 0;
      was_cut_short_ = is_index_full();
    });
  }

  Packer packer() {
    return {*this, volume_, directory_, regions_, now_, config_.memory / 4, report_.packs};
  }

  uint64_t pack_signature() const { return pack_work_.signature + stamps_.listing; }

  bool may_walk() const {
    return mode_ != Mode::kRoutine || now_.everything ||
           is_walk_worthwhile(known_, static_cast<Seconds>(packing_.walked_at), now_.now);
  }

  bool has_packing_to_do() const {
    return pack_work_.due != 0 ||
           (pack_work_.waiting != 0 && packing_.walked_for != pack_signature() && may_walk());
  }

  void pack() {
    if (looks_ != 0 && (now_.thresholds.compression || now_.has_packs)) count();
    if (!has_packing_to_do()) return;
    const bool walks = may_walk();
    const uint64_t signature = pack_signature();
    packing_.walked_for = 0;
    save_pack_summary(directory_, packing_);
    Packer worker = packer();
    worker.run(walks);
    if (walks) packing_.walked_for = signature;
    if (worker.has_walked()) packing_.walked_at = supervisor_.now();
    save_pack_summary(directory_, packing_);
    if (report_.packs.met_damage) note_damage();
  }

  void unpack_all() {
    for (int attempt = 0; attempt < kUnpackAttempts && now_.has_packs; ++attempt) {
      const uint64_t before = report_.packs.unpacked;
      survey();
      packer().run(true);
      refresh();
      if (report_.packs.unpacked == before) break;
    }
    if (!volume_.statistics().flag(DD_STAT_HAS_PACKS) || volume_.declare_unpacked()) return;
    const PackReport& packs = report_.packs;
    throw Error(fmt::format(
        "{}: {} was unpacked, but some packs remain: {}, and run this again", volume_.name(),
        blocks_text(packs.unpacked),
        packs.met_damage ? "overwrite or discard the damaged ranges that dedupctl verify names"
        : packs.no_room  ? "the volume is full, so make room"
                         : "they are still being written or cloned, so wait"));
  }

  void between_packs(uint64_t finished_regions) override {
    step(mode_ == Mode::kUnpack ? Activity::kUnpacking : Activity::kPacking, finished_regions,
         pack_work_.due + pack_work_.waiting);
  }

  Index* index_for_packs() override {
    // The next pass builds it again, without the old addresses.
    if (index_ && !lap_.is_needed() && is_index_full()) erase_index();
    return index_ && !lap_.is_needed() ? &*index_ : nullptr;
  }

  void sample() {
    if (now_.thresholds.compression || !is_sample_due(packing_, plain_, now_.now)) return;
    // Time alone is no reason to read from a volume that nobody writes.
    if (looks_ == 0 && packing_.sampled_at != 0) return;
    const uint64_t plain = plain_;
    const auto pay = [&](uint64_t blocks) {
      supervisor_.count_read(blocks);
      supervisor_.step(Activity::kIdle, 0, 0);
    };
    packing_.saving_percent =
        volume_.is_member() ? 0 : sample_saving_percent(volume_, regions_, known_, plain, pay);
    packing_.sampled_at = now_.now;
    packing_.sampled_from = plain;
    save_pack_summary(directory_, packing_);
  }

  void note_damage() {
    if (std::exchange(met_damage_, true)) return;
    supervisor_.note(volume_.name() +
                     ": Some data is damaged and stays where it is: run dedupctl verify");
  }

  void defragment() {
    if (mode_ == Mode::kAll || config_.defragment_percent == 0) return;
    if (looks_ != 0) count();
    if (untidy_ == 0 || !supervisor_.is_idle()) return;
    if (!index_) open_index();
    // What sharing has freed counts only after this.
    if (report_.shared_blocks != 0) volume_.commit();
    supply_ = volume_.is_member() ? volume_.setting(DD_SET_CLUSTER_FREE) / kBlockSize : 0;
    Defragmenter& defragmenter =
        defragmenter_.emplace(*static_cast<MoveHost*>(this), volume_, regions_, now_,
                              config_.defragment_percent, spent_, mode_ == Mode::kAsked);
    try {
      defragmenter.run(untidy_);
    } catch (const NotIdle&) {
      // The next pass goes on.
    }
    report_.moved_blocks += defragmenter.moved_blocks();
    report_.no_room_to_move = defragmenter.fell_short();
  }

  void breathe() override {
    step(Activity::kDefragmenting, defragmenter_ ? defragmenter_->finished_regions() : 0, untidy_);
    if (!supervisor_.is_idle() || now_.everything || (index_ && is_index_full())) throw NotIdle();
  }

  Move move(Span span, PhysicalBlock to) override {
    const std::vector<Mapping> mappings =
        lap_.is_needed() ? std::vector<Mapping>() : index().key().list(volume_, span);
    const Move outcome = volume_.move(span, to);
    if (outcome == Move::kDone) forget_moved(index(), mappings);
    if (outcome == Move::kBadData) note_damage();
    return outcome;
  }

  void commit() override { volume_.commit(); }

  PhysicalBlock list_free(PhysicalBlock from,
                          const std::function<void(PhysicalSpan)>& visit) override {
    return volume_.list_free(from, visit);
  }

  Space space() override {
    const Statistics statistics = volume_.statistics();
    return {statistics.number(DD_STAT_DATA_USED), statistics.number(DD_STAT_DATA_TOTAL),
            now_.thresholds.low_water_percent, supply_};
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
  PackSummary packing_;
  std::optional<Index> index_;
  bool is_index_new_ = false;
  Lap lap_;
  uint64_t room_ = 0;  // for the index, in bytes
  uint64_t used_ = 0;
  uint64_t plain_ = 0;             // of those
  std::vector<uint64_t> emptied_;  // regions whose histories the index still has
  bool has_listed_ = false;
  Circumstances now_;
  PassReport report_;
  uint64_t looks_ = 0;
  std::optional<Defragmenter> defragmenter_;
  uint64_t supply_ = 0;
  bool met_damage_ = false;
  bool met_busy_ = false;
  bool was_cut_short_ = false;
  // From count(): three numbers of regions, and the blocks that defragmentation has cost.
  uint64_t known_ = 0;
  uint64_t due_ = 0;
  uint64_t untidy_ = 0;
  uint64_t spent_ = 0;
  PackWork pack_work_;
};

}  // namespace

PassReport run_pass(const Primitives& volume, const std::filesystem::path& directory,
                    const IndexMemory& memory, const Config& config, Mode mode,
                    Supervisor& supervisor) {
  return Pass(volume, directory, memory, config, mode, supervisor).run();
}

}  // namespace dedup::pass
