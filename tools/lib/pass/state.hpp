// SPDX-License-Identifier: GPL-2.0-or-later
// What is kept about a volume between passes, apart from the index. All of it can be lost or
// damaged at the cost of time alone.
#pragma once

#include <filesystem>
#include <functional>

#include "base/descriptor.hpp"
#include "live/damage.hpp"
#include "pass/primitives.hpp"

namespace dedup::pass {

// $DEDUP_STATE_DIR, or /var/lib/dedup. Each volume has a folder there, named by its UUID.
std::filesystem::path state_root();
// DEDUP_STATE_DIR may have others' folders too.
bool is_volume_folder(const std::filesystem::path& path);
void make_private_directory(const std::filesystem::path& directory);
Seconds wall_clock();

// Work that waits, and why.
struct Backlog {
  uint64_t due_regions = 0;
  uint64_t unsettled_regions = 0;
  uint64_t declined_blocks = 0;
  uint64_t resting_blocks = 0;
  uint64_t busy_blocks = 0;

  void add(const Region& region, const Circumstances& circumstances);
  bool empty() const {
    return due_regions + unsettled_regions + declined_blocks + resting_blocks + busy_blocks == 0;
  }
};

enum class Activity : uint64_t {
  kIdle,
  kSharing,
  kDefragmenting,
  kScrubbing,
  kPacking,
  kUnpacking
};

// It is stored as it is.
struct Summary {
  Moment moment;
  uint64_t listing = 0;  // the Stamps::listing that goes with the moment

  Backlog backlog;
  Activity activity = Activity::kIdle;
  uint64_t progress_percent = 0;
  uint64_t last_pass_at = 0;
  uint64_t last_pass_shared = 0;

  uint64_t scrub_counts_from = 0;  // the last one's end, or when the volume was first seen
  // The three that are "old" come from a version that scrubbed by logical block, and kept its own
  // count of bad ones. The next whole scrub clears them.
  uint64_t old_scrub_position = 0;
  uint64_t old_bad_blocks_so_far = 0;
  uint64_t last_scrub_at = 0;
  uint64_t old_bad_blocks = 0;

  // Whether that version found damage, of which the volume's own record may know nothing.
  bool suspects_damage(const DamageCounts& record) const {
    return (old_bad_blocks_so_far != 0 || old_bad_blocks != 0) && record.verified_at == 0;
  }
};

// How far a scrub has come, and its sums until there. It is stored as it is.
struct ScrubProgress {
  uint64_t position = 0;  // a physical block
  uint64_t checked = 0;
  uint64_t unchecked = 0;
  uint64_t bad = 0;
  uint64_t unrecorded = 0;
};

// A missing or damaged one is empty.
Summary load_summary(const std::filesystem::path& directory);
void save_summary(const std::filesystem::path& directory, const Summary& summary);
// The same for dedupd's unfinished scrub.
ScrubProgress load_scrub_progress(const std::filesystem::path& directory);
void save_scrub_progress(const std::filesystem::path& directory, const ScrubProgress& progress);

// Of compression. It is stored as it is.
struct PackSummary {
  uint64_t walked_at = 0;
  uint64_t walked_for =
      0;  // the PackWork::signature that the waiting regions have been tried under
  uint64_t sampled_at = 0;
  uint64_t sampled_from = 0;    // so many plain blocks
  uint64_t saving_percent = 0;  // of those
};

// A missing or damaged one is empty.
PackSummary load_pack_summary(const std::filesystem::path& directory);
void save_pack_summary(const std::filesystem::path& directory, const PackSummary& summary);

// A stamp is written to the index before the regions, and to the regions before the summary. So a
// lower one in the earlier place means that something was lost.
struct Stamps {
  uint64_t checkpoint = 0;  // shared with the index
  uint64_t listing = 0;     // shared with the summary
  uint64_t known_regions = 0;
};

// From the clock, so that an old copy cannot look newer than a state that was begun afresh.
uint64_t stamp_after(uint64_t stamp);

// A sparse file with a record for each region, so that memory does not grow with the volume and
// `dedupctl map` can read it at any time. A damaged record reads as a region that has changed.
class RegionTable {
 public:
  using Visitor = std::function<void(uint64_t, const Region&)>;

  // If it is not writable, a missing file is an empty table.
  RegionTable(const std::filesystem::path& directory, bool writable);

  Region get(uint64_t number) const;
  void put(uint64_t number, const Region& region);
  // Those that were put, in order. It reads ahead of what the visitor puts.
  void for_each(uint64_t first, uint64_t end, const Visitor& visit) const;
  void for_each(uint64_t end, const Visitor& visit) const { for_each(0, end, visit); }
  // The first of them that is wanted, or `end`.
  uint64_t find(uint64_t first, uint64_t end,
                const std::function<bool(uint64_t, const Region&)>& is_wanted) const;
  // Visits what it erases. Its cost does not depend on the length.
  void erase(uint64_t first, uint64_t end, const Visitor& visit);

  Stamps stamps() const;
  // Makes what was put durable first.
  void set_stamps(const Stamps& stamps);

 private:
  std::string path_;
  FileDescriptor file_;
};

// Who works on a volume, or serves all. The kernel releases a dead holder's.
class Lock {
 public:
  enum Part { kOwner, kWaiter };

  // Creates the folder.
  explicit Lock(const std::filesystem::path& directory);

  bool try_take(Part part);
  void release(Part part);
  bool is_taken_by_another(Part part) const;
  // Creates nothing.
  static bool has_owner(const std::filesystem::path& directory);

 private:
  FileDescriptor file_;
};

bool is_paused(const std::filesystem::path& directory);
void set_paused(const std::filesystem::path& directory, bool paused);

}  // namespace dedup::pass
