// SPDX-License-Identifier: GPL-2.0-or-later
#include "shrink/shrink.hpp"

#include <fmt/format.h>

#include <cerrno>
#include <thread>

#include "base/text.hpp"
#include "shrink/evacuate.hpp"
#include "sys/interruption.hpp"

namespace dedup::shrink {
namespace {

constexpr int kTriesWhileBusy = 100;
// A clone, or a write that was in flight, may reach the tail just behind the last search.
constexpr int kTriesToEmpty = 5;

// Returns 0, or the module's reason for keeping what would be cut off.
int plan_sizes(const RunningVolume& running, const pass::Primitives& volume, uint64_t logical,
               uint64_t data) {
  for (int tries = 1;; ++tries) {
    check_interruption();
    try {
      volume.send(fmt::format("shrink {} {}", logical, data));
      return 0;
    } catch (const SystemError& error) {
      if (error.code() == ENOTEMPTY || error.code() == ETXTBSY) return error.code();
      if (error.code() != EBUSY || tries == kTriesWhileBusy) throw;
    }
    running.await_changeable();
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
}

// Once they are planned. Whatever fails, the volume ends with a table of its own length.
void take_sizes(const RunningVolume& volume, uint64_t logical, uint64_t data) {
  KernelLog log;
  std::string failure;
  try {
    reload_volume(volume, logical);
  } catch (const Error& error) {
    failure = error.what();
  }
  const dd_geometry now = volume.sizes();
  if (now.logical_blocks == logical && now.data_blocks == data) {
    // A superblock that could not be written shows only in the mode.
    volume.require_changeable();
    return;
  }
  if (failure.empty()) failure = volume.name() + ": The volume has not shrunk" + log.explanation();
  reload_volume(volume, now.logical_blocks);
  throw Error(failure);
}

void lower_size(const RunningVolume& running, uint64_t logical) {
  const uint64_t data = running.sizes().data_blocks;
  if (plan_sizes(running, pass::Primitives(running.name()), logical, data) != 0) {
    refuse_content_beyond(running, logical);
    throw Error(running.name() + ": Something is writing beyond that size: stop it");
  }
  take_sizes(running, logical, data);
}

void cut_tail(const RunningVolume& running, PhysicalBlock limit) {
  for (int tries = 0; tries < kTriesToEmpty; ++tries) {
    std::this_thread::sleep_for(tries * std::chrono::milliseconds(500));
    const pass::Primitives volume(running.name());
    evacuate_data(volume, limit);
    evacuate_map(volume, limit);
    // Another command may have grown it meanwhile.
    const uint64_t logical = running.sizes().logical_blocks;
    if (plan_sizes(running, volume, logical, limit.value()) == 0) {
      return take_sizes(running, logical, limit.value());
    }
  }
  throw Error(fmt::format(
      "{0}: {1} beyond that size still count as in use, though the map no longer leads there: stop "
      "the volume, and see dedupctl check {0}",
      running.name(), blocks_text(use_beyond(pass::Primitives(running.name()), limit).blocks())));
}

void store_limit(const RunningVolume& volume, uint64_t limit) {
  try {
    volume.send(fmt::format("limit {}", limit));
  } catch (const SystemError& error) {
    if (error.code() != ENOSPC) throw;
    throw Error(volume.name() + ": It no longer fits in that size, or a thin device below is full");
  }
}

}  // namespace

void carry_out(const RunningVolume& volume, const Plan& plan) {
  const Interruptible interruptible;
  if (plan.lowers_size()) lower_size(volume, plan.after.logical_blocks);
  if (plan.changes_limit) store_limit(volume, plan.growth.limit);
  try {
    if (plan.cuts_tail()) cut_tail(volume, PhysicalBlock(plan.after.data_blocks));
  } catch (const Error& error) {
    throw Error(fmt::format(
        "{}. The shrink is unfinished, so do not reduce the device: run this command again, or "
        "give it up with --device-size all",
        error.what()));
  }
  if (!plan.growth.changes_anything()) return;
  Growth rest = plan.growth;
  rest.before = volume.sizes();
  rest.after = plan.after;
  resize_volume(volume, rest);
}

}  // namespace dedup::shrink
