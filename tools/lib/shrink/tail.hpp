// SPDX-License-Identifier: GPL-2.0-or-later
// What the module says of the data device from some block on, which a shrink calls the tail.
#pragma once

#include "pass/primitives.hpp"

namespace dedup::shrink {

struct TailUse {
  uint64_t data = 0;
  uint64_t in_packs = 0;  // part of the data
  uint64_t pages = 0;     // of the map

  uint64_t blocks() const { return data + pages; }
};

TailUse use_beyond(const pass::Primitives& volume, PhysicalBlock first);
// Whether a block from there on is on record as bad.
bool has_bad_block_beyond(const pass::Primitives& volume, PhysicalBlock first);

// Sends a message, visits each line of the reply, and returns what follows its "next".
uint64_t read_numbers(const pass::Primitives& volume, const std::string& message, size_t per_line,
                      const std::function<void(std::span<const uint64_t>)>& visit);

}  // namespace dedup::shrink
