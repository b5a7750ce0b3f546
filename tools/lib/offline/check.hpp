// SPDX-License-Identifier: GPL-2.0-or-later
// Judges a stopped volume's metadata. It trusts no stored count, and writes nothing.
#pragma once

#include <string>
#include <vector>

#include "offline/metadata.hpp"

namespace dedup {

enum class DamageKind {
  kSuperblock,
  kMap,
  kCrossLink,  // a block has two uses among plain data, a pack and a map page
  kDirectory,
  kCounts,  // unsound, or too low: data could be overwritten
  kLeak,    // too high in a closed group: space is wasted
  kTotals,
  kFingerprints,
  kRanges,
  kRecord,  // a page of the record of bad blocks
  kSize,    // a device is shorter than the volume
  kAge,     // one device is an earlier copy
  kData,    // blocks are on record as bad, which no repair mends
  kRehash,  // one is unfinished, which no repair mends either
  kDisks,   // a pool's table, which is mended while the pool runs
  // Only a cluster's audit finds these.
  kSlot,
  kOwners,    // a group has several
  kUnheld,    // a member refers to a foreign block that it does not hold
  kUnpinned,  // a member holds or refers to a block that its owner has not pinned
};

const char* damage_kind_name(DamageKind kind);

struct Damage {
  DamageKind kind;
  std::string text;
};

// Keeps the first few findings, and counts all.
class DamageList {
 public:
  static constexpr size_t kMostKept = 100;

  void add(DamageKind kind, std::string text);

  bool empty() const { return total_ == 0; }
  bool has(DamageKind kind) const { return (kinds_ >> static_cast<unsigned>(kind) & 1) != 0; }
  bool has_only(DamageKind kind) const { return kinds_ == 1U << static_cast<unsigned>(kind); }
  uint64_t total() const { return total_; }
  const std::vector<Damage>& kept() const { return kept_; }
  // A line for each that was kept.
  std::string text() const;

 private:
  std::vector<Damage> kept_;
  uint64_t total_ = 0;
  unsigned kinds_ = 0;
};

// What a cluster's member has beside its data.
struct LedgerFigures {
  uint64_t groups = 0;  // that it has been granted
  uint64_t pinned = 0;
  uint64_t borrowed = 0;
  uint64_t unheld = 0;  // foreign blocks in use with no hold: a repair leaves those
};

// The figures come from the map, and mean what those of a running volume do after its recount.
struct CheckReport {
  DamageList damage;   // what a power cut leaves is not in here
  bool clean = false;  // the superblock says that the volume was stopped in good order
  uint64_t open_groups = 0;
  uint64_t logical_blocks_mapped = 0;
  uint64_t data_blocks_used = 0;
  uint64_t data_blocks_saved = 0;  // by sharing
  uint64_t pack_blocks = 0;
  uint64_t packed_blocks = 0;
  uint64_t metadata_blocks_used = 0;
  uint64_t map_pages = 0;  // without the root
  uint64_t lost_blocks = 0;
  uint64_t bad_blocks = 0;  // in use, and on record
  bool record_is_incomplete = false;
  uint64_t blocks_beyond_end = 0;       // in use, but cut off from a short data device
  std::optional<LedgerFigures> ledger;  // of a member

  uint64_t compression_blocks_saved() const {
    return packed_blocks > pack_blocks ? packed_blocks - pack_blocks : 0;
  }
};

CheckReport check_volume(const Volume& volume, const OfflineOptions& options = {});
// The same without DamageKind::kData and kRehash, so all that it finds is for a repair.
CheckReport check_metadata(const Volume& volume, const OfflineOptions& options = {});

// What the record of bad blocks means for the volume, or else empty.
std::string known_data_damage(const CheckReport& report);

}  // namespace dedup
