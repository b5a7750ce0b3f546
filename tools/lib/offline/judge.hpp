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

// Whether a block's bytes fit the fingerprint that is stored for it.
using Matcher = std::function<bool(PhysicalBlock block, const Block& bytes, uint64_t stored)>;

// A block that is on record stays bad until a fingerprint clears it.
class BlockJudge {
 public:
  // An old data device matches the stale fingerprints of its own time, so there they prove nothing.
  BlockJudge(const Metadata& metadata, const DamageRecord& record, Older older = Older::kNeither)
      : metadata_(metadata),
        directory_(metadata),
        record_(record),
        believes_stale_matches_(older != Older::kData) {}

  // Asks this from now on, unless it is empty, instead of hashing blocks itself.
  void match_by(Matcher matcher) { matcher_ = std::move(matcher); }
  // `bytes` is null for a block that cannot be read.
  Verdict judge(PhysicalBlock block, const Block* bytes);
  // Reads and judges the data blocks that a group has in use, in ascending order.
  void judge_group(const BlockDevice& data, uint64_t group, const GroupTally& tally,
                   const std::function<void(PhysicalBlock, Verdict)>& visit);
  // How often it has read a fingerprint page that should be sound and is not.
  uint64_t damaged_pages() const { return damaged_pages_; }

 private:
  struct Fingerprints {
    std::array<uint64_t, DD_FINGERPRINT_SLOTS> values{};  // 0 if unknown
    bool is_stale = false;
  };

  bool matches(PhysicalBlock block, const Block& bytes, uint64_t stored) const;
  const Fingerprints& fingerprints_around(PhysicalBlock block);

  const Metadata& metadata_;
  Directory directory_;
  const DamageRecord& record_;
  bool believes_stale_matches_;
  Matcher matcher_;
  std::unordered_map<uint64_t, Fingerprints> pages_;
  uint64_t damaged_pages_ = 0;
};

}  // namespace dedup
