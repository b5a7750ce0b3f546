// SPDX-License-Identifier: GPL-2.0-or-later
// What each sector of a volume may hold after a crash: the promise of a plain disk.
#pragma once

#include <map>

#include "recording.hpp"

namespace crash {

using BlockValues = std::array<Value, kBlockSectors>;
// By logical block. Those left out are zeros.
using Contents = std::map<uint64_t, BlockValues>;

// What a volume is to its user.
struct Visible {
  dd_geometry sizes{};
  Contents contents{};
};

// A sector may hold the value of any write issued before the crash, unless a write that began
// after that one was acknowledged had been promised to be durable. A clone is a write of
// whatever a read of its source could have returned. The sizes are like one more sector, which
// growth and a shrink write with FUA.
class History {
 public:
  History() = default;
  // Of a new volume.
  explicit History(const dd_geometry& sizes) { add_sizes(sizes, {0, 0}, 0); }

  struct Terms {
    bool is_strong;    // an acknowledgement is itself the promise
    bool may_be_full;  // a discard promises nothing for a block that it covers only in part
  };
  void add(const Script& script, const Recording& recording, Terms terms);

  // The history that a volume starts with after a crash at `cut`. It holds `found`, which is safe
  // from `durable` on. Until then, whatever the crash could have left may still come back.
  History after_crash(Time cut, const Visible& found, Time durable) const;

  // Throws an Error that names the first sector that a crash at `cut` must not leave.
  void require_allowed(const Visible& found, Time cut) const;

 private:
  struct Version {
    Value value;
    Time issued;
    Time acknowledged;
    Time durable;
  };
  using Versions = std::vector<Version>;

  Versions& versions_of(uint64_t sector);
  void add_sizes(const dd_geometry& sizes, const Outcome& outcome, Time durable);
  void add_clone(const Operation& operation, const Outcome& outcome, Time durable);
  void require_allowed_sizes(const dd_geometry& sizes, Time cut) const;
  static void list_allowed(const Versions& versions, Time cut, std::vector<Value>& allowed);

  std::map<uint64_t, std::array<Versions, kBlockSectors>> blocks_;
  Versions size_versions_;  // each value is an index in sizes_
  std::vector<dd_geometry> sizes_;
};

}  // namespace crash
