// SPDX-License-Identifier: GPL-2.0-or-later
#include "daemon/worker.hpp"

#include <fmt/format.h>

#include <ctime>

#include "base/text.hpp"
#include "cluster/round.hpp"
#include "pass/scrub.hpp"

namespace dedup::pass {
namespace {

using namespace std::chrono_literals;

// The kernel's table of heat is bounded, so it is drained more often than passes run.
constexpr auto kHeatInterval = 5s;
constexpr auto kPollInterval = 500ms;
// Steps shorter than this are paced together, or the pacing would cost more than they do.
constexpr auto kShortestStep = 5ms;
constexpr auto kScrubSlice = 10s;
// A turn that has worked for this long has got past what stopped the one before.
constexpr auto kRecoveryTime = 60s;
constexpr uint64_t kMostLoggedRanges = 100;

unsigned local_minute() {
  const std::time_t now = std::time(nullptr);
  std::tm local{};
  localtime_r(&now, &local);
  return local.tm_hour * 60 + local.tm_min;
}

void log_ranges(const std::string& name, const RangeList& ranges) {
  uint64_t count = 0;
  ranges.for_each([&](const Range& range) {
    if (++count > kMostLoggedRanges) return;
    log(fmt::format("{}: DAMAGE ({}): {} bytes at {}", name, trouble_name(range.trouble),
                    range.length * kBlockSize, range.first.byte_offset()));
  });
  if (count == 0) return;
  log(fmt::format(
      "{0}: Write the damaged ranges again from a backup: dedupctl verify {0} lists all", name));
}

}  // namespace

void log(const std::string& message) {
  // A log that cannot be written is no reason to stop.
  std::fputs(("dedupd: " + printable(message) + "\n").c_str(), stderr);
}

void sleep_until(const std::stop_token& stop, Clock::time_point time) {
  if (time <= Clock::now()) return;
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any().wait_until(lock, stop, time, [] { return false; });
}

Config Commons::config() const {
  const std::lock_guard lock(mutex_);
  return config_;
}

void Commons::set_config(const Config& config) {
  const std::lock_guard lock(mutex_);
  config_ = config;
}

Worker::Worker(std::string name, Commons& commons)
    : name_(std::move(name)), commons_(commons), thread_([this](std::stop_token stop) {
        stop_ = std::move(stop);
        serve();
        save_heat(name_);
        supplier_.reset();
        stopped_ = true;
      }) {}

void Worker::serve() {
  log(name_ + ": Serving it");
  while (!stop_.stop_requested()) {
    config_ = commons_.config();
    scrub_unfinished_ = false;
    turn_began_ = Clock::now();
    beacon_.beat();
    try {
      take_turn();
      last_complaint_.clear();
    } catch (const Interrupted& reason) {
      if (!stop_.stop_requested()) log_once(reason.what());
    } catch (const std::exception& error) {
      if (!stop_.stop_requested()) log_once(error.what());
      set_obstacle(error.what());
    }
    turn_ = nullptr;
    if (scrub_unfinished_) continue;
    sleep_until(stop_, Clock::now() +
                           std::min(kHeatInterval, std::chrono::seconds(config_.interval_seconds)));
  }
}

void Worker::take_turn() {
  const Primitives volume(name_);
  const std::filesystem::path directory = state_root() / volume.uuid();
  if (!volume.is_member()) {
    supplier_.reset();
    last_cluster_complaint_.clear();
  } else if (!supplier_) {
    supplier_.emplace(name_, commons_);
  }
  if (!meter_) {
    // Learn whether the foreground is busy before disturbing it.
    meter_.emplace(volume.statistics(), Clock::now());
    sleep_until(stop_, Clock::now() + kPollInterval);
  }
  Turn turn{volume, directory, Lock(directory)};
  if (turn.lock.is_taken_by_another(Lock::kWaiter) || !turn.lock.try_take(Lock::kOwner)) return;
  turn_ = &turn;
  work(turn);
}

void Worker::work(Turn& turn) {
  RegionTable regions(turn.directory, true);
  collect_heat(turn.volume, regions, now());
  check_permission();
  const Statistics statistics = turn.volume.statistics();
  if (statistics.flag(DD_STAT_RECOUNT_PENDING)) throw Interrupted(name_ + ": Awaiting the recount");
  turn.volume.check_disks_known();
  sample();
  // That was somebody else's work.
  if (meter_) meter_->take_bytes();
  working_since_ = Clock::now();

  const std::string mode = statistics.mode();
  if (mode == dd_mode_names[DD_MODE_FAIL])
    throw Interrupted(name_ + ": All its I/O fails: see dedupctl health");
  const bool writable = mode != dd_mode_names[DD_MODE_RO];
  const std::chrono::seconds interval(config_.interval_seconds);
  if (writable && Clock::now() >= last_pass_ + interval) share(turn);
  scrub(turn);
  set_obstacle("");
  if (!writable) throw Interrupted(name_ + ": It is read-only, so it is only scrubbed");
}

void Worker::share(const Turn& turn) {
  const Config config = config_;
  const PassReport report =
      run_pass(turn.volume, turn.directory, commons_.memory, config, Mode::kRoutine, *this);
  if (report.shared_blocks + report.moved_blocks != 0) {
    log(fmt::format("{}: Examined {}, shared {}, defragmented {}", name_,
                    blocks_text(report.examined_blocks), blocks_text(report.shared_blocks),
                    blocks_text(report.moved_blocks)));
  }
  if (const PackReport& packs = report.packs; packs.copied() != 0) {
    log(fmt::format("{}: Packed {} and repacked {} into {}, unpacked {}", name_,
                    blocks_text(packs.packed), blocks_text(packs.repacked),
                    blocks_text(packs.pack_blocks), blocks_text(packs.unpacked)));
  }
  if (supplier_) exchange(turn);
  last_pass_ = Clock::now();
}

// Trouble with the cluster must not hold up the scrub.
void Worker::exchange(const Turn& turn) {
  const auto complain = [&](const std::string& message) {
    if (std::exchange(last_cluster_complaint_, message) != message && !message.empty())
      log(message);
  };
  try {
    cluster::Attachment attachment(turn.volume);
    const cluster::RoundReport round = cluster::run_round(
        attachment.member(), collector_, turn.directory, commons_.memory, Mode::kRoutine, *this);
    complain(round.ledger_full.value_or(""));
    const auto [offered, linked, searched] = round.exchanged;
    const auto [released, unpinned] = round.collected;
    if (offered + linked + released + unpinned == 0) return;
    log(fmt::format("{}: In the cluster: linked {}, offered {}, released {}, unpinned {}", name_,
                    blocks_text(linked), blocks_text(offered), blocks_text(released),
                    blocks_text(unpinned)));
  } catch (const Interrupted&) {
    throw;
  } catch (const Error& error) {
    complain(error.what());
  }
}

bool Worker::is_scrub_due(const Turn& turn, Summary& summary) {
  const DamageCounts damage = damage_of(turn.volume.statistics());
  uint64_t from = summary.scrub_counts_from;
  // `dedupctl verify` counts as one, and makes the sums of an unfinished one out of date.
  if (damage.verified_at > from && damage.verified_at <= now()) {
    from = damage.verified_at;
    save_scrub_progress(turn.directory, {});
  }
  if (from == 0 || from > now()) from = now();
  if (std::exchange(summary.scrub_counts_from, from) != from) save_summary(turn.directory, summary);
  if (summary.suspects_damage(damage)) return true;
  if (config_.scrub_days == 0) return false;
  return now() >= from + config_.scrub_days * kDay ||
         load_scrub_progress(turn.directory).position != 0;
}

// One slice, so that passes go on between them.
void Worker::scrub(const Turn& turn) {
  Summary summary = load_summary(turn.directory);
  if (!is_scrub_due(turn, summary)) return;

  const ScrubProgress before = load_scrub_progress(turn.directory);
  Scrub scrub(turn.volume, before);
  summary.activity = Activity::kScrubbing;
  summary.progress_percent = scrub.percent();
  save_summary(turn.directory, summary);
  const auto breathe = [&] { step(Activity::kScrubbing, 0, 0); };
  try {
    for (const auto end = Clock::now() + kScrubSlice;
         !scrub.is_done() && !scrub.is_full() && Clock::now() < end;) {
      if (!scrub.step()) throw Interrupted(name_ + ": Awaiting the recount");
      breathe();
    }
  } catch (const Interrupted&) {
    // A slice that found something is done again, so that the log names the ranges.
    if (scrub.progress().bad == before.bad) save_scrub_progress(turn.directory, scrub.progress());
    throw;
  }
  RangeList ranges;
  if (scrub.is_done()) {
    scrub.finish(ranges, breathe);
  } else if (scrub.progress().bad != before.bad) {
    scrub.name_ranges(ranges, breathe);
  }
  log_ranges(name_, ranges);
  const ScrubProgress& sums = scrub.progress();
  save_scrub_progress(turn.directory, scrub.is_done() ? ScrubProgress() : sums);
  summary.activity = Activity::kIdle;
  if (scrub.is_done()) {
    summary.last_scrub_at = summary.scrub_counts_from = now();
    summary.old_scrub_position = summary.old_bad_blocks_so_far = summary.old_bad_blocks = 0;
    log(fmt::format("{}: Scrubbed: {} bad blocks; {} blocks checked, {} not", name_, sums.bad,
                    sums.checked, sums.unchecked));
  }
  save_summary(turn.directory, summary);
  scrub_unfinished_ = !scrub.is_done();
}

// Trouble with the cluster lasts from one pass to the next.
void Worker::set_obstacle(const std::string& message) {
  beacon_.set_obstacle(message.empty() ? last_cluster_complaint_ : message);
}

void Worker::check_permission() {
  beacon_.beat();
  config_ = commons_.config();
  const char* reason = nullptr;
  if (stop_.stop_requested()) {
    reason = "Stopping";
  } else if (config_.paused || is_paused(turn_->directory)) {
    reason = "Paused";
    beacon_.set_obstacle("");
  } else if (!config_.hours.contain(local_minute())) {
    reason = "Waiting for the hours of work";
  } else if (turn_->lock.is_taken_by_another(Lock::kWaiter)) {
    reason = "Giving way to dedupctl optimize";
  }
  if (reason != nullptr) throw Interrupted(name_ + ": " + reason);
}

void Worker::sample() {
  if (meter_) meter_->sample(turn_->volume.statistics(), Clock::now(), config_.idle_iops);
}

void Worker::step(Activity activity, uint64_t, uint64_t) {
  const Clock::time_point ended = Clock::now();
  if (ended - working_since_ < kShortestStep || !meter_) return;
  if (ended - turn_began_ >= kRecoveryTime) set_obstacle("");
  check_permission();
  sample();
  const uint64_t bytes = meter_->take_bytes() + std::exchange(read_directly_, 0) * kBlockSize;
  const Clock::time_point paid =
      activity == Activity::kScrubbing
          ? commons_.scrub_rate.charge(bytes, config_.scrub_rate, working_since_)
          : commons_.pass_rate.charge(bytes, config_.rate, working_since_);
  const auto work = std::chrono::duration_cast<Duration>(Clock::now() - working_since_);
  const Clock::time_point backed_off = ended + back_off(work, config_.busy_percent);
  while (true) {
    const Clock::time_point until = is_idle() ? paid : std::max(paid, backed_off);
    const Clock::time_point poll = Clock::now() + kPollInterval;
    sleep_until(stop_, std::min(until, poll));
    if (until <= poll) break;
    check_permission();
    sample();
  }
  working_since_ = Clock::now();
}

void Worker::log_once(const std::string& message) {
  if (std::exchange(last_complaint_, message) != message) log(message);
}

}  // namespace dedup::pass
