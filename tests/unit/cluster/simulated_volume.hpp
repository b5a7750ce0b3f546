// SPDX-License-Identifier: GPL-2.0-or-later
// A member's kernel, as protocol.h describes it, over a shared device whose blocks are numbers.
// Every change is durable at once. The guest tests run the same tools against the module.
#pragma once

#include <dm-dedup/protocol.h>

#include <atomic>
#include <bitset>
#include <map>
#include <string>
#include <vector>

#include "base/blocks.hpp"

namespace dedup::sim {

// 0 is what an unmapped block reads as. Contents that differ by kTwin have one fingerprint.
using Content = uint64_t;
inline constexpr Content kTwin = 1ULL << 48;
inline constexpr uint64_t kGroupBlocks = DD_GROUP_BLOCKS;

// What the tools read from the device. Only the kernel can tell twins apart.
Block bytes_of(Content content);
// The plain one.
uint64_t fingerprint_of(Content content);

// A block is zeroed when its owner frees it, so that a stale link shows at once.
using SharedData = std::vector<std::atomic<Content>>;

class SimulatedVolume {
 public:
  struct Group {
    dd_grant grant = DD_GRANT_FOREIGN;
    std::vector<uint32_t> counts = std::vector<uint32_t>(kGroupBlocks);
    std::bitset<kGroupBlocks> ledger;
    bool awaits_recount = false;
    uint64_t used = 0;
    uint64_t references = 0;
    uint64_t lowest_free = 0;  // or lower
  };

  SimulatedVolume(SharedData& data, std::string uuid, unsigned slot, uint64_t logical_blocks);

  // Content 0 discards. Returns false if there is no room.
  bool write(uint64_t logical, Content content);
  // Links to a pinned or borrowed block with that content if there is one, as the inline path may.
  bool write_inline(uint64_t logical, Content content);
  // Forgets what has changed since when.
  void crash() { ++history_; }
  // Of all the groups that it has now.
  void set_awaiting_recount(bool awaiting);
  // Throws a SystemError where the module refuses.
  std::string answer(const std::string& text);

  uint64_t logical_blocks() const { return map_.size(); }
  uint64_t physical(uint64_t logical) const { return map_[logical]; }
  Content read(uint64_t logical) const {
    return map_[logical] != 0 ? data_[map_[logical]].load() : 0;
  }
  Content written(uint64_t logical) const { return written_[logical]; }
  const std::map<uint64_t, Group>& groups() const { return groups_; }
  bool owns(uint64_t group) const;
  bool in_ledger(uint64_t block) const;
  std::vector<uint64_t> ledger() const;
  uint64_t room() const;
  uint64_t used() const;  // in its own groups
  uint64_t pinned() const { return entries(true); }
  uint64_t borrowed() const { return entries(false); }

  uint64_t cluster_free = 128 << 20;
  // Above 1, new blocks lie so far apart, as on an aged volume. A few then span many chunks.
  uint64_t stride = 1;
  bool ledger_is_full = false;

 private:
  bool is_usable(uint64_t block) const;
  uint64_t capacity(uint64_t group) const;
  uint64_t entries(bool own) const;
  uint32_t count(uint64_t block) const;
  void get(uint64_t block);
  void put(uint64_t block);
  void link(uint64_t logical, uint64_t block);
  uint64_t allocate(Content content);
  void touch(uint64_t logical) { changed_[logical / DD_REGION_BLOCKS] = generation_; }
  char share(uint64_t logical, uint64_t block);
  void move(uint64_t logical);
  void grant(uint64_t group, dd_grant grant);
  bool change_ledger(dd_verb verb, uint64_t block);

  std::string say_statistics() const;
  std::string say_settings() const;
  std::string say_groups(const dd_message& message) const;
  std::string say_map(const dd_message& message) const;
  std::string say_changes(const dd_message& message) const;
  std::string say_fingerprints(const dd_message& message) const;
  std::string do_share(const dd_message& message);
  std::string do_move(const dd_message& message);
  std::string do_ledger(const dd_message& message);

  SharedData& data_;
  dd_geometry geometry_{};
  std::string uuid_;
  unsigned slot_;
  std::vector<uint64_t> map_;
  std::vector<Content> written_;
  std::map<uint64_t, Group> groups_;
  std::map<uint64_t, uint64_t> changed_;  // each region's last generation
  uint64_t allocations_ = 0;
  uint64_t history_ = 1;
  uint64_t generation_ = 1;
};

}  // namespace dedup::sim
