// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/disks.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "base/text.hpp"
#include "manage/content.hpp"
#include "manage/image.hpp"
#include "manage/known_damage.hpp"
#include "sys/confirm.hpp"

namespace dedup::pool {
namespace {

uint64_t size_for(const NewDisk& wanted, uint64_t source_blocks) {
  const uint64_t blocks = wanted.blocks.value_or(source_blocks);
  check_disk_size(blocks);
  if (blocks >= source_blocks) return blocks;
  throw Error(fmt::format("--size is less than the {} bytes ({}) of the source: leave it out",
                          source_blocks * kBlockSize, blocks_text(source_blocks)));
}

// Returns where the source's content will stay as it is, unless that is the new disk itself.
// The module captures a disk only within its domain, so another domain gets a copy of a capture.
Area plan_capture(Pool& pool, const Record& source, const Record& disk,
                  std::vector<Capture>& captures) {
  if (source.is_snapshot()) return source.area;
  Area still;
  if (source.domain != disk.domain) {
    const Record scratch = snapshot_of(source, fmt::format("#for-{}", disk.id));
    still = pool.begin(scratch, source.area.blocks).area;
  }
  captures.push_back({source, still.empty() ? disk.area.first : still.first});
  return still;
}

// With the snapshots first, so that an interruption leaves none without its disk.
std::vector<Record> claim_for_removal(Pool& pool, const std::string& name, bool with_snapshots) {
  const Pool::Lock held = pool.lock();
  const Record subject = pool.get(name);
  std::vector<Record> records = pool.table().snapshots_of(subject.id);
  if (!records.empty() && !with_snapshots) {
    throw Error(fmt::format("{}: It has {} snapshots: remove those first, or add --snapshots",
                            pool.title(subject), records.size()));
  }
  records.push_back(subject);
  const Started started = started_devices(pool.volume().number());
  for (const Record& record : records) {
    pool.claim(record, Claim::kExclusive);
    if (started.contains(record.id)) require_closed(pool, record);
  }
  return records;
}

}  // namespace

void check_disk_size(uint64_t blocks) {
  if (blocks != 0 && blocks <= kMostDiskBlocks) return;
  throw UsageError("A disk's size is between 4K and 1P");
}

void create_disk(Pool& pool, const NewDisk& wanted) {
  std::optional<RawImage> image;
  if (wanted.image) image.emplace(pool, *wanted.image);
  pool.change([&] {
    if (wanted.from) pool.await_recount();
    Record disk{.quota = wanted.quota, .name = wanted.name};
    std::vector<Capture> captures;
    Area still;
    {
      const Pool::Lock held = pool.lock();
      const Record source = wanted.from ? pool.get(*wanted.from) : Record{};
      if (wanted.from) pool.claim(source, Claim::kShared);
      pool.require_unused(disk);
      check_device_name(pool, disk);
      pool.choose_domain(disk, wanted.domain.value_or(source.domain_name));
      disk = pool.begin(disk, size_for(wanted, image ? image->blocks() : source.area.blocks));
      if (wanted.from) still = plan_capture(pool, source, disk, captures);
    }
    if (!captures.empty()) capture_disks(pool, captures);
    clone_area(pool, still, disk.area.first);
    if (image) image->copy_to(pool, disk);
    require_within_quota(pool, disk, disk.area);
    finish(pool, disk.id);
    if (wanted.from) warn_of_damage(pool, disk);
  });
}

void resize_disk(Pool& pool, const std::string& name, const WantedSize& size) {
  pool.change([&] {
    Record disk;
    {
      const Pool::Lock held = pool.lock();
      disk = pool.get(name);
      pool.claim(disk, Claim::kExclusive);
      const uint64_t blocks = size.blocks_from(disk.area.blocks);
      check_disk_size(blocks);
      if (blocks < disk.area.blocks) {
        throw Error(fmt::format(
            "{}: A disk cannot shrink: it has {} bytes ({}). Discard what is not needed, which "
            "then "
            "takes no space",
            pool.title(disk), disk.area.blocks * kBlockSize, blocks_text(disk.area.blocks)));
      }
      // The same size again finishes what was interrupted.
      if (blocks == disk.area.blocks ||
          can_grow_in_place(pool.table(), disk.area, blocks, pool.data_walk())) {
        disk.area.blocks = blocks;
        pool.put(disk);
        return reload_device(pool, disk);
      }
      try {
        require_closed(pool, disk);
      } catch (const Error& error) {
        throw Error(
            fmt::format("{}. To grow that far, it has to move within the pool", error.what()));
      }
      disk.spare = pool.begin_spare(disk.id, blocks);
    }
    switch_to_spare(pool, disk.id, 0, [&] { clone_area(pool, disk.area, disk.spare.first); });
  });
}

void set_disk(Pool& pool, const std::string& name, const DiskSettings& settings) {
  pool.change([&] {
    Record disk;
    {
      const Pool::Lock held = pool.lock();
      disk = pool.get(name);
      pool.claim(disk, Claim::kShared);
    }
    const uint64_t blocks = settings.quota.value_or(0) != 0 ? pool.count_held(disk.area) : 0;
    const Pool::Lock held = pool.lock();
    disk = pool.at(disk.id);
    disk.quota = settings.quota.value_or(disk.quota);
    disk.is_manual = !settings.autostart.value_or(!disk.is_manual);
    pool.put(disk);
    warn_beyond_quota(pool, disk, blocks);
  });
}

void rename_disk(Pool& pool, const std::string& name, const std::string& new_name) {
  pool.change([&] {
    const Pool::Lock held = pool.lock();
    Record record = pool.get(name);
    pool.check_claim(record);
    const Pool::DeviceLock device(pool, record, false);
    if (std::exchange(record.name, new_name) != new_name) {
      pool.require_unused(record);
      check_device_names(pool, record);
      pool.put(record);
    }
    rename_devices(pool);
  });
}

std::string start_disk(Pool& pool, const std::string& name) {
  Record record;
  {
    const Pool::Lock held = pool.lock();
    record = pool.get(name);
    pool.claim(record, Claim::kShared);
    pool.announce(record);
  }
  try {
    if (record.quota != 0) pool.count_held(record.area);
  } catch (const SystemError& error) {
    pool.note(fmt::format("{}: Its quota may be exceeded. {}", pool.title(record), error.what()));
  }
  const Pool::Lock held = pool.lock();
  return start_device(pool, pool.at(record.id), started_devices(pool.volume().number()));
}

void stop_disk(Pool& pool, const std::string& name) {
  const Pool::Lock held = pool.lock();
  stop_device(pool, pool.get(name));
}

void remove_disk(Pool& pool, const std::string& name, bool with_snapshots, bool yes) {
  std::vector<Record> records;
  std::string title;
  pool.change([&] {
    records = claim_for_removal(pool, name, with_snapshots);
    title = pool.title(records.back());
    confirm(fmt::format(
                "{}: This destroys it{}", title,
                records.size() > 1 ? fmt::format(" and its {} snapshots", records.size() - 1) : ""),
            yes);
    const Pool::Lock held = pool.lock();
    const Started started = started_devices(pool.volume().number());
    for (const Record& record : records) {
      if (started.contains(record.id)) stop_device(pool, record);
    }
    for (Record& record : records) {
      record = pool.at(record.id);
      record.state = DD_DISK_REMOVING;
      pool.put(record);
    }
  });
  for (const Record& record : records) {
    if (pool.table().records().contains(record.id))
      throw Error(title + ": It is gone, but not all of its space is free yet");
  }
}

}  // namespace dedup::pool
