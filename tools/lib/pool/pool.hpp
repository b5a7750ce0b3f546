// SPDX-License-Identifier: GPL-2.0-or-later
// A running pool: its table, the locks that commands share, and what the module is told of it.
//
// A range is on record before anything is written to it, and until its discard is durable. So
// whatever ends a command, its leftovers can be found, and the next change or start removes them.
#pragma once

#include <exception>
#include <set>

#include "live/running.hpp"
#include "pool/places.hpp"

namespace dedup::pool {

using Notes = std::function<void(const std::string&)>;

enum class Claim {
  kShared,     // its content stays where it is
  kExclusive,  // no other command uses it
};

class Pool {
 public:
  // Keeps other commands from the table. Nothing that takes long is done under it.
  class [[nodiscard]] Lock {
   public:
    explicit Lock(Pool& pool);
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;
    ~Lock();

   private:
    Pool& pool_;
  };

  // Keeps other commands from pausing, starting, stopping or renaming one record's device. Its
  // holder must not wait for the table's lock.
  class [[nodiscard]] DeviceLock {
   public:
    // Without `waits` it gives up soon, and throws.
    DeviceLock(const Pool& pool, const Record& record, bool waits);
    DeviceLock(const DeviceLock&) = delete;
    DeviceLock& operator=(const DeviceLock&) = delete;
    ~DeviceLock();

   private:
    const Pool& pool_;
    uint64_t id_;
  };

  // Reads the table, and tells the module of the disks if nobody has.
  Pool(const std::string& name, Notes note);

  const RunningVolume& volume() const { return volume_; }
  const std::string& name() const { return volume_.name(); }
  void note(const std::string& text) const { note_(text); }

  // As of the last lock, which also ends all references into it.
  const Table& table() const { return table_; }
  Lock lock() { return Lock(*this); }
  // POOL/DISK[@SNAPSHOT].
  std::string title(const Record& record) const { return name() + "/" + table_.name_of(record); }
  Record at(uint64_t id) const { return table_.records().at(id); }
  // These throw unless it is there and ready, unless the name is free, and if records are lost.
  Record get(const std::string& wanted) const;
  void require_unused(const Record& record) const;
  void require_whole_table() const;
  // Under the lock. It lasts as long as this object. Throws if another command is in the way.
  void claim(const Record& record, Claim kind) const;
  // Throws if another command has an exclusive one.
  void check_claim(const Record& record) const;

  // A command marks the disks whose devices it has paused or stopped for a moment. The marks
  // outlast it, so that the next command can put right what a killed one has left.
  void mark_halted(uint64_t id) const;
  void unmark_halted(uint64_t id) const;
  std::set<uint64_t> halted() const;
  // Under the lock. Runs the work, unless a command may still be at work on that device.
  void unless_busy(uint64_t id, const std::function<void()>& work) const;

  // Whether writes that need space are waiting for it, or failing.
  bool is_full() const;

  // Runs work that writes. Leftovers are removed before it and after it, also if it fails.
  void change(const std::function<void()>& work);
  // Frees the table's lost slots, so that it can be changed again.
  void give_up_lost();

  // These are for that work, under the lock. Each is durable, and tells the module.
  void put(const Record& record);
  // Makes a new, unfinished record of this one, claims it, and gives it an empty range.
  Record begin(Record record, uint64_t blocks);
  Area begin_spare(uint64_t disk, uint64_t blocks);
  // Gives the record the domain of that name, which may be a new one.
  void choose_domain(Record& record, const std::string& domain) const;
  // The lowest number that no record has.
  unsigned free_domain() const;

  // Throws a SystemError.
  std::string send(const std::string& message) const;
  // For "<verb> <first> <count>". Visits each line of the replies but their last.
  void walk(const std::function<std::string(uint64_t first)>& verb, Area area,
            const std::function<void(const std::string&)>& visit) const;
  void announce(const Record& record) const;
  // The blocks that it maps. From then on the module enforces its quota.
  uint64_t count_held(Area area) const;
  void for_each_leaf(Area area, const AreaVisitor& visit) const;
  void for_each_extent(Area area, const AreaVisitor& visit) const;
  DataWalk data_walk() const;

  // The pool's content, by direct I/O.
  FileDevice& content() { return *content_; }
  void discard(Area area);
  void commit() const { send("commit"); }
  // Nothing can be cloned until then.
  void await_recount() const;

 private:
  bool try_lock(uint64_t byte, int type, int call) const;
  std::string halt_mark(uint64_t id) const;
  void read_table();
  void open_for_writing();
  void introduce_disks() const;
  Area find_room(const Record& record, uint64_t blocks) const;
  void provide_slot();
  void part_with_spare(Record& record);
  std::exception_ptr discard_what_can_be(Area area);
  void remove_leftovers();
  void remove_leftovers_of(const Record& record);

  RunningVolume volume_;
  Notes note_;
  std::optional<FileDevice> content_;
  // Byte 0 stands for the table, an id for its record, and one as far from the end for its device.
  FileDescriptor locks_;
  Table table_;
  bool is_changing_ = false;
  std::set<uint64_t> stuck_;  // records whose leftovers could not be removed
};

// These are false with a module that knows no pools.
bool is_pool(const Statistics& statistics);
bool awaits_disks(const Statistics& statistics);
// For a command that works on ranges by their numbers.
void refuse_pool(const RunningVolume& volume, std::string_view advice);

}  // namespace dedup::pool
