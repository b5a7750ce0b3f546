// SPDX-License-Identifier: GPL-2.0-or-later
#include "simulated_volume.hpp"

#include <algorithm>
#include <utility>

#include "base/error.hpp"

namespace dedup::sim {

SimulatedVolume::SimulatedVolume(SharedData& data, std::string uuid, unsigned slot,
                                 uint64_t logical_blocks)
    : data_(data),
      uuid_(std::move(uuid)),
      slot_(slot),
      map_(logical_blocks),
      written_(logical_blocks) {
  geometry_.logical_blocks = logical_blocks;
  geometry_.data_blocks = data.size();
  geometry_.metadata_blocks = dd_min_metadata_blocks(data.size());
  geometry_.member = true;
}

bool SimulatedVolume::is_usable(uint64_t block) const {
  return dd_block_is_usable(&geometry_, block, DD_USE_DATA);
}

uint64_t SimulatedVolume::capacity(uint64_t group) const {
  return dd_group_capacity(&geometry_, group, DD_USE_DATA);
}

void SimulatedVolume::set_awaiting_recount(bool awaiting) {
  for (auto& entry : groups_) entry.second.awaits_recount = awaiting;
}

bool SimulatedVolume::owns(uint64_t group) const {
  const auto found = groups_.find(group);
  return found != groups_.end() && found->second.grant != DD_GRANT_FOREIGN;
}

bool SimulatedVolume::in_ledger(uint64_t block) const {
  const auto found = groups_.find(block / kGroupBlocks);
  return found != groups_.end() && found->second.ledger[block % kGroupBlocks];
}

uint32_t SimulatedVolume::count(uint64_t block) const {
  const auto found = groups_.find(block / kGroupBlocks);
  return found != groups_.end() ? found->second.counts[block % kGroupBlocks] : 0;
}

std::vector<uint64_t> SimulatedVolume::ledger() const {
  std::vector<uint64_t> blocks;
  for (const auto& [number, group] : groups_) {
    for (size_t i = group.ledger._Find_first(); i < kGroupBlocks; i = group.ledger._Find_next(i)) {
      blocks.push_back(number * kGroupBlocks + i);
    }
  }
  return blocks;
}

uint64_t SimulatedVolume::room() const {
  uint64_t sum = 0;
  for (const auto& [number, group] : groups_) {
    if (group.grant == DD_GRANT_OWN && !group.awaits_recount) sum += capacity(number) - group.used;
  }
  return sum;
}

uint64_t SimulatedVolume::used() const {
  uint64_t sum = 0;
  for (const auto& [number, group] : groups_) sum += owns(number) ? group.used : 0;
  return sum;
}

uint64_t SimulatedVolume::entries(bool own) const {
  uint64_t sum = 0;
  for (const auto& [number, group] : groups_) sum += owns(number) == own ? group.ledger.count() : 0;
  return sum;
}

void SimulatedVolume::get(uint64_t block) {
  Group& group = groups_[block / kGroupBlocks];
  group.used += group.counts[block % kGroupBlocks]++ == 0;
  ++group.references;
}

void SimulatedVolume::put(uint64_t block) {
  Group& group = groups_.at(block / kGroupBlocks);
  --group.references;
  if (--group.counts[block % kGroupBlocks] != 0) return;
  --group.used;
  group.lowest_free = std::min(group.lowest_free, block % kGroupBlocks);
  if (group.grant != DD_GRANT_FOREIGN) data_[block] = 0;
}

void SimulatedVolume::link(uint64_t logical, uint64_t block) {
  if (block != 0) get(block);
  if (const uint64_t old = std::exchange(map_[logical], block); old != 0) put(old);
}

uint64_t SimulatedVolume::allocate(Content content) {
  for (auto& entry : groups_) {
    Group& group = entry.second;
    if (group.grant != DD_GRANT_OWN || group.awaits_recount) continue;
    const uint64_t first = entry.first * kGroupBlocks;
    const auto is_free = [&](uint64_t slot) {
      return group.counts[slot] == 0 && is_usable(first + slot);
    };
    while (group.lowest_free < kGroupBlocks && !is_free(group.lowest_free)) ++group.lowest_free;
    if (group.lowest_free == kGroupBlocks) continue;
    const uint64_t distance = allocations_++ * stride;
    const uint64_t far =
        stride > 1 ? (distance + distance / kGroupBlocks) % kGroupBlocks : group.lowest_free;
    const uint64_t block = first + (is_free(far) ? far : group.lowest_free);
    data_[block] = content;
    return block;
  }
  return 0;
}

bool SimulatedVolume::write(uint64_t logical, Content content) {
  const uint64_t old = map_.at(logical);
  if (content == 0) {
    link(logical, 0);
  } else if (old != 0 && owns(old / kGroupBlocks) && count(old) == 1) {
    data_[old] = content;
  } else if (const uint64_t block = allocate(content); block != 0) {
    link(logical, block);
  } else {
    return false;
  }
  written_[logical] = content;
  touch(logical);
  return true;
}

bool SimulatedVolume::write_inline(uint64_t logical, Content content) {
  for (const uint64_t block : ledger()) {
    if (data_[block] != content) continue;
    link(logical, block);
    written_[logical] = content;
    touch(logical);
    return true;
  }
  return write(logical, content);
}

char SimulatedVolume::share(uint64_t logical, uint64_t block) {
  if (map_[logical] == 0) return 'u';
  if (map_[logical] == block) return 'k';
  if (count(block) == 0 || data_[block] != read(logical)) return 'd';
  link(logical, block);
  return 's';
}

void SimulatedVolume::move(uint64_t logical) {
  const uint64_t block = allocate(read(logical));
  if (block == 0) throw SystemError(ENOSPC, "move");
  link(logical, block);
  touch(logical);
}

void SimulatedVolume::grant(uint64_t number, dd_grant grant) {
  if (number >= data_.size() / kGroupBlocks) throw SystemError(ERANGE, "grant");
  Group& group = groups_[number];
  if (grant != group.grant && grant == DD_GRANT_FOREIGN && group.used != group.ledger.count()) {
    throw SystemError(EBUSY, "grant");
  }
  if (grant != group.grant && group.awaits_recount) throw SystemError(EBUSY, "grant");
  group.grant = grant;
}

bool SimulatedVolume::change_ledger(dd_verb verb, uint64_t block) {
  const bool enters = verb == DD_MSG_PIN || verb == DD_MSG_HOLD;
  if (block >= data_.size()) throw SystemError(ERANGE, "ledger");
  if (owns(block / kGroupBlocks) != (verb == DD_MSG_PIN || verb == DD_MSG_UNPIN)) return false;
  if (groups_[block / kGroupBlocks].awaits_recount) return false;
  if (enters && ledger_is_full) throw SystemError(ENOSPC, "ledger");
  if (!is_usable(block)) return !enters;
  if (in_ledger(block) == enters) return verb != DD_MSG_RELEASE || count(block) == 0;
  if (verb == DD_MSG_PIN && count(block) == 0) return false;
  if (verb == DD_MSG_RELEASE && count(block) != 1) return false;
  groups_[block / kGroupBlocks].ledger[block % kGroupBlocks] = enters;
  enters ? get(block) : put(block);
  return true;
}

}  // namespace dedup::sim
