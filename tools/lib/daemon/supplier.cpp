// SPDX-License-Identifier: GPL-2.0-or-later
#include "daemon/supplier.hpp"

#include <cmath>

#include "cluster/grants.hpp"
#include "daemon/worker.hpp"

namespace dedup::pass {
namespace {

constexpr std::chrono::milliseconds kLookInterval(250);
constexpr std::chrono::seconds kRetryInterval(2);
constexpr std::chrono::seconds kSetbackInterval(10);
// A member that is being written has room for this long on top, which outlasts etcd's elections.
constexpr double kLeadSeconds = 4;
constexpr double kPaceHalfLifeSeconds = 30;

uint64_t rise(uint64_t& last, uint64_t value) {
  return value - std::min(value, std::exchange(last, value));
}

// Tending reads all slots and much of etcd, so a short interval yields to `busy_percent`. Most of a
// slow one is waiting, which costs the foreground nothing.
Clock::duration tending_interval(const Config& config, Clock::duration took) {
  const Duration paced = back_off(std::chrono::duration_cast<Duration>(took), config.busy_percent);
  return std::max<Clock::duration>(std::chrono::seconds(config.interval_seconds),
                                   std::min<Duration>(paced, kSetbackInterval));
}

}  // namespace

Supplier::Supplier(std::string name, const Commons& commons)
    : name_(std::move(name)),
      commons_(commons),
      thread_([this](const std::stop_token& stop) { serve(stop); }) {}

void Supplier::serve(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    Clock::duration pause = kLookInterval;
    try {
      look();
    } catch (const std::exception& error) {
      if (std::exchange(last_complaint_, error.what()) != error.what()) log(last_complaint_);
      // The volume may have been started again, with other devices or endpoints.
      attachment_.reset();
      pause = kRetryInterval;
    }
    sleep_until(stop, Clock::now() + pause);
  }
}

uint64_t Supplier::room_wanted(const Primitives& volume, Clock::time_point now) {
  const double seconds =
      std::chrono::duration<double>(now - std::exchange(last_look_, now)).count();
  const Statistics statistics = volume.statistics();
  // Adopted blocks are used but were not written, and rewrites use no more.
  const auto taken =
      static_cast<double>(std::min(rise(last_used_, statistics.number(DD_STAT_DATA_USED)),
                                   rise(last_written_, statistics.number(DD_STAT_BLOCKS_NEW))));
  blocks_per_second_ =
      std::max(taken / seconds, blocks_per_second_ * std::exp2(-seconds / kPaceHalfLifeSeconds));
  return cluster::wanted_room(volume) + static_cast<uint64_t>(blocks_per_second_ * kLeadSeconds);
}

void Supplier::look() {
  if (!attachment_) {
    attachment_.emplace(Primitives(name_));
    last_used_ = ~0ULL;
  }
  cluster::Member& member = attachment_->member();
  const Clock::time_point now = Clock::now();
  const uint64_t room = member.ledger.membership().writable_blocks;
  const uint64_t wanted = room_wanted(member.volume, now);
  const bool tends = now >= next_tending_;
  if (!tends && (room >= wanted || now < next_supply_)) return;

  cluster::Turn turn(member);
  const bool has_left = turn.state() == DD_SLOT_LEFT;
  cluster::Supplied supplied;
  if (tends) {
    // Should this fail, as it does during a recount, plain supplies go on.
    next_tending_ = now + kSetbackInterval;
    supplied = cluster::tend(turn, wanted);
    next_tending_ = now + tending_interval(commons_.config(), Clock::now() - now);
  } else if (!has_left) {
    supplied = cluster::supply(turn, wanted);
  }
  if (has_left) next_supply_ = next_tending_;
  if (supplied.exhausted) next_supply_ = now + kSetbackInterval;
  const std::string complaint =
      supplied.exhausted ? name_ + ": The shared device has no free group left" : "";
  if (std::exchange(last_complaint_, complaint) == complaint) return;
  log(complaint.empty() ? name_ + ": In touch with the cluster again" : complaint);
}

}  // namespace dedup::pass
