// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/crosscheck.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <bitset>
#include <map>

#include "offline/map.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

using GroupBits = std::bitset<DD_GROUP_BLOCKS>;

// What one member has in one group.
struct Use {
  GroupBits mapped;
  GroupBits ledger;
};

using Uses = std::map<size_t, Use>;  // by member

// The uses of the groups from `first` on. When memory runs out it gives up the highest.
class UseWindow {
 public:
  static constexpr uint64_t kEndless = ~uint64_t{0};

  UseWindow(uint64_t first, uint64_t memory) : first_(first), memory_(memory) {}

  void add(size_t member, const MapPage& page) {
    if (page.id.level != 0) return;
    for (const uint64_t block : page.entries) {
      const uint64_t group = block / DD_GROUP_BLOCKS;
      if (!dd_entry_has_block(block) || group < first_ || group >= end_) continue;
      const auto [use, is_new] = groups_[group].try_emplace(member);
      (dd_is_ledger_page(page.id) ? use->second.ledger : use->second.mapped)
          .set(block % DD_GROUP_BLOCKS);
      if (is_new) make_room();
    }
  }

  uint64_t end() const { return end_; }
  const std::map<uint64_t, Uses>& groups() const { return groups_; }

 private:
  void make_room() {
    for (++uses_; uses_ * (sizeof(Use) + 128) > memory_ && groups_.size() > 1;) {
      const auto highest = groups_.extract(std::prev(groups_.end()));
      uses_ -= highest.mapped().size();
      end_ = highest.key();
    }
  }

  uint64_t first_;
  uint64_t end_ = kEndless;
  uint64_t memory_;
  uint64_t uses_ = 0;
  std::map<uint64_t, Uses> groups_;
};

class Crosschecker {
 public:
  Crosschecker(const std::vector<Metadata>& members, DamageList& damage)
      : members_(members), directories_(members.begin(), members.end()), damage_(damage) {}

  SharingFigures run(const OfflineOptions& options) {
    check_owners();
    for (uint64_t first = 0; first != UseWindow::kEndless;) {
      UseWindow window(first, options.memory);
      ProgressBar bar("Comparing the members", options.show_progress ? members_.size() : 0);
      for (size_t member = 0; member < members_.size(); ++member) {
        walk_map(members_[member], [&](const MapPage& page) { window.add(member, page); });
        bar.advance();
      }
      for (const auto& [group, uses] : window.groups()) compare(group, uses);
      first = window.end();
    }
    return figures_;
  }

 private:
  std::string name(size_t member) const { return members_[member].device().name(); }

  std::vector<size_t> owners_of(uint64_t group) {
    std::vector<size_t> owners;
    for (size_t member = 0; member < members_.size(); ++member) {
      if (directories_[member].group(group).grant != DD_GRANT_FOREIGN) owners.push_back(member);
    }
    return owners;
  }

  void check_owners() {
    uint64_t groups = 0;
    for (const Metadata& member : members_) groups = std::max(groups, member.described_groups());
    for (uint64_t group = 0; group < groups; ++group) {
      std::vector<std::string> names;
      for (const size_t owner : owners_of(group)) names.push_back(name(owner));
      if (names.size() < 2) continue;
      damage_.add(DamageKind::kOwners,
                  fmt::format("Group {} is granted to {}", group, fmt::join(names, " and to ")));
    }
  }

  void compare(uint64_t group, const Uses& uses) {
    const std::vector<size_t> owners = owners_of(group);
    const auto is_owner = [&](size_t member) { return std::ranges::count(owners, member) != 0; };
    Use owned;
    for (const auto& [member, use] : uses) {
      if (!is_owner(member)) continue;
      owned.mapped |= use.mapped;
      owned.ledger |= use.ledger;
    }
    Use borrowed;
    for (const auto& [member, use] : uses) {
      if (is_owner(member)) continue;
      borrowed.mapped |= use.mapped;
      borrowed.ledger |= use.ledger;
      figures_.unused_holds += (use.ledger & ~use.mapped).count();
      report(DamageKind::kUnheld, member, group, use.mapped & ~use.ledger, "with no hold");
      if (owners.empty()) continue;
      report(DamageKind::kUnpinned, member, group, (use.mapped | use.ledger) & ~owned.ledger,
             fmt::format("that {} owns and has not pinned", name(owners.front())));
    }
    figures_.used += (owned.mapped | owned.ledger | borrowed.mapped | borrowed.ledger).count();
    figures_.unheld_pins += (owned.ledger & ~owned.mapped & ~borrowed.ledger).count();
    if (owners.empty()) figures_.unowned_borrowed += borrowed.ledger.count();
  }

  void report(DamageKind kind, size_t member, uint64_t group, const GroupBits& blocks,
              const std::string& fault) {
    if (blocks.none()) return;
    size_t first = 0;
    while (!blocks[first]) ++first;
    damage_.add(
        kind, fmt::format("{} uses blocks of group {} {}: {} of them, from block {}", name(member),
                          group, fault, blocks.count(), group * DD_GROUP_BLOCKS + first));
  }

  const std::vector<Metadata>& members_;
  std::vector<Directory> directories_;
  DamageList& damage_;
  SharingFigures figures_;
};

}  // namespace

SharingFigures crosscheck(const std::vector<Metadata>& members, const OfflineOptions& options,
                          DamageList& damage) {
  return Crosschecker(members, damage).run(options);
}

}  // namespace dedup
