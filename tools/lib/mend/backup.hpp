// SPDX-License-Identifier: GPL-2.0-or-later
// Mends bad blocks from a backup: an image or a device with the volume's logical content.
#pragma once

#include "offline/verify.hpp"

namespace dedup {

struct BackupReport {
  uint64_t checked_blocks = 0;  // stored ones, as of the verification that came first
  uint64_t unchecked_blocks = 0;
  uint64_t bad_blocks = 0;     // that are still on record
  uint64_t mended_blocks = 0;  // these two count logical blocks
  uint64_t unmended_blocks = 0;
  RangeList ranges{};  // all that were bad, each with its cure

  void add(const Range& range) {
    (range.cure == Cure::kMended ? mended_blocks : unmended_blocks) += range.length;
    ranges.add(range);
  }
  bool leaves_damage() const { return bad_blocks + unmended_blocks != 0; }
};

// Whether the range points to data, and so may have a fingerprint.
inline bool is_mendable(const Range& range) {
  return range.trouble == Trouble::kMismatch || range.trouble == Trouble::kUnreadable;
}

// Throws unless a stopped volume's data may be written. That takes sound metadata: otherwise a bad
// block may be one that something else has been put in.
void require_mendable(const Volume& volume, const OfflineOptions& options);

// Writes the plain blocks that `found` names, durably, to `data`, which is volume.data() opened for
// writing. Those that then read back sound leave found.record, which the caller must store.
BackupReport mend_from_backup(const Volume& volume, VerifyReport& found, const BlockDevice& backup,
                              BlockDevice& data);

}  // namespace dedup
