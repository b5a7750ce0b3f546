// SPDX-License-Identifier: GPL-2.0-or-later
// A block's fingerprint has the number of its domain, and the module shares by that. So a found
// disk gets the number that its blocks have, or a later domain could take that and share them.
#include "manage/recover.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <ctime>

#include "base/error.hpp"
#include "sys/confirm.hpp"
#include "sys/interruption.hpp"

namespace dedup::pool {
namespace {

// The module hashes anew what has no fingerprint to rely on, which says nothing of its old domain.
std::optional<unsigned> stored_domain(const Pool& pool, Area area) {
  std::optional<unsigned> found;
  const auto look_at = [&](const std::string& line) {
    if (found) return;
    const uint64_t fingerprint = std::strtoull(&line[line.rfind(' ') + 1], nullptr, 16);
    const unsigned domain =
        dd_has_domain(fingerprint) ? (fingerprint >> DD_DOMAIN_SHIFT) % DD_DOMAINS : 0;
    if (domain < kNobodysDomain) found = domain;
  };
  for (uint64_t at = area.first; !found && at < area.end();) {
    check_interruption();
    const std::string reply = pool.send(fmt::format("fingerprints {} {}", at, area.end() - at));
    at = parse_next(reply, LogicalBlock(at), look_at).value();
  }
  return found;
}

// Each GiB is of one disk at most. Returns a disk for each run of them that is of one domain.
std::vector<Record> split_by_domain(const Pool& pool, const Record& found) {
  std::set<uint64_t> starts;
  pool.for_each_extent(found.area, [&](Area data) {
    for (uint64_t at = data.first - data.first % DD_DISK_ALIGNMENT; at < data.end();
         at += DD_DISK_ALIGNMENT) {
      starts.insert(at);
    }
  });
  std::vector<Record> parts{found};
  std::optional<unsigned> known;
  for (const uint64_t start : starts) {
    const std::optional<unsigned> domain = stored_domain(pool, {start, DD_DISK_ALIGNMENT});
    if (domain && known && domain != known) {
      parts.push_back(
          {.area = {start, 0}, .name = fmt::format("{}.{}", found.name, parts.size() + 1)});
    }
    if (domain) known = domain;
    parts.back().domain = known.value_or(0);
    parts.back().area.blocks = start + DD_DISK_ALIGNMENT - parts.back().area.first;
  }
  return parts;
}

std::string name_of_domain(const Table& table, unsigned number) {
  std::set<std::string> taken;
  for (const auto& [id, record] : table.records()) {
    if (record.domain == number) return record.domain_name;
    taken.insert(record.domain_name);
  }
  std::string name = fmt::format("lost-{}", number);
  while (taken.contains(name)) name += '+';
  return name;
}

void add_found(Pool& pool, Record& disk) {
  // Whose data it is, nobody knows.
  if (disk.domain == 0) disk.domain = pool.free_domain();
  disk.domain_name = name_of_domain(pool.table(), disk.domain);
  while (pool.table().find(disk.name) != nullptr) disk.name += '+';
  disk.id = pool.table().next_id();
  disk.state = DD_DISK_READY;
  disk.created = std::time(nullptr);
  disk.is_manual = true;
  pool.put(disk);
}

}  // namespace

std::vector<std::string> recover_disks(Pool& pool, bool yes) {
  if (const size_t lost = pool.table().lost_slots()) {
    confirm(fmt::format("{}: This gives up {} records that cannot be read, and keeps their data",
                        pool.name(), lost),
            yes);
    pool.give_up_lost();
  }
  std::vector<std::string> names;
  pool.change([&] {
    const Pool::Lock held = pool.lock();
    const auto set_apart = [&](const std::vector<Record>& records) {
      for (const Record& each : records)
        pool.announce({.area = each.area, .domain = kNobodysDomain});
    };
    const std::vector<Record> strays = disks_for_strays(pool.table(), pool.data_walk());
    set_apart(strays);
    pool.send("disks-known");
    std::vector<Record> disks;
    for (const Record& stray : strays)
      std::ranges::move(split_by_domain(pool, stray), std::back_inserter(disks));
    set_apart(disks);
    // Only once the others have their numbers is it known which are free.
    std::stable_partition(disks.begin(), disks.end(),
                          [](const Record& disk) { return disk.domain != 0; });
    for (Record& disk : disks) {
      add_found(pool, disk);
      names.push_back(disk.name);
    }
  });
  std::ranges::sort(names);
  return names;
}

}  // namespace dedup::pool
