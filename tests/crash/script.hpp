// SPDX-License-Identifier: GPL-2.0-or-later
// What the explorer asks of the workload in the guest, and the bytes that both agree on.
#pragma once

#include <dm-dedup/layout.h>

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

namespace crash {

inline constexpr uint64_t kSectorSize = DD_SECTOR_SIZE;
inline constexpr uint64_t kBlockSectors = DD_BLOCK_SECTORS;

// Names the bytes of a block, and of a sector. In both, 0 is zeros.
using Content = uint32_t;
using Value = uint32_t;
// Bytes that the workload never writes.
inline constexpr Value kForeign = UINT32_MAX;

void fill_sector(std::byte* sector, Value value);
Value identify_sector(const std::byte* sector);

enum class Action : char {
  kWrite = 'w',
  kWriteFua = 'u',
  kDiscard = 'd',
  kFlush = 'f',
  kShare = 's',  // the duplicates in the range, with some wrong offers
  kMove = 'm',
  kPack = 'k',
  kUnpack = 'n',
  kClone = 'c',
  kProtect = 'o',
  kGrow = 'g',
  kEvacuate = 'e',  // sets the limit to the data device's size, or lifts it, and empties the tail
  kShrink = 'h',    // does so too, after any recount, and takes up the sizes
  kPause = 'p',     // for `count` milliseconds
  kProbeRecount = 'r'  // fails with EINPROGRESS during a recount
};

struct Operation {
  Action action;
  uint64_t sector = 0;
  uint64_t count = 0;
  std::vector<Content> contents{};  // of a write, one for each block that it touches
  uint64_t source = 0;              // the first sector that a clone copies
  dd_geometry sizes{};              // after growth or a shrink

  bool changes_data() const {
    return action == Action::kWrite || action == Action::kWriteFua || action == Action::kDiscard ||
           action == Action::kClone;
  }
  // What a write or a discard leaves in one of its sectors.
  Value value_at(uint64_t at) const;
};

// The threads take the operations in order, and all finish before the next phase begins.
struct Phase {
  unsigned threads = 1;
  size_t end = 0;  // the first operation of the next phase
};

struct Script {
  std::vector<Operation> operations;
  std::vector<Phase> phases;
  // Blocks to read at the end.
  std::vector<uint64_t> read_back;

  void end_phase(unsigned threads) { phases.push_back({threads, operations.size()}); }
};

void save_script(const Script& script, const std::string& path);
Script load_script(const std::string& path);

}  // namespace crash
