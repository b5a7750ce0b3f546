// SPDX-License-Identifier: GPL-2.0-or-later
// The blocks in use that nothing shows to hold what the metadata takes them to hold.
#pragma once

#include <bitset>
#include <map>

#include "offline/judge.hpp"
#include "offline/ranges.hpp"

namespace dedup {

class Suspects {
 public:
  // Reads every block that the map names. It keeps two bits for each block of a group with any.
  Suspects(const Metadata& metadata, const BlockDevice& data, BlockJudge& judge,
           const MapSource& map, const OfflineOptions& options);

  // kLost for a block that is wrong, kUncertain for one that could not be checked, or none.
  // A pack is known by its head.
  std::optional<Trouble> trouble_of(PhysicalBlock block) const;

 private:
  struct Bits {
    std::bitset<DD_GROUP_BLOCKS> wrong;
    std::bitset<DD_GROUP_BLOCKS> unchecked;
  };

  std::map<uint64_t, Bits> groups_;
};

}  // namespace dedup
