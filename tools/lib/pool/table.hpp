// SPDX-License-Identifier: GPL-2.0-or-later
// A pool's table of disks, on any device that shows the pool's content.
#pragma once

#include <dm-dedup/pool.h>

#include <map>
#include <string>
#include <vector>

#include "sys/device.hpp"

namespace dedup::pool {

// Logical blocks of the pool.
struct Area {
  uint64_t first = 0;
  uint64_t blocks = 0;

  uint64_t end() const { return first + blocks; }
  bool empty() const { return blocks == 0; }
  bool operator==(const Area&) const = default;
};

using ContentId = std::array<uint8_t, DD_UUID_SIZE>;

// A disk or a snapshot. pool.h explains the fields.
struct Record {
  uint64_t id = 0;
  dd_disk_state state = DD_DISK_FREE;
  uint64_t parent = 0;
  uint64_t deed = 0;
  Area area{};
  Area spare{};
  uint64_t quota = 0;
  uint64_t created = 0;
  ContentId uuid{};
  std::string name{};
  unsigned domain = 0;
  std::string domain_name{};
  bool is_manual = false;

  bool is_snapshot() const { return parent != 0; }
  bool is_ready() const { return state == DD_DISK_READY; }
  bool has_leftovers() const { return !is_ready() || !spare.empty(); }
  bool operator==(const Record&) const = default;
};

// With no id and no range yet.
inline Record snapshot_of(const Record& disk, const std::string& name) {
  return {.parent = disk.id, .name = name, .domain = disk.domain, .domain_name = disk.domain_name};
}

// The module's other places are for spare ranges.
inline constexpr size_t kMostRecords = 8000;
// No record has this domain, so what is hashed in it matches no disk's data.
inline constexpr unsigned kNobodysDomain = DD_TABLE_DOMAIN - 1;

class Table {
 public:
  Table() = default;
  // Reads so many blocks of each copy, whatever is in them. Throws only for a newer format.
  explicit Table(const BlockDevice& content, uint64_t blocks = DD_DISK_COPY_BLOCKS);

  // By id, and so from old to new. What a deed has finished is ready.
  const std::map<uint64_t, Record>& records() const { return records_; }
  // DISK or DISK@SNAPSHOT.
  std::string name_of(const Record& record) const;
  // Null if there is none. One that is being removed has no name.
  const Record* find(const std::string& name) const;
  std::vector<Record> snapshots_of(uint64_t disk) const;
  // Of the next new record. No other has ever had it.
  uint64_t next_id() const { return sequence_ + 1; }

  // Slots of which no copy is of use, and those with one such copy.
  size_t lost_slots() const;
  size_t damaged_slots() const { return damaged_; }
  // Without one, a new record needs space.
  bool has_free_slot() const;
  // Whether mend() would write.
  bool needs_mending() const;
  // What lies beyond the table's end in each copy, if it cannot all be read.
  std::vector<Area> debris() const;

  // These are durable when they return. After a failure the table must be read again.

  // Makes both copies say what records() does. It must come before any other change.
  void mend(BlockDevice& content);
  // Frees the lost slots, and mends.
  void give_up_lost(BlockDevice& content);
  // Returns a free slot, after making one if it must.
  size_t provide_slot(BlockDevice& content);
  // Adds, changes or frees a record by one sector. Then marks as ready what that has finished.
  void put(BlockDevice& content, const Record& record);

 private:
  struct Slot {
    Record record{};
    uint64_t sequence = 0;
    bool is_lost = false;
  };

  // Of a block of one copy.
  enum class Fitness { kCurrent, kOutdated, kDamaged };

  void drop_contradictions();
  void index();
  void store(BlockDevice& content, size_t slot, const Record& record);
  void write(BlockDevice& content, size_t block);

  std::vector<Slot> slots_;  // as they are stored
  std::vector<std::array<Fitness, DD_DISK_COPIES>> fitness_;
  std::map<uint64_t, Record> records_;
  uint64_t sequence_ = 0;
  size_t damaged_ = 0;
  bool has_debris_ = false;
};

// Whether these bytes, read from that logical block, are part of a table of disks.
bool is_table_block(uint64_t logical, const Block& bytes);

inline bool is_pool(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_POOL) != 0;
}

}  // namespace dedup::pool
