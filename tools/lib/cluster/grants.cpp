// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/grants.hpp"

#include <fmt/format.h>

#include "cluster/collector.hpp"

namespace dedup::cluster {
namespace {

// Each changes three keys.
constexpr size_t kTransactionGroups = 32;
constexpr size_t kSearchedGrants = 256;

// Takes those of the groups that belong to `from` still, and returns how many.
uint64_t take_groups(Turn& turn, const std::vector<uint64_t>& groups,
                     std::optional<unsigned> from) {
  const Member& member = turn.member;
  std::vector<std::string> keys;
  keys.reserve(groups.size());
  for (const uint64_t group : groups) keys.push_back(numbered(member.keys.grants(), group));
  // A volume that cannot be written is to take nothing.
  member.volume.commit();
  std::vector<uint64_t> taken;
  turn.transact([&](Transaction& transaction) {
    taken.clear();
    for (const Record& grant : member.etcd.get(keys)) {
      const std::optional<unsigned> owner = decode_owner(grant);
      if (owner != from && owner != member.slot) continue;
      set_owner(member.keys, transaction, grant, member.slot);
      taken.push_back(number_in(grant.key));
    }
    return !taken.empty();
  });
  if (taken.empty()) return 0;

  // Nobody can begin to hold more than this, so it is read before the confirmation covers it.
  BlockSet live;
  for (const uint64_t group : taken) {
    for (const auto& [number, chunk] : turn.read_group(group))
      live.add(number, chunk.offered | chunk.borrowed());
  }
  turn.confirm();
  // The grant turns these holds into pins.
  bool all_borrowed = false;
  try {
    all_borrowed = member.ledger.hold(live).blocks() == live.blocks();
  } catch (const LedgerFull&) {
    // Another member can adopt them, but not those with data of this one's that a repair left
    // unheld.
    if (member.ledger.membership().unheld_blocks != 0) throw;
    for (const uint64_t group : taken) give_back(turn, group);
    return 0;
  }
  for (const uint64_t group : taken) {
    if (!all_borrowed || !member.ledger.set_grant(group, DD_GRANT_OWN)) {
      throw pass::Interrupted(
          fmt::format("{}: Group {} cannot be taken yet", member.volume.name(), group));
    }
  }
  return taken.size();
}

uint64_t take_all(Turn& turn, const std::set<uint64_t>& groups, unsigned from) {
  const uint64_t end = turn.member.ledger.group_count();
  uint64_t taken = 0;
  for (auto next = groups.begin(); next != groups.end() && *next < end;) {
    std::vector<uint64_t> some;
    while (next != groups.end() && *next < end && some.size() < kTransactionGroups)
      some.push_back(*next++);
    taken += take_groups(turn, some, from);
  }
  return taken;
}

// Members start far apart, so that each one's data stays in sequence and they seldom compete.
uint64_t search_start(const Member& member, const Groups& groups, uint64_t end) {
  for (auto group = groups.rbegin(); group != groups.rend(); ++group) {
    if (group->second.is_owned()) return group->first;
  }
  uint64_t reversed = 0;
  for (unsigned bit = 1; bit < DD_SLOTS; bit *= 2)
    reversed = 2 * reversed + (member.slot / bit) % 2;
  return end * reversed / DD_SLOTS;
}

void find_free(const Member& member, const Groups& in_use, uint64_t first, uint64_t end,
               size_t most, std::vector<uint64_t>& found) {
  while (first < end && found.size() < most) {
    const std::vector<Record> grants =
        member.etcd.page(numbered(member.keys.grants(), first, end), kSearchedGrants);
    std::set<uint64_t> granted;
    for (const Record& grant : grants) granted.insert(number_in(grant.key));
    const uint64_t known = grants.size() < kSearchedGrants ? end : *granted.rbegin() + 1;
    for (; first < known && found.size() < most; ++first) {
      if (!granted.contains(first) && !in_use.contains(first)) found.push_back(first);
    }
  }
}

// etcd may name the member as an owner where the kernel does not, but never the other way round.
uint64_t finish_grants(Turn& turn) {
  const Member& member = turn.member;
  std::set<uint64_t> unfinished = turn.numbers_under(member.keys.owns(member.slot));
  for (const auto& [number, group] : member.ledger.groups()) {
    if (group.is_owned() && unfinished.erase(number) == 0) {
      turn.look_again();
      throw Error(fmt::format(
          "{}: etcd has not granted it group {}, as if its metadata device had been put back to an "
          "old state: stop it, and run dedupctl check on the shared device",
          member.volume.name(), number));
    }
    if (group.grant == DD_GRANT_DRAINING && turn.state() != DD_SLOT_LEAVING) {
      member.ledger.set_grant(number, DD_GRANT_OWN);
    }
  }
  return take_all(turn, unfinished, member.slot);
}

uint64_t return_surplus(Turn& turn, uint64_t room) {
  const Ledger& ledger = turn.member.ledger;
  const Groups groups = ledger.groups();
  uint64_t returned = 0;
  for (auto group = groups.rbegin(); group != groups.rend(); ++group) {
    if (group->second.grant != DD_GRANT_OWN || group->second.used != 0) continue;
    if (ledger.membership().writable_blocks < room + kGroupBlocks) break;
    returned += give_back(turn, group->first) ? 1 : 0;
  }
  return returned;
}

}  // namespace

uint64_t wanted_room(const pass::Primitives& volume) {
  return volume.setting(DD_SET_CLUSTER_FREE) / kBlockSize;
}

Supplied supply(Turn& turn, uint64_t room) {
  const Member& member = turn.member;
  Supplied supplied;
  for (uint64_t has = 0;
       !supplied.exhausted && (has = member.ledger.membership().writable_blocks) < room;) {
    const size_t most = std::min<uint64_t>((room - has - 1) / kGroupBlocks + 1, kTransactionGroups);
    const uint64_t end = member.ledger.group_count();
    const Groups in_use = member.ledger.groups_so_far();
    const uint64_t start = search_start(member, in_use, end);
    std::vector<uint64_t> groups;
    find_free(member, in_use, start, end, most, groups);
    find_free(member, in_use, 0, start, most, groups);
    supplied.exhausted = groups.empty();
    supplied.granted += take_groups(turn, groups, std::nullopt);
  }
  return supplied;
}

Supplied tend(Turn& turn, uint64_t room) {
  const Member& member = turn.member;
  Supplied supplied{finish_grants(turn)};
  restore_holds(member);
  if (turn.state() == DD_SLOT_LEFT) return supplied;
  if (turn.state() == DD_SLOT_ACTIVE) {
    supplied.granted += take_all(turn, turn.numbers_under(member.keys.owns(kOrphan)), kOrphan);
  }
  supplied += supply(turn, room);
  supplied.returned = return_surplus(turn, room);
  return supplied;
}

bool give_back(Turn& turn, uint64_t group) {
  const Member& member = turn.member;
  if (!member.ledger.set_grant(group, DD_GRANT_FOREIGN)) return false;
  // Its pins are holds now. Those that it needs are entered before anyone else can own the group.
  if (member.ledger.group(group).entered != 0) collect_holds(turn, group);
  turn.transact([&](Transaction& transaction) {
    const Record grant = member.etcd.get(numbered(member.keys.grants(), group));
    if (decode_owner(grant) != member.slot) return false;
    const bool is_empty = turn.read_group(group).empty();
    set_owner(member.keys, transaction, grant, is_empty ? std::nullopt : std::optional(kOrphan));
    return true;
  });
  return true;
}

}  // namespace dedup::cluster
