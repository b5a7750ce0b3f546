// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster_status.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <nlohmann/json.hpp>

#include "base/text.hpp"
#include "daemon/foreground.hpp"
#include "disk/catalog_kind.hpp"
#include "disk/volume.hpp"
#include "report/cluster_info.hpp"

namespace dedup::cluster {
namespace {

struct ClusterStatus {
  explicit ClusterStatus(const Member& member)
      : slots(member.shared.read()), groups(member.shared.device().blocks() / kGroupBlocks) {
    try {
      const View seen(member.shared, member.etcd);
      member.etcd.scan(KeyRange::under(member.keys.grants()), [&](const Record& grant) {
        ++owned[decode_owner(grant).value_or(kOrphan)];
        ++granted;
      });
      for (unsigned slot = 0; slot < DD_SLOTS; ++slot) slots[slot] = seen.described(slot);
      view = seen;
    } catch (const EtcdError& error) {
      failure = error.what();
    }
  }

  uint64_t free_groups() const { return groups - std::min(groups, granted); }
  // What etcd says of the groups counts only while it is whole.
  Json if_known(uint64_t number) const {
    return view && !view->is_frozen() ? Json(number) : Json();
  }

  std::vector<std::string> awaited() const {
    std::vector<std::string> titles;
    if (!view) return titles;
    for (const unsigned slot : view->awaited()) titles.push_back(view->title(slot));
    return titles;
  }

  std::vector<Slot> slots;
  uint64_t groups;
  std::optional<View> view;
  std::string failure;
  std::array<uint64_t, kOrphan + 1> owned{};
  uint64_t granted = 0;
};

Json status_json(const Member& member, const ClusterStatus& status, const Statistics& statistics) {
  Json members = Json::array();
  for (unsigned slot = 0; slot < DD_SLOTS; ++slot) {
    if (status.slots[slot].is_vacant()) continue;
    members.push_back(slot_json(slot, status.slots[slot]));
    members.back()["groups"] = status.if_known(status.owned[slot]);
  }
  return {{"name", member.volume.name()},
          {"cluster", uuid_text(member.shared.label())},
          {"slot", member.slot},
          {"catalog", catalog_name(catalog_of(member.shared.label()))},
          {"etcd_reachable", status.view.has_value()},
          {"era", status.view ? Json(status.view->era().number) : Json()},
          {"frozen", status.view ? Json(status.view->is_frozen()) : Json()},
          {"awaited", status.awaited()},
          {"groups", status.groups},
          {"free_groups", status.if_known(status.free_groups())},
          {"orphaned_groups", status.if_known(status.owned[kOrphan])},
          {"data_blocks_used", statistics.number(DD_STAT_DATA_USED)},
          {"data_blocks_total", statistics.number(DD_STAT_DATA_TOTAL)},
          {"pinned_blocks", statistics.number(DD_STAT_PINNED)},
          {"borrowed_blocks", statistics.number(DD_STAT_BORROWED)},
          {"members", members}};
}

void print_status_text(const Member& member, const ClusterStatus& status,
                       const Statistics& statistics) {
  using pass::print_row;
  const bool known = status.view && !status.view->is_frozen();
  const auto space = [&](uint64_t groups) {
    return known ? blocks_text(groups * kGroupBlocks) : "?";
  };
  print_row("Cluster", uuid_text(member.shared.label()));
  print_row("State", known         ? fmt::format("working, in era {}", status.view->era().number)
                     : status.view ? fmt::format("FROZEN until dedupd or optimize has run on {}",
                                                 fmt::join(status.awaited(), ", "))
                                   : "etcd is UNREACHABLE");
  print_row("Catalog", catalog_name(catalog_of(member.shared.label())));
  print_row("Space", fmt::format("{}: {} free, {} awaiting a new owner",
                                 blocks_text(status.groups * kGroupBlocks),
                                 space(status.free_groups()), space(status.owned[kOrphan])));
  print_row("This member", fmt::format("stores {} and has room for {}; offers {}, borrows {}",
                                       blocks_text(statistics.number(DD_STAT_DATA_USED)),
                                       blocks_text(member.ledger.membership().writable_blocks),
                                       blocks_text(statistics.number(DD_STAT_PINNED)),
                                       blocks_text(statistics.number(DD_STAT_BORROWED))));
  constexpr const char* kColumns = "{:>4}  {:<8} {:>10}  {:<16} {}\n";
  fmt::print("\n");
  fmt::print(kColumns, "SLOT", "STATE", "GRANTED", "HOST", "MEMBER");
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    const Slot& slot = status.slots[number];
    if (slot.is_vacant()) continue;
    fmt::print(kColumns, number, state_name(slot), space(status.owned[number]),
               printable(slot.host.name),
               slot.state == DD_SLOT_VACANT ? ""
               : slot.name.empty()          ? uuid_text(slot.uuid)
                                            : printable(slot.name));
  }
}

}  // namespace

bool print_status(const Member& member, bool json) {
  const ClusterStatus status(member);
  const Statistics statistics = member.volume.statistics();
  if (json) {
    print_json(status_json(member, status, statistics));
  } else {
    print_status_text(member, status, statistics);
  }
  if (!status.view) fmt::print(stderr, "dedupctl: {}\n", printable(status.failure));
  return status.view.has_value();
}

}  // namespace dedup::cluster
