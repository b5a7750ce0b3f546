// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/content.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "manage/pause.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"

namespace dedup::pool {
namespace {

// Less than this is cloned without a word.
constexpr uint64_t kBlocksWorthABar = 4096;

void start_by_id(const Pool& pool, uint64_t id) {
  start_device(pool, pool.at(id), started_devices(pool.volume().number()));
}

void count_for_quota(const Pool& pool, const Record& disk, Area area) {
  if (disk.quota != 0) pool.count_held(area);
}

}  // namespace

void clone_area(Pool& pool, Area from, uint64_t to) {
  ProgressBar bar("Cloning", from.blocks < kBlocksWorthABar ? 0 : from.blocks);
  for (uint64_t done = 0; done < from.blocks; bar.set(done)) {
    check_interruption();
    try {
      const std::string reply = pool.send(
          fmt::format("clone {} {} {}", from.first + done, to + done, from.blocks - done));
      done += parse_next(reply, LogicalBlock(0)).value();
    } catch (const SystemError& error) {
      if (error.code() != EBUSY || awaits_disks(pool.volume().statistics())) throw;
      pool.await_recount();
    }
  }
}

void capture_disks(Pool& pool, std::span<const Capture> captures) {
  std::vector<Record> disks;
  disks.reserve(captures.size());
  for (const Capture& capture : captures) disks.push_back(capture.disk);
  const auto arm = [&] {
    for (const auto& [disk, to] : captures) {
      try {
        pool.send(fmt::format("arm {} {} {}", disk.area.first, to, disk.area.blocks));
      } catch (const SystemError& error) {
        if (error.code() != EBUSY && error.code() != ENOSPC) throw;
        throw Error(fmt::format("{}: {}: try again soon", pool.name(),
                                error.code() == EBUSY ? "A recount has just begun"
                                                      : "Too many snapshots are under way"));
      }
    }
  };
  while_paused(pool, disks, arm);
  for (const auto& [disk, to] : captures) {
    ProgressBar bar("Copying the map", disk.area.blocks);
    for (uint64_t done = 0; done < disk.area.blocks; bar.set(done)) {
      check_interruption();
      done = parse_next(pool.send(fmt::format("copy {}", to)), LogicalBlock(0)).value();
    }
    pool.send(fmt::format("disarm {}", to));
  }
}

void require_within_quota(const Pool& pool, const Record& disk, Area area) {
  const uint64_t held = disk.quota != 0 ? pool.count_held(area) : 0;
  if (held <= disk.quota) return;
  throw Error(fmt::format("{}: It would hold {}, and its quota is {}: raise that", pool.title(disk),
                          blocks_text(held), blocks_text(disk.quota)));
}

void warn_beyond_quota(const Pool& pool, const Record& disk, uint64_t held) {
  if (held <= disk.quota) return;
  pool.note(
      fmt::format("{}: It holds {}, which is over its quota, so writes to its unused parts fail",
                  pool.title(disk), blocks_text(held)));
}

void finish(Pool& pool, uint64_t id) {
  pool.commit();
  count_for_quota(pool, pool.at(id), pool.at(id).area);
  const Pool::Lock held = pool.lock();
  check_interruption();
  Record record = pool.at(id);
  record.state = DD_DISK_READY;
  pool.put(record);
  if (record.is_snapshot()) return;
  try {
    start_by_id(pool, id);
  } catch (const Error& error) {
    throw Error(
        fmt::format("{}: It has been made, but not started. {}", pool.title(record), error.what()));
  }
}

void switch_to_spare(Pool& pool, uint64_t disk, uint64_t deed,
                     const std::function<void()>& last_step) {
  bool was_started = false;
  count_for_quota(pool, pool.at(disk), pool.at(disk).spare);
  {
    const Pool::Lock held = pool.lock();
    was_started = started_devices(pool.volume().number()).contains(disk);
    if (was_started) pool.mark_halted(disk);
    try {
      stop_device(pool, pool.at(disk));
    } catch (const Error&) {
      pool.unmark_halted(disk);
      throw;
    }
  }
  std::exception_ptr failure;
  try {
    if (last_step) last_step();
    pool.commit();
    const Pool::Lock held = pool.lock();
    check_interruption();
    Record record = pool.at(disk);
    std::swap(record.area, record.spare);
    record.deed = deed;
    pool.put(record);
  } catch (const Error&) {
    failure = std::current_exception();
  }
  try {
    // After a failure, only the table can say which range the disk has.
    const Pool::Lock held = pool.lock();
    if (was_started) start_by_id(pool, disk);
    pool.unmark_halted(disk);
  } catch (const Error& error) {
    if (!failure) throw;
    pool.note(error.what());
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace dedup::pool
