// SPDX-License-Identifier: GPL-2.0-or-later
// What a shared device and a stopped member's directory tell, for people or as JSON.
#pragma once

#include "base/json.hpp"
#include "disk/slots.hpp"

namespace dedup {

// The sums of a member's groups, in blocks. The superblock's do not tell own from foreign.
struct Holdings {
  uint64_t capacity = 0;  // of its own groups
  uint64_t used = 0;      // in those
  uint64_t pinned = 0;
  uint64_t borrowed = 0;
};

// None unless the member was stopped cleanly, and its directory is sound.
std::optional<Holdings> read_holdings(const BlockDevice& metadata, const dd_super& member);

Json slot_json(unsigned number, const Slot& slot);
// Both leave out the vacant slots.
Json members_json(const std::vector<Slot>& slots);
std::string members_text(const std::vector<Slot>& slots);

}  // namespace dedup
