// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the offers that a sampled catalog leaves out. What was written together lies together, so
// the blocks around a sample that matches are read from the shared device, and hashed.
//
// They are not held yet, and may change at any moment. So all that this finds is a hint.
#pragma once

#include <unordered_set>

#include "cluster/member.hpp"
#include "pass/key.hpp"

namespace dedup::cluster {

// A search reads at most so many blocks for each that it seeks, and so many chunks more.
inline constexpr uint64_t kReadsPerSought = 4;
inline constexpr uint64_t kSpareChunks = 4;

struct Search {
  std::unordered_set<uint64_t> sought;  // keyed fingerprints
  std::map<uint64_t, unsigned> leads;   // by chunk: how many of its samples match
  bool spreads = true;                  // to the chunks beside each that has something sought
};

struct Found {
  std::map<uint64_t, PhysicalBlock> blocks;  // by fingerprint
  std::vector<ChunkEdit> chunks;             // all that were looked at, in order
};

// Called after each chunk, with the blocks that were read for it.
using SearchPause = std::function<void(uint64_t blocks_read)>;

Found search_neighbours(const Member& member, const pass::FingerprintKey& key, Search search,
                        const SearchPause& pause);

}  // namespace dedup::cluster
