// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/table.hpp"

#include <dm-dedup/layout.h>
#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "base/error.hpp"
#include "base/span_set.hpp"

namespace dedup::pool {
namespace {

// Far beyond what use can reach, and still an offset that a file can be locked at.
constexpr uint64_t kHighestSequence = uint64_t{1} << 62;

// One copy of one slot.
struct Reading {
  enum class Kind { kSound, kBlank, kBad };

  Kind kind = Kind::kBad;
  uint64_t sequence = 0;
  Record record{};

  bool is_sound() const { return kind == Kind::kSound; }
};

dd_disk_record sector_in(const Block& bytes, size_t slot) {
  dd_disk_record sector;
  memcpy(&sector, &bytes[slot % DD_BLOCK_SECTORS * DD_SECTOR_SIZE], sizeof(sector));
  return sector;
}

bool is_name(const std::string& text) { return dd_is_disk_name(text.data(), text.size()); }

bool is_possible(Area area) {
  return area.first != 0 && area.first % DD_DISK_ALIGNMENT == 0 &&
         area.first < DD_MAX_LOGICAL_BLOCKS && !area.empty() &&
         area.blocks <= DD_MAX_LOGICAL_BLOCKS - area.first;
}

bool is_possible(const Record& record, uint64_t sequence) {
  return record.id != 0 && record.id <= sequence && record.parent < record.id &&
         is_possible(record.area) && (record.spare == Area{} || is_possible(record.spare)) &&
         is_name(record.name) && record.domain < DD_TABLE_DOMAIN &&
         (record.domain == 0 ? record.domain_name.empty() : is_name(record.domain_name));
}

Reading decode(const dd_disk_record& sector) {
  const uint64_t sequence = __le64_to_cpu(sector.sequence);
  if (sequence > kHighestSequence || sector.state > DD_DISK_REMOVING) return {};
  if (sector.state == DD_DISK_FREE) return {Reading::Kind::kSound, sequence};
  Record record{.id = __le64_to_cpu(sector.id),
                .state = static_cast<dd_disk_state>(sector.state),
                .parent = __le64_to_cpu(sector.parent),
                .deed = __le64_to_cpu(sector.deed),
                .area = {__le64_to_cpu(sector.first), __le64_to_cpu(sector.blocks)},
                .spare = {__le64_to_cpu(sector.spare_first), __le64_to_cpu(sector.spare_blocks)},
                .quota = __le64_to_cpu(sector.quota),
                .created = __le64_to_cpu(sector.created),
                .name = {sector.name, strnlen(sector.name, DD_DISK_NAME_SIZE)},
                .domain = sector.domain,
                .domain_name = {sector.domain_name, strnlen(sector.domain_name, DD_DISK_NAME_SIZE)},
                .is_manual = (sector.flags & DD_DISK_MANUAL) != 0};
  std::ranges::copy(sector.uuid, record.uuid.begin());
  if (!is_possible(record, sequence)) return {};
  return {Reading::Kind::kSound, sequence, std::move(record)};
}

dd_disk_record encode(const Record& record, uint64_t sequence, unsigned copy, size_t slot) {
  dd_disk_record sector{};
  memcpy(sector.magic, DD_DISK_MAGIC, sizeof(sector.magic));
  sector.slot = __cpu_to_le16(slot);
  sector.copy = copy;
  sector.version = DD_DISK_VERSION;
  sector.sequence = __cpu_to_le64(sequence);
  sector.state = record.state;
  sector.domain = record.domain;
  sector.flags = record.is_manual ? DD_DISK_MANUAL : 0;
  sector.id = __cpu_to_le64(record.id);
  sector.parent = __cpu_to_le64(record.parent);
  sector.deed = __cpu_to_le64(record.deed);
  sector.first = __cpu_to_le64(record.area.first);
  sector.blocks = __cpu_to_le64(record.area.blocks);
  sector.spare_first = __cpu_to_le64(record.spare.first);
  sector.spare_blocks = __cpu_to_le64(record.spare.blocks);
  sector.quota = __cpu_to_le64(record.quota);
  sector.created = __cpu_to_le64(record.created);
  std::ranges::copy(record.uuid, sector.uuid);
  record.name.copy(sector.name, DD_DISK_NAME_SIZE - 1);
  record.domain_name.copy(sector.domain_name, DD_DISK_NAME_SIZE - 1);
  sector.checksum = __cpu_to_le32(dd_disk_checksum(&sector));
  return sector;
}

// The blocks of one copy.
class StoredCopy {
 public:
  StoredCopy(const BlockDevice& content, unsigned copy, uint64_t blocks)
      : content_(content), copy_(copy), blocks_(blocks) {
    if (blocks == 0 || try_read(0, blocks)) return;
    for (uint64_t block = 0; block < blocks; ++block) {
      if (!try_read(block, 1)) unreadable_.insert(block);
    }
  }

  bool is_readable_from(uint64_t block) const {
    return unreadable_.lower_bound(block) == unreadable_.end();
  }

  Reading at(size_t slot) const {
    static constexpr dd_disk_record kBlank{};
    if (unreadable_.contains(slot / DD_BLOCK_SECTORS)) return {};
    const dd_disk_record sector = sector_in(blocks_[slot / DD_BLOCK_SECTORS], slot);
    if (memcmp(&sector, &kBlank, sizeof(sector)) == 0) return {Reading::Kind::kBlank};
    if (!dd_disk_is_sound(&sector, copy_, slot)) return {};
    if (sector.version == DD_DISK_VERSION) return decode(sector);
    throw Error(content_.name() +
                ": The table of disks has an unknown version: use a newer dm-dedup");
  }

 private:
  bool try_read(uint64_t first, uint64_t count) {
    try {
      content_.read(PhysicalBlock(dd_disk_table_block(copy_, first)),
                    std::as_writable_bytes(std::span(blocks_).subspan(first, count)));
      return true;
    } catch (const Error&) {
      return false;
    }
  }

  const BlockDevice& content_;
  unsigned copy_;
  std::vector<Block> blocks_;
  std::set<uint64_t> unreadable_;
};

using StoredCopies = std::array<StoredCopy, DD_DISK_COPIES>;

// Both copies of a block are written before any of its slots is used. So one that is blank shows
// that a slot was never used, unless a later one was.
size_t used_blocks(const StoredCopies& copies, uint64_t blocks) {
  for (size_t slot = blocks * DD_BLOCK_SECTORS; slot-- > 0;) {
    const Reading first = copies[0].at(slot);
    const Reading second = copies[1].at(slot);
    if (first.sequence != 0 || second.sequence != 0 ||
        (first.kind == Reading::Kind::kBad && second.kind == Reading::Kind::kBad)) {
      return slot / DD_BLOCK_SECTORS + 1;
    }
  }
  return 0;
}

}  // namespace

Table::Table(const BlockDevice& content, uint64_t blocks) {
  const StoredCopies copies{StoredCopy(content, 0, blocks), StoredCopy(content, 1, blocks)};
  fitness_.resize(used_blocks(copies, blocks));
  for (size_t slot = 0; slot < fitness_.size() * DD_BLOCK_SECTORS; ++slot) {
    const std::array readings{copies[0].at(slot), copies[1].at(slot)};
    const bool takes_first = readings[0].is_sound() && readings[0].sequence >= readings[1].sequence;
    const Reading& best = readings[takes_first ? 0 : 1];
    slots_.push_back({best.record, best.sequence, !best.is_sound()});
    sequence_ = std::max(sequence_, best.sequence);
    for (unsigned copy = 0; copy < DD_DISK_COPIES; ++copy) {
      Fitness& fitness = fitness_[slot / DD_BLOCK_SECTORS][copy];
      if (!readings[copy].is_sound()) {
        fitness = Fitness::kDamaged;
        damaged_ += best.is_sound() ? 1 : 0;
      } else if (readings[copy].sequence != best.sequence) {
        fitness = std::max(fitness, Fitness::kOutdated);
      }
    }
  }
  has_debris_ = std::ranges::any_of(
      copies, [&](const StoredCopy& copy) { return !copy.is_readable_from(fitness_.size()); });
  drop_contradictions();
  index();
}

// Only damage can bring back a record that claims another's id, name or range. The newer one wins.
void Table::drop_contradictions() {
  std::vector<Slot*> newest_first;
  for (Slot& slot : slots_) {
    if (slot.record.state != DD_DISK_FREE) newest_first.push_back(&slot);
  }
  std::ranges::stable_sort(newest_first, std::greater(), &Slot::sequence);
  SpanSet taken;
  std::set<uint64_t> ids;
  std::set<std::pair<uint64_t, std::string>> names;
  for (Slot* slot : newest_first) {
    const Record& record = slot->record;
    bool fits = ids.insert(record.id).second && (record.state == DD_DISK_REMOVING ||
                                                 names.emplace(record.parent, record.name).second);
    for (const Area area : {record.area, record.spare}) {
      if (area.empty() || !fits) continue;
      const Span span{area.first, area.end()};
      fits = taken.missing(span) == std::vector{span};
      if (fits) taken.add(span);
    }
    if (!fits) *slot = {.sequence = slot->sequence, .is_lost = true};
  }
}

void Table::index() {
  std::set<uint64_t> done;
  records_.clear();
  for (const Slot& slot : slots_) {
    if (slot.record.state != DD_DISK_FREE) records_.emplace(slot.record.id, slot.record);
    if (slot.record.is_ready() && slot.record.deed != 0) done.insert(slot.record.deed);
  }
  for (auto& [id, record] : records_) {
    if (record.state == DD_DISK_UNFINISHED && done.contains(record.deed))
      record.state = DD_DISK_READY;
  }
}

std::string Table::name_of(const Record& record) const {
  if (!record.is_snapshot()) return record.name;
  const auto disk = records_.find(record.parent);
  if (disk == records_.end()) return fmt::format("lost-{}@{}", record.parent, record.name);
  return disk->second.name + "@" + record.name;
}

const Record* Table::find(const std::string& name) const {
  for (const auto& [id, record] : records_) {
    if (record.state != DD_DISK_REMOVING && name.ends_with(record.name) && name_of(record) == name)
      return &record;
  }
  return nullptr;
}

std::vector<Record> Table::snapshots_of(uint64_t disk) const {
  std::vector<Record> found;
  for (const auto& [id, record] : records_) {
    if (record.parent == disk && record.is_ready()) found.push_back(record);
  }
  return found;
}

size_t Table::lost_slots() const { return std::ranges::count(slots_, true, &Slot::is_lost); }

bool Table::has_free_slot() const {
  return std::ranges::any_of(slots_,
                             [](const Slot& slot) { return slot.record.state == DD_DISK_FREE; });
}

bool Table::needs_mending() const {
  const auto is_behind = [&](const Slot& slot) {
    return slot.record.state == DD_DISK_UNFINISHED && records_.at(slot.record.id).is_ready();
  };
  const auto is_unfit = [](const auto& copies) {
    return std::ranges::max(copies) != Fitness::kCurrent;
  };
  return std::ranges::any_of(fitness_, is_unfit) || std::ranges::any_of(slots_, is_behind);
}

std::vector<Area> Table::debris() const {
  std::vector<Area> areas;
  for (unsigned copy = 0; has_debris_ && copy < DD_DISK_COPIES; ++copy) {
    areas.push_back({dd_disk_table_block(copy, fitness_.size()),
                     DD_DISK_TABLE_BLOCKS / DD_DISK_COPIES - fitness_.size()});
  }
  return areas;
}

void Table::mend(BlockDevice& content) {
  if (lost_slots() != 0) throw std::logic_error("A table with lost slots must not be written");
  for (size_t block = 0; block < fitness_.size(); ++block) write(content, block);
  for (size_t slot = 0; slot < slots_.size(); ++slot) {
    const Record& stored = slots_[slot].record;
    if (stored.state == DD_DISK_UNFINISHED && records_.at(stored.id).is_ready())
      store(content, slot, records_.at(stored.id));
  }
}

void Table::give_up_lost(BlockDevice& content) {
  // The lost record may have been the one that finished these, so their data stays for a new name.
  const auto is_in_doubt = [&, any_lost = lost_slots() != 0](const Record& record) {
    return any_lost && record.state == DD_DISK_UNFINISHED && record.deed != 0 &&
           !records_.at(record.id).is_ready();
  };
  for (size_t slot = 0; slot < slots_.size(); ++slot) {
    if (!slots_[slot].is_lost && !is_in_doubt(slots_[slot].record)) continue;
    slots_[slot] = {.sequence = ++sequence_};
    for (Fitness& fitness : fitness_[slot / DD_BLOCK_SECTORS]) fitness = Fitness::kOutdated;
  }
  index();
  mend(content);
}

void Table::put(BlockDevice& content, const Record& record) {
  const auto found =
      std::ranges::find(slots_, record.id, [](const Slot& slot) { return slot.record.id; });
  const bool is_free = record.state == DD_DISK_FREE;
  if (lost_slots() != 0 || record.id == 0 || (!is_free && !is_possible(record, next_id())))
    throw std::logic_error("An impossible record");
  const size_t slot = found != slots_.end() ? found - slots_.begin() : provide_slot(content);
  store(content, slot, is_free ? Record{} : record);
  index();
  mend(content);
}

size_t Table::provide_slot(BlockDevice& content) {
  const auto free =
      std::ranges::find(slots_, DD_DISK_FREE, [](const Slot& slot) { return slot.record.state; });
  const size_t slot = free - slots_.begin();
  if (slot >= kMostRecords) {
    throw Error(fmt::format("{}: A pool has at most {} disks and snapshots: remove one first",
                            content.name(), kMostRecords));
  }
  if (free != slots_.end()) return slot;
  // Only this needs space. If there is none, no record is left with one copy.
  slots_.resize(slots_.size() + DD_BLOCK_SECTORS);
  fitness_.push_back({Fitness::kOutdated, Fitness::kOutdated});
  write(content, fitness_.size() - 1);
  return slot;
}

void Table::store(BlockDevice& content, size_t slot, const Record& record) {
  slots_[slot] = {record, ++sequence_};
  for (Fitness& fitness : fitness_[slot / DD_BLOCK_SECTORS])
    fitness = std::max(fitness, Fitness::kOutdated);
  write(content, slot / DD_BLOCK_SECTORS);
}

// One copy at a time, and a damaged one first. That may stay as it is, if the other is written.
void Table::write(BlockDevice& content, size_t block) {
  auto& fitness = fitness_[block];
  const unsigned first = fitness[1] > fitness[0] ? 1 : 0;
  for (const unsigned copy : {first, 1 - first}) {
    if (fitness[copy] == Fitness::kCurrent) continue;
    Block bytes;
    for (size_t i = 0; i < DD_BLOCK_SECTORS; ++i) {
      const size_t slot = block * DD_BLOCK_SECTORS + i;
      const dd_disk_record sector = encode(slots_[slot].record, slots_[slot].sequence, copy, slot);
      memcpy(&bytes[i * DD_SECTOR_SIZE], &sector, sizeof(sector));
    }
    try {
      content.write(PhysicalBlock(dd_disk_table_block(copy, block)), bytes);
      fitness[copy] = Fitness::kCurrent;
    } catch (const Error&) {
      if (fitness[copy] != Fitness::kDamaged || copy != first) throw;
    }
    content.flush();
  }
}

bool is_table_block(uint64_t logical, const Block& bytes) {
  constexpr uint64_t kStride = DD_DISK_TABLE_BLOCKS / DD_DISK_COPIES;
  for (size_t i = 0; logical < DD_DISK_TABLE_BLOCKS && i < DD_BLOCK_SECTORS; ++i) {
    const dd_disk_record sector = sector_in(bytes, i);
    if (dd_disk_is_sound(&sector, logical / kStride, logical % kStride * DD_BLOCK_SECTORS + i))
      return true;
  }
  return false;
}

}  // namespace dedup::pool
