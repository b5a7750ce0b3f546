// SPDX-License-Identifier: GPL-2.0-or-later
// Says whether a data block still holds what was written to it, for verify, export and repair.
#pragma once

#include <unordered_map>

#include "offline/record.hpp"
#include "offline/tally.hpp"

namespace dedup {

enum class Verdict {
  kMatches,
  kDiffers,     // from a fingerprint that can be trusted, or by the record
  kUnreadable,  // now, or by the record
  kStale,       // these two were not checked
  kUnknown,
};

// Of a plain block or a pack.
struct Judgement {
  uint64_t address;  // the block, or dd_pack_of() the pack
  Verdict verdict;
  // Of a pack that is sound, but lacks some of the places that the map names.
  std::optional<unsigned> places{};

  PhysicalBlock home() const { return PhysicalBlock(dd_home_block(address)); }
  uint64_t blocks() const { return last_block_of(address) - home() + 1; }
};

// Whether a block's bytes fit the fingerprint that is stored for it.
using Matcher = std::function<bool(PhysicalBlock block, const Block& bytes, uint64_t stored)>;

// A block that is on record stays bad until a fingerprint clears it.
class BlockJudge {
 public:
  // An old data device matches the stale fingerprints of its own time, so there they prove nothing.
  BlockJudge(const Metadata& metadata, const DamageRecord& record, Older older = Older::kNeither)
      : metadata_(metadata), directory_(metadata), record_(record), older_(older) {}

  // Asks this from now on, unless it is empty, instead of hashing blocks itself.
  void match_by(Matcher matcher) { matcher_ = std::move(matcher); }
  // `bytes` is null for a block that cannot be read.
  Verdict judge(PhysicalBlock block, const Block* bytes);
  // Its checksums vouch for a pack, unless an anchor says that it is another than the one meant.
  // With devices of different ages, only all its anchors do.
  Verdict judge(const PackReader& pack);
  // Whether the block has a fingerprint that is surely of its last content.
  bool has_valid_fingerprint(PhysicalBlock block);
  // Reads and judges the plain blocks and the packs that a group has in use, in ascending order.
  void judge_group(const BlockDevice& data, uint64_t group, const GroupTally& tally,
                   const std::function<void(const Judgement&)>& visit);
  // How often it has read a fingerprint page that should be sound and is not.
  uint64_t damaged_pages() const { return damaged_pages_; }

 private:
  struct Fingerprints {
    std::array<uint64_t, DD_FINGERPRINT_SLOTS> values{};  // 0 if unknown
    bool is_stale = false;
  };

  // By its fingerprint alone, so never kUnreadable.
  Verdict compare(PhysicalBlock block, const Block& bytes);
  bool matches(PhysicalBlock block, const Block& bytes, uint64_t stored) const;
  const Fingerprints& fingerprints_around(PhysicalBlock block);

  const Metadata& metadata_;
  Directory directory_;
  const DamageRecord& record_;
  Older older_;
  Matcher matcher_;
  std::unordered_map<uint64_t, Fingerprints> pages_;
  uint64_t damaged_pages_ = 0;
};

}  // namespace dedup
