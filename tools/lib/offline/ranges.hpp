// SPDX-License-Identifier: GPL-2.0-or-later
// Lists of logical ranges, of any length.
#pragma once

#include <cstdio>
#include <functional>
#include <memory>
#include <vector>

#include "base/blocks.hpp"

namespace dedup {

enum class Trouble : uint64_t {
  kMismatch,    // the data differs from its fingerprint
  kUnreadable,  // the device fails to read the data
  kMapDamaged,
  kLost,       // reads fail until it is written again
  kUncertain,  // nothing shows whether it is right
};

const char* trouble_name(Trouble trouble);

// What came of mending from a backup. Of the results for a block's sharers, the lowest counts.
enum class Cure : uint64_t {
  kMended,
  kWriteFailed,
  kNoSpace,
  kPacked,   // which only the module can mend
  kForeign,  // another member's
  kNoFingerprint,
  kBackupDiffers,
  kNotInBackup,
  kNotTried,
};

const char* cure_name(Cure cure);

struct Range {
  LogicalBlock first;
  uint64_t length;
  Trouble trouble;
  Cure cure = Cure::kNotTried;

  bool operator==(const Range&) const = default;
};

// Joins a range to the one before if it can. A long list goes to a temporary file.
class RangeList {
 public:
  static constexpr size_t kMostInMemory = 16384;

  void add(const Range& range);

  bool empty() const { return recent_.empty(); }
  uint64_t blocks(Trouble trouble) const { return blocks_.at(static_cast<size_t>(trouble)); }
  void for_each(const std::function<void(const Range&)>& visit) const;

 private:
  struct Closer {
    void operator()(FILE* file) const { fclose(file); }
  };

  void spill();

  std::vector<Range> recent_;
  std::unique_ptr<FILE, Closer> spilled_;
  uint64_t spills_ = 0;
  std::array<uint64_t, static_cast<size_t>(Trouble::kUncertain) + 1> blocks_{};
};

}  // namespace dedup
