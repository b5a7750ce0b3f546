// SPDX-License-Identifier: GPL-2.0-or-later
// A running member, and the rules that all its dealings with etcd follow.
#pragma once

#include <set>

#include "cluster/ledger.hpp"
#include "etcd/view.hpp"

namespace dedup::cluster {

// With these, a transaction stays within etcd's limits: two conditions and up to five changes each.
inline constexpr size_t kTransactionChunks = 24;
static_assert(kTransactionChunks * (kMostListings + 1) + 2 <= kMostOperations);

// Nothing can be granted, offered, borrowed or unpinned until every member has registered.
class Frozen : public pass::Interrupted {
 public:
  using Interrupted::Interrupted;
};

// For one thread. It owns none of its parts.
struct Member {
  Member(const pass::Primitives& running, Slots& device, Etcd& client, Host self = Host::current());

  const pass::Primitives& volume;
  Slots& shared;
  Etcd& etcd;
  const Host host;
  const Ledger ledger;
  const Keys keys;
  const unsigned slot;

  // From the shared device alone.
  dd_slot_state state() const;
};

// A chunk's record, to be changed.
struct ChunkEdit {
  uint64_t number;
  Record record;
  Chunk chunk;
  // Even if it is the same: a listing of it changes, and others depend only on the chunk.
  bool rewrite = false;
  // So such a rewrite is a conflict. Otherwise only the record's value counts.
  bool relies_on_listings = false;

  // Makes the transaction depend on the record, and change it if the chunk was changed.
  void add_to(Transaction& transaction) const;
};

// The chunks that these blocks lie in, in order.
std::vector<ChunkEdit> read_chunks(const Member& member, const BlockSet& blocks);

// Makes the transaction depend on the grant, and give the group to that owner or to nobody.
void set_owner(const Keys& keys, Transaction& transaction, const Record& grant,
               std::optional<unsigned> owner);

// While one exists, no other thread or process acts for the member. Making one registers the
// member's ledger if etcd lacks it, and then throws Frozen if others' are still lacking.
class Turn {
 public:
  explicit Turn(Member& acting);

  Member& member;

  const View& view() const { return view_; }
  dd_slot_state state() const { return view_.slots[member.slot].state; }
  void set_state(dd_slot_state state);

  // Builds and commits a transaction, afresh after each conflict. If `build` returns false there
  // is nothing to do.
  void transact(const std::function<bool(Transaction&)>& build);
  // Must come between a transaction and the kernel's use of it. Throws Frozen if that is unsafe.
  void confirm();
  // Throws Frozen if etcd has lost anything since the turn began.
  void look_again();
  // While a transaction is built: a number that no listing has had.
  ListingId next_listing() { return {member.slot, head_.listings++}; }

  // All that the group has.
  std::map<uint64_t, Chunk> read_group(uint64_t group) const;
  std::set<uint64_t> numbers_under(const std::string& prefix) const;
  // Changes the chunks that the blocks lie in, in as many transactions as that takes. `change` is
  // called again after a conflict. The first attempt takes what is `known`, in order, for current:
  // however old that is, the transaction depends on it.
  void edit_chunks(const BlockSet& blocks,
                   const std::function<void(std::vector<ChunkEdit>&, Transaction&)>& change,
                   std::span<const ChunkEdit> known = {});
  // Gives up the slot.
  void vacate();

 private:
  void check_slot() const;
  void require_thawed() const;
  void write_slot(Slot slot);
  void register_ledger();
  void register_group(uint64_t number, const Group& group);

  SlotLock lock_;
  View view_;
  uint64_t breaks_ = member.etcd.breaks();
  Head head_;  // of the latest transaction
};

// Holds the foreign blocks that are in use with no hold, as after a repair.
void restore_holds(const Member& member);

}  // namespace dedup::cluster
