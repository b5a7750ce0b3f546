// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/collector.hpp"

#include "cluster/listings.hpp"

namespace dedup::cluster {

uint64_t collect_holds(Turn& turn, uint64_t group) {
  const Member& member = turn.member;
  const Entries holds = member.ledger.entries(group);
  BlockSet recorded;
  for (const auto& [number, chunk] : turn.read_group(group)) {
    recorded.add(number, chunk.borrowed_by(member.slot));
  }
  BlockSet all = holds.all;
  all.add(recorded);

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
  turn.edit_chunks(differing, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    for (ChunkEdit& edit : edits) edit.chunk.set_borrowed_by(member.slot, kept.in(edit.number));
    transaction.put(marker);
  });
  if (kept.empty()) {
    turn.transact([&](Transaction& transaction) {
      transaction.erase(marker);
      return true;
    });
  } else if (!differing.empty()) {
    turn.confirm();
  }
  return released.blocks();
}

uint64_t collect_pins(Turn& turn, uint64_t group) {
  const Member& member = turn.member;
  const Entries pins = member.ledger.entries(group);
  const auto still_offered = [&](uint64_t number, Chunk chunk) {
    chunk.set_borrowed_by(member.slot, {});
    const Mask wanted = turn.state() == DD_SLOT_ACTIVE ? pins.mapped.in(number) : Mask();
    return chunk.borrowed() | (chunk.offered & wanted);
  };

  std::map<uint64_t, Chunk> chunks = turn.read_group(group);
  for (const auto& [number, mask] : pins.all) chunks[number];
  BlockSet doubtful;
  for (const auto& [number, chunk] : chunks) {
    doubtful.add(number, (chunk.offered | pins.all.in(number)) & ~still_offered(number, chunk));
    doubtful.add(number, chunk.borrowed_by(member.slot));
  }

  std::map<uint64_t, Mask> needed;
  turn.edit_chunks(doubtful, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    for (ChunkEdit& edit : edits) {
      needed[edit.number] = still_offered(edit.number, edit.chunk);
      edit.chunk.set_borrowed_by(member.slot, {});
      edit.chunk.offered &= needed[edit.number];
      edit.chunk.listed &= edit.chunk.offered;
    }
    tidy_listings(member, edits, transaction);
  });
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
  const uint64_t phase = runs_++ % kRotation;
  for (const auto& entry : groups) {
    const uint64_t number = entry.first;
    const Group& listed = entry.second;
    if (listed.entered == 0 && !marked.contains(number)) continue;
    const auto seen = seen_.find(number);
    if (seen != seen_.end() && seen->second == listed && number % kRotation != phase) continue;
    supervisor.step(pass::Activity::kIdle, 0, 0);
    Turn turn(member);
    const Group group = member.ledger.group(number);
    if (!group.is_owned()) {
      collected.released += collect_holds(turn, number);
    } else {
      collected.unpinned += collect_pins(turn, number);
      turn.transact([&](Transaction& transaction) {
        transaction.erase(numbered(member.keys.holds(member.slot), number));
        return marked.contains(number);
      });
    }
    seen_[number] = group;
  }
  if (collected.released + collected.unpinned != 0) member.volume.commit();
  return collected;
}

}  // namespace dedup::cluster
