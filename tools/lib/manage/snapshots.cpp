// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/snapshots.hpp"

#include <dm-dedup/protocol.h>
#include <fmt/format.h>
#include <uuid/uuid.h>

#include "base/error.hpp"
#include "live/damage.hpp"
#include "manage/content.hpp"
#include "manage/known_damage.hpp"
#include "sys/confirm.hpp"

namespace dedup::pool {

void check_snapshots(std::span<const Subject> subjects) {
  if (subjects.size() > DD_MAX_ARMED)
    throw UsageError(fmt::format("At most {} snapshots can be taken at once", DD_MAX_ARMED));
  std::set<std::string> names;
  for (const Subject& subject : subjects) {
    if (subject.pool != subjects.front().pool)
      throw UsageError("Snapshots of one instant must be in one pool: take the others apart");
    if (!names.insert(subject.name()).second) throw UsageError(subject.text() + " is named twice");
  }
}

void take_snapshots(Pool& pool, std::span<const Subject> subjects) {
  pool.change([&] {
    pool.await_recount();
    std::vector<Record> snapshots;
    std::vector<Capture> captures;
    {
      const Pool::Lock held = pool.lock();
      for (const Subject& subject : subjects) {
        const Record disk = pool.get(subject.disk);
        pool.claim(disk, Claim::kShared);
        Record& snapshot = snapshots.emplace_back(snapshot_of(disk, subject.snapshot));
        snapshot.deed = pool.table().next_id();
        uuid_generate_random(snapshot.uuid.data());
        pool.require_unused(snapshot);
        captures.push_back({disk, 0});
      }
      for (size_t i = 0; i < captures.size(); ++i) {
        snapshots[i] = pool.begin(snapshots[i], captures[i].disk.area.blocks);
        captures[i].to = snapshots[i].area.first;
      }
    }
    capture_disks(pool, captures);
    finish(pool, snapshots.front().id);
    for (const Record& snapshot : snapshots) warn_of_damage(pool, snapshot);
  });
}

void roll_back(Pool& pool, const Subject& snapshot, bool yes) {
  pool.change([&] {
    Record disk;
    Record source;
    {
      const Pool::Lock held = pool.lock();
      disk = pool.get(snapshot.disk);
      source = pool.get(snapshot.name());
      pool.claim(disk, Claim::kExclusive);
      pool.claim(source, Claim::kShared);
      require_closed(pool, disk);
    }
    confirm(fmt::format("{}: This replaces its content with that of {}, from {}", pool.title(disk),
                        pool.table().name_of(source), time_text(source.created)),
            yes);
    {
      const Pool::Lock held = pool.lock();
      disk.spare = pool.begin_spare(disk.id, source.area.blocks);
    }
    clone_area(pool, source.area, disk.spare.first);
    switch_to_spare(pool, disk.id);
    disk = pool.at(disk.id);
    warn_of_damage(pool, disk);
    if (disk.quota != 0) warn_beyond_quota(pool, disk, pool.count_held(disk.area));
  });
}

}  // namespace dedup::pool
