// SPDX-License-Identifier: GPL-2.0-or-later
#include "audit.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace dedup::sim {
namespace {

// To register, to release, to adopt and to unpin may each have to wait for another member's pass.
constexpr int kSettlingRounds = 5;

using cluster::Chunk;
using cluster::kChunkBlocks;
using cluster::numbered;

std::string find_needless_entry(const Simulation& simulation, const Node& node) {
  for (const uint64_t block : node.volume.ledger()) {
    const auto has_entry = [&](const auto& other) {
      return other.get() != &node && other->volume.in_ledger(block);
    };
    if (node.volume.groups().at(block / kGroupBlocks).counts[block % kGroupBlocks] > 1) continue;
    if (!node.volume.owns(block / kGroupBlocks)) return fmt::format("holds {} in vain", block);
    if (std::ranges::none_of(simulation.nodes, has_entry))
      return fmt::format("pins {} in vain", block);
  }
  // It would get none back.
  if (node.member.state() == DD_SLOT_LEFT) return {};
  for (const auto& [number, group] : node.volume.groups()) {
    if (group.grant == DD_GRANT_OWN && group.used == 0 &&
        node.volume.room() >= node.volume.cluster_free / kBlockSize + kGroupBlocks) {
      return fmt::format("keeps the spare group {}", number);
    }
  }
  return {};
}

// What the ledgers say that etcd should hold, apart from listings.
struct Expected {
  std::map<std::string, std::string> markers;
  std::map<uint64_t, Chunk> chunks;

  void add(const cluster::Keys& keys, const Node& node) {
    const unsigned slot = node.member.slot;
    for (const auto& [number, group] : node.volume.groups()) {
      if (node.volume.owns(number)) {
        markers[numbered(keys.grants(), number)] = cluster::encode_owner(slot);
        markers[numbered(keys.owns(slot), number)];
      } else if (group.ledger.any()) {
        markers[numbered(keys.holds(slot), number)];
      }
    }
    for (const uint64_t block : node.volume.ledger()) {
      Chunk& chunk = chunks[block / kChunkBlocks];
      (node.volume.owns(block / kGroupBlocks) ? chunk.offered : chunk.holders[slot])
          .set(block % kChunkBlocks);
    }
  }
};

// Without the listings that a chunk has claimed.
using Bundles = std::map<std::string, cluster::Bundle>;

std::string compare_chunk(Simulation& simulation, uint64_t number, const Chunk& wanted,
                          std::map<std::string, cluster::Record>& stored, Bundles& bundles) {
  const std::string key = numbered(simulation.keys.chunks(), number);
  const Chunk chunk = Chunk::decode(stored[key]);
  stored.erase(key);
  if (chunk.holders != wanted.holders) return key + " has the wrong holders";
  // What a member only keeps for others need not be open to more.
  if ((chunk.offered & ~wanted.offered).any()) return key + " offers what is not pinned";
  if ((wanted.offered & ~chunk.offered & ~chunk.borrowed()).any()) return key + " lacks a pin";
  cluster::Mask listed;
  for (const cluster::ListingId& id : chunk.listings) {
    const std::string name = numbered(simulation.keys.index(id.slot), id.number);
    if (const auto record = stored.extract(name))
      bundles[name] = cluster::Bundle::decode(record.mapped());
    if (!bundles.contains(name)) return key + " names a listing that is gone";
    const auto listing = bundles[name].listings.extract(number);
    if (!listing) return key + " names another chunk's listing";
    listed |= listing.mapped().places();
  }
  if (listed != chunk.listed || (listed & ~chunk.offered).any())
    return key + " lists the wrong blocks";
  return {};
}

std::string find_difference(Simulation& simulation) {
  Expected expected;
  for (const Node* node : simulation.members()) expected.add(simulation.keys, *node);
  std::map<std::string, cluster::Record> stored;
  simulation.etcd.scan(cluster::KeyRange::under(simulation.keys.data()),
                       [&](const cluster::Record& record) { stored[record.key] = record; });
  for (const auto& [key, value] : expected.markers) {
    const auto record = stored.extract(key);
    if (!record || record.mapped().value != value) return key + " is missing or wrong";
  }
  Bundles bundles;
  for (const auto& [number, chunk] : expected.chunks) {
    if (auto fault = compare_chunk(simulation, number, chunk, stored, bundles); !fault.empty())
      return fault;
  }
  for (const auto& [key, bundle] : bundles) {
    if (!bundle.listings.empty()) return key + " has a listing left over";
  }
  return stored.empty() ? "" : stored.begin()->first + " is left over";
}

}  // namespace

std::string find_danger(const Simulation& simulation) {
  std::map<uint64_t, const Node*> owners;
  for (const auto& node : simulation.nodes) {
    for (const auto& entry : node->volume.groups()) {
      if (node->volume.owns(entry.first) && !owners.emplace(entry.first, node.get()).second) {
        return fmt::format("group {} has two owners", entry.first);
      }
    }
  }
  for (const auto& node : simulation.nodes) {
    const SimulatedVolume& volume = node->volume;
    for (uint64_t at = 0; at < volume.logical_blocks(); ++at) {
      if (volume.read(at) == volume.written(at)) continue;
      return fmt::format("{} has lost its block {}, at {}", node->name, at, volume.physical(at));
    }
    for (const uint64_t block : volume.ledger()) {
      const auto owner = owners.find(block / kGroupBlocks);
      if (owner == owners.end() || owner->second->volume.in_ledger(block)) continue;
      return fmt::format("{} holds {}, which {} has not pinned", node->name, block,
                         owner->second->name);
    }
  }
  return {};
}

std::string find_leak(Simulation& simulation) {
  if (simulation.view().is_frozen()) return "the cluster is frozen";
  for (const Node* node : simulation.members()) {
    const std::string fault = find_needless_entry(simulation, *node);
    if (!fault.empty()) return node->name + " " + fault;
  }
  return find_difference(simulation);
}

std::string settle(Simulation& simulation, Work work) {
  std::string fault;
  for (int round = 0; round < kSettlingRounds; ++round) {
    for (Node* node : simulation.members()) {
      if (work == Work::kOptimize) node->optimize();
      if (work == Work::kCollect) node->collect();
      if (fault = find_danger(simulation); !fault.empty()) return fault;
    }
    if (fault = find_leak(simulation); fault.empty()) break;
  }
  return fault;
}

std::string settle_and_empty(Simulation& simulation) {
  if (!find_leak(simulation).empty()) {
    if (std::string fault = settle(simulation, Work::kCollect); !fault.empty()) return fault;
  }
  for (Node* node : simulation.members()) node->discard_all();
  if (const std::string fault = settle(simulation, Work::kCollect); !fault.empty())
    return "when empty, " + fault;
  return simulation.stored() == 0 ? "" : "blocks are stored though nothing is mapped";
}

}  // namespace dedup::sim
