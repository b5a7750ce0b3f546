// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/leave.hpp"

#include <algorithm>
#include <unordered_map>

#include "cluster/catalog.hpp"
#include "cluster/collector.hpp"
#include "cluster/grants.hpp"

namespace dedup::cluster {
namespace {

// Writes may link to a block again until it is released, so one round may not do.
constexpr int kLeavingRounds = 10;
constexpr size_t kMostRemembered = 1 << 20;

// Brings all that the volume maps into groups that it keeps.
class Homecoming {
 public:
  Homecoming(Member& member, pass::Supervisor& supervisor)
      : member_(member), supervisor_(supervisor), groups_(member.ledger.groups()) {
    for (const auto& [number, group] : groups_) {
      if (group.grant != DD_GRANT_OWN) total_ += group.references - group.entered;
    }
  }

  // Returns how many blocks it has copied.
  uint64_t run() {
    if (total_ == 0) return 0;
    member_.volume.for_each_extent(member_.volume.whole(), [&](const Extent& extent) {
      for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
        const auto group = groups_.find(group_of(*extent.physical + i));
        if (group == groups_.end() || group->second.grant == DD_GRANT_OWN) continue;
        away_.push_back({extent.logical + i, *extent.physical + i, extent.references});
        if (away_.size() == DD_STEP_BLOCKS) bring();
      }
    });
    bring();
    return copied_;
  }

 private:
  // Each block is copied once, and its other references are then linked to the copy.
  void bring() {
    supervisor_.step(pass::Activity::kDefragmenting, done_, total_);
    done_ += away_.size();
    if (copies_.size() > kMostRemembered) copies_.clear();
    std::vector<pass::Mapping> first;
    std::vector<pass::Mapping> again;
    for (const pass::Mapping& block : std::exchange(away_, {})) {
      const bool known = copies_.contains(block.physical.value());
      (known ? again : first).push_back(block);
      if (!known && block.references > 1) copies_[block.physical.value()];
    }
    copy(first);

    std::vector<pass::Offer> offers;
    offers.reserve(again.size());
    for (const pass::Mapping& block : again)
      offers.push_back({block.logical, copies_[block.physical.value()]});
    const std::vector<pass::Answer> answers = member_.volume.share(offers);
    std::vector<pass::Mapping> refused;
    for (size_t i = 0; i < again.size(); ++i) {
      if (answers[i] != pass::Answer::kShared) refused.push_back(again[i]);
    }
    copy(refused);
  }

  void copy(std::span<const pass::Mapping> blocks) {
    while (!blocks.empty()) {
      pass::Span span{blocks.front().logical, 1};
      while (span.blocks < blocks.size() && blocks[span.blocks].logical == span.end())
        ++span.blocks;
      move(span);
      member_.volume.for_each_extent(span, [&](const Extent& extent) {
        for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
          const auto entry = copies_.find(blocks[extent.logical - span.first + i].physical.value());
          if (entry != copies_.end()) entry->second = *extent.physical + i;
        }
      });
      copied_ += span.blocks;
      blocks = blocks.subspan(span.blocks);
    }
  }

  void move(pass::Span span) {
    pass::Move outcome = member_.volume.move(span);
    if (outcome == pass::Move::kNoRoom) {
      Turn turn(member_);
      supply(turn, std::max(wanted_room(member_.volume),
                            member_.ledger.membership().writable_blocks + kGroupBlocks));
      outcome = member_.volume.move(span);
    }
    if (outcome == pass::Move::kDone) return;
    throw Error(
        member_.volume.name() +
        (outcome == pass::Move::kNoRoom
             ? ": The shared device has no room for copies of what it shares: make room"
             : ": Some data that it shares is damaged: see dedupctl verify, write that again") +
        ", and run leave again");
  }

  Member& member_;
  pass::Supervisor& supervisor_;
  const Groups groups_;
  std::vector<pass::Mapping> away_;
  std::unordered_map<uint64_t, PhysicalBlock> copies_;
  uint64_t total_ = 0;
  uint64_t done_ = 0;
  uint64_t copied_ = 0;
};

// What is pinned after a collection is borrowed by others.
void drain_pinned_groups(Member& member) {
  const Turn turn(member);
  for (const auto& [number, group] : member.ledger.groups()) {
    if (group.grant == DD_GRANT_OWN && group.entered != 0)
      member.ledger.set_grant(number, DD_GRANT_DRAINING);
  }
}

uint64_t hand_over(Turn& turn, dd_grant grant) {
  const Member& member = turn.member;
  member.volume.commit();
  uint64_t groups = 0;
  for (const auto& [number, group] : member.ledger.groups()) {
    if (group.grant == grant && group.references == group.entered)
      groups += give_back(turn, number) ? 1 : 0;
  }
  return groups;
}

bool shares_nothing(const Member& member) {
  return std::ranges::all_of(member.ledger.groups(), [](const auto& entry) {
    return entry.second.grant == DD_GRANT_OWN && entry.second.entered == 0;
  });
}

}  // namespace

Departure leave(Member& member, const std::filesystem::path& directory,
                pass::Supervisor& supervisor) {
  Departure departure;
  {
    Turn turn(member);
    // Should it come back, it offers everything again.
    Catalog::erase(directory);
    TidyMark::erase(directory);
    turn.set_state(DD_SLOT_LEAVING);
    departure.returned_groups = tend(turn, wanted_room(member.volume)).returned;
  }
  for (int round = 0;; ++round) {
    Collector().run(member, supervisor);
    if (shares_nothing(member)) break;
    if (round == kLeavingRounds) {
      throw Error(member.volume.name() + ": Writes keep linking to shared blocks: run leave again");
    }
    drain_pinned_groups(member);
    departure.copied_blocks += Homecoming(member, supervisor).run();
    Turn turn(member);
    departure.returned_groups += hand_over(turn, DD_GRANT_DRAINING);
  }

  const bool is_empty = member.volume.statistics().number(DD_STAT_LOGICAL_MAPPED) == 0;
  Turn turn(member);
  if (is_empty) departure.returned_groups += hand_over(turn, DD_GRANT_OWN);
  departure.vacated = is_empty && member.ledger.groups().empty() &&
                      turn.numbers_under(member.keys.owns(member.slot)).empty();
  if (departure.vacated) {
    turn.vacate();
  } else {
    departure.returned_groups += tend(turn, wanted_room(member.volume)).returned;
    turn.set_state(DD_SLOT_LEFT);
  }
  return departure;
}

}  // namespace dedup::cluster
