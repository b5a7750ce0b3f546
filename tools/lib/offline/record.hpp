// SPDX-License-Identifier: GPL-2.0-or-later
// A stopped volume's record of bad data blocks, which the module keeps while it runs.
#pragma once

#include <dm-dedup/flaws.h>

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "offline/metadata.hpp"

namespace dedup {

inline bool has_note(const dd_super& super, uint64_t flag) {
  return (__le64_to_cpu(super.notes.flags) & flag) != 0;
}

// After an offline change, no moment of the volume's history can be relied on.
inline void forget_history(dd_super& super) {
  super.history = 0;
  super.notes.gap_first = super.notes.gap_end = super.notes.gap_generation = 0;
}

inline void set_note(dd_super& super, uint64_t flag, bool value) {
  const uint64_t others = __le64_to_cpu(super.notes.flags) & ~flag;
  super.notes.flags = __cpu_to_le64(others | (value ? flag : 0));
}

class DamageRecord {
 public:
  static constexpr size_t kMostBlocks = size_t{DD_BAD_PLACES} * DD_BAD_PLACE_BLOCKS;

  // Reads the damage pages, if the superblock says that they have been written.
  explicit DamageRecord(const Metadata& metadata);

  const std::map<PhysicalBlock, dd_flaw>& blocks() const { return blocks_; }
  dd_flaw at(PhysicalBlock block) const;
  // A sentence for each page that was not whole.
  const std::vector<std::string>& faults() const { return faults_; }
  // There may be bad blocks that it lacks, so the module checks every read.
  bool is_incomplete() const { return is_incomplete_; }
  // Whether a power cut among the writes of its pages could lose what they said when it was read.
  bool is_fragile() const { return is_fragile_; }

  // With no room for the block, the record becomes incomplete.
  void set(PhysicalBlock block, dd_flaw flaw);
  // For whoever has read all the data, before adding what was found.
  void take_as_complete() { is_incomplete_ = false; }

  // Visits each page that must be written, sealed: all of them the first time.
  void for_each_changed_page(const std::function<void(PhysicalBlock, const Block&)>& visit) const;
  bool has_changed_pages() const { return flaws_->changed_pages != 0; }
  // Sets the flags that a superblock should have once those pages are durable.
  void describe_in(dd_super& super) const;

 private:
  Metadata metadata_;
  std::unique_ptr<dd_flaws> flaws_ = std::make_unique<dd_flaws>();
  std::map<PhysicalBlock, dd_flaw> blocks_;  // the same, for asking about every block
  std::vector<std::string> faults_;
  bool is_incomplete_;
  bool is_fragile_ = false;
};

}  // namespace dedup
