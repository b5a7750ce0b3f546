// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/collector.hpp"

#include <fmt/format.h>

#include <fstream>

#include "cluster/listings.hpp"

namespace dedup::cluster {
namespace {

constexpr const char* kTidyMark = "tidy";

BlockSet unused_among(const Entries& entries) {
  BlockSet unused;
  for (const auto& [number, mask] : entries.all)
    unused.add(number, mask & ~entries.mapped.in(number));
  return unused;
}

std::vector<ChunkEdit> chunks_in_scope(const Member& member, uint64_t group, Scope scope,
                                       const Entries& entries) {
  if (scope == Scope::kUnused) return read_chunks(member, unused_among(entries));
  BlockSet whole;
  for (uint64_t i = 0; i < kGroupChunks; ++i) whole.add(group * kGroupChunks + i, Mask().set());
  return read_chunks(member, whole);
}

}  // namespace

uint64_t collect_holds(Turn& turn, uint64_t group, Scope scope) {
  const Member& member = turn.member;
  const Entries holds = member.ledger.entries(group);
  // The group's marker may go only once all its chunks have been seen.
  if (holds.mapped.empty()) scope = Scope::kAll;
  const std::vector<ChunkEdit> known = chunks_in_scope(member, group, scope, holds);
  BlockSet recorded;
  BlockSet all;
  for (const ChunkEdit& edit : known) {
    recorded.add(edit.number, edit.chunk.borrowed_by(member.slot));
    all.add(edit.number, holds.all.in(edit.number) | recorded.in(edit.number));
  }

  // What only etcd has is asked about too: the kernel knows whether anything uses it.
  BlockSet unused;
  for (const auto& [number, mask] : all) unused.add(number, mask & ~holds.mapped.in(number));
  const BlockSet released = member.ledger.release(unused);
  BlockSet kept;
  BlockSet differing;
  for (const auto& [number, mask] : all) {
    kept.add(number, mask & ~released.in(number));
    differing.add(number, kept.in(number) ^ recorded.in(number));
  }

  const std::string marker = numbered(member.keys.holds(member.slot), group);
  const auto record = [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    for (ChunkEdit& edit : edits) edit.chunk.set_borrowed_by(member.slot, kept.in(edit.number));
    transaction.put(marker);
  };
  turn.edit_chunks(differing, record, known);
  if (kept.empty() && scope == Scope::kAll) {
    turn.transact([&](Transaction& transaction) {
      transaction.erase(marker);
      return true;
    });
  } else if (!differing.empty()) {
    turn.confirm();
  }
  return released.blocks();
}

uint64_t collect_pins(Turn& turn, uint64_t group, Scope scope) {
  const Member& member = turn.member;
  const Entries pins = member.ledger.entries(group);
  const auto still_offered = [&](uint64_t number, Chunk chunk) {
    chunk.set_borrowed_by(member.slot, {});
    const Mask wanted = turn.state() == DD_SLOT_ACTIVE ? pins.mapped.in(number) : Mask();
    return chunk.borrowed() | (chunk.offered & wanted);
  };

  const std::vector<ChunkEdit> known = chunks_in_scope(member, group, scope, pins);
  BlockSet doubtful;
  for (const ChunkEdit& edit : known) {
    const uint64_t number = edit.number;
    const Chunk& chunk = edit.chunk;
    doubtful.add(number, (chunk.offered | pins.all.in(number)) & ~still_offered(number, chunk));
    doubtful.add(number, chunk.borrowed_by(member.slot));
  }

  std::map<uint64_t, Mask> needed;
  const auto withdraw = [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    for (ChunkEdit& edit : edits) {
      needed[edit.number] = still_offered(edit.number, edit.chunk);
      edit.chunk.set_borrowed_by(member.slot, {});
      edit.chunk.offered &= needed[edit.number];
    }
    withdraw_listings(member, edits, transaction);
  };
  turn.edit_chunks(doubtful, withdraw, known);
  BlockSet unwanted;
  for (const auto& [number, mask] : needed) unwanted.add(number, pins.all.in(number) & ~mask);
  if (unwanted.empty()) return 0;
  turn.confirm();
  return member.ledger.unpin(unwanted).blocks();
}

Collected Collector::run(Member& member, pass::Supervisor& supervisor) {
  // A block that was overwritten or linked away counts as unused only after this.
  member.volume.commit();
  Groups groups = member.ledger.groups();
  const std::set<uint64_t> marked = Turn(member).numbers_under(member.keys.holds(member.slot));
  for (const uint64_t number : marked) groups[number];
  std::erase_if(seen_, [&](const auto& entry) { return !groups.contains(entry.first); });

  Collected collected;
  const bool is_active = member.state() == DD_SLOT_ACTIVE;
  const uint64_t phase = runs_++ % kRotation;
  for (const auto& entry : groups) {
    const uint64_t number = entry.first;
    const Group& listed = entry.second;
    if (listed.entered == 0 && !marked.contains(number)) continue;
    const auto seen = seen_.find(number);
    const bool is_due = number % kRotation == phase;
    if (seen != seen_.end() && seen->second == listed && !is_due) continue;
    supervisor.step(pass::Activity::kIdle, 0, 0);
    // A group that was just adopted or emptied still has its marker.
    const bool is_whole = is_due || compares_all_ || !is_active ||
                          (marked.contains(number) && (listed.is_owned() || listed.entered == 0));
    if (!is_whole && unused_among(member.ledger.entries(number)).empty()) {
      seen_[number] = listed;
      continue;
    }
    Turn turn(member);
    const Group group = member.ledger.group(number);
    const Scope scope = is_whole || group.grant != listed.grant ? Scope::kAll : Scope::kUnused;
    if (!group.is_owned()) {
      collected.released += collect_holds(turn, number, scope);
    } else {
      collected.unpinned += collect_pins(turn, number, scope);
      turn.transact([&](Transaction& transaction) {
        transaction.erase(numbered(member.keys.holds(member.slot), number));
        return marked.contains(number);
      });
    }
    seen_[number] = group;
  }
  if (collected.released + collected.unpinned != 0) member.volume.commit();
  compares_all_ = false;
  return collected;
}

void Collector::resume(uint64_t runs) {
  if (runs_ != 0) return;
  runs_ = runs;
  compares_all_ = false;
}

TidyMark::TidyMark(const std::filesystem::path& directory, const Member& member, const Era& era)
    : path_(directory / kTidyMark),
      occasion_(fmt::format("{}.{}.{}", era.number, era.id, member.volume.moment().history)) {
  std::string occasion;
  uint64_t runs = 0;
  const bool is_sound = static_cast<bool>(std::ifstream(path_) >> occasion >> runs);
  std::error_code error;
  if (std::filesystem::remove(path_, error) && is_sound && occasion == occasion_) runs_ = runs;
}

void TidyMark::erase(const std::filesystem::path& directory) {
  std::error_code ignored;
  std::filesystem::remove(directory / kTidyMark, ignored);
}

void TidyMark::leave(uint64_t runs) const {
  std::ofstream(path_) << occasion_ << ' ' << runs << '\n';
}

}  // namespace dedup::cluster
