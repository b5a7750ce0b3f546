// SPDX-License-Identifier: GPL-2.0-or-later
// What each sector of a volume may hold after a crash: the promise of a plain disk.
#pragma once

#include <map>

#include "recording.hpp"

namespace crash {

using BlockValues = std::array<Value, kBlockSectors>;
// By logical block. Those left out are zeros.
using Contents = std::map<uint64_t, BlockValues>;

// A sector may hold the value of any write issued before the crash, unless a write that began
// after that one was acknowledged had been promised to be durable.
class History {
 public:
  // Adds a workload. With `strong`, an acknowledgement is itself the promise.
  void add(const Script& script, const Recording& recording, bool strong);

  // The history that a volume starts with after a crash at `cut`. It holds `found`, which is safe
  // from `durable` on. Until then, whatever the crash could have left may still come back.
  History after_crash(Time cut, const Contents& found, Time durable) const;

  // Throws an Error that names the first sector that a crash at `cut` must not leave.
  void require_allowed(const Contents& contents, Time cut) const;

 private:
  struct Version {
    Value value;
    Time issued;
    Time acknowledged;
    Time durable;
  };
  using Versions = std::vector<Version>;

  Versions& versions_of(uint64_t sector);
  static void list_allowed(const Versions& versions, Time cut, std::vector<Value>& allowed);

  std::map<uint64_t, std::array<Versions, kBlockSectors>> blocks_;
};

}  // namespace crash
