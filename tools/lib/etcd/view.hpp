// SPDX-License-Identifier: GPL-2.0-or-later
// The slots beside etcd's heads: whether etcd still remembers all that the members rely on.
#pragma once

#include "etcd/records.hpp"

namespace dedup::cluster {

struct View {
  // Reads the slots first, so that etcd is at least as new unless it has lost something.
  View(const Slots& shared, Etcd& etcd);

  std::vector<Slot> slots;
  Record era_record;
  CurrentEra current_era;
  std::vector<Record> head_records;  // by slot
  uint64_t etcd_identity = 0;

  const Era& era() const { return current_era.era; }
  Head head(unsigned slot) const { return Head::decode(head_records.at(slot)); }
  // The head for a slot's next transaction.
  Head next_head(unsigned slot, const Uuid& uuid, const Host& host) const;
  // The slot, and if it is damaged, the member that its head has last seen in it.
  Slot described(unsigned slot) const;
  // The slot, with the head's revision and stamp.
  Slot stamped(unsigned slot) const;
  // The same, with this member in it. What a damaged slot knew may be what etcd has lost, so its
  // successor contradicts the current era, and a new one begins.
  Slot seated(unsigned slot, const Uuid& uuid, const std::string& name, const Host& host) const;
  // Commits the transaction along with that head, and notes it here. False after a conflict.
  bool commit(Etcd& etcd, unsigned slot, const Head& head, Transaction transaction);
  // Whether etcd was wiped, restored or replaced, so that a new era must begin.
  bool is_broken() const;
  // The slots that have yet to register in this era.
  std::vector<unsigned> awaited() const;
  bool is_frozen() const { return is_broken() || !awaited().empty(); }
  // The member's name, or else its UUID, or else the slot's number.
  std::string title(unsigned slot) const;
};

// Drops all records of the view's era, unless another has begun meanwhile.
void begin_era(const View& view, const Keys& keys, Etcd& etcd);
// Begins a new era if it must, and returns a view that is not broken.
View mended_view(const Slots& shared, Etcd& etcd);

// Calls `attempt` until it has met no conflict, with short random pauses. Throws in the end.
void retry_conflicts(const std::function<bool()>& attempt);

// Keeps one host's processes from acting for a slot at the same time. The kernel releases a dead
// holder's. A device that is no file has no other users.
class SlotLock {
 public:
  // Stands for the choice of a vacant slot.
  static constexpr unsigned kJoining = DD_SLOTS;

  SlotLock(const Slots& shared, unsigned slot);
  ~SlotLock();
  SlotLock(const SlotLock&) = delete;
  SlotLock& operator=(const SlotLock&) = delete;

 private:
  bool set(short type) const;

  const FileDevice* file_;
  unsigned slot_;
};

}  // namespace dedup::cluster
