// SPDX-License-Identifier: GPL-2.0-or-later
// A block's fingerprint, by other code than the module's: OpenSSL and xxHash.
#pragma once

#include "base/blocks.hpp"

namespace dedup {

// `hash` is an enum dd_hash.
uint64_t fingerprint_of(unsigned hash, const Block& bytes);

// A block keeps its private fingerprint when its range is removed, so either form is right.
inline bool matches_fingerprint(unsigned hash, const Block& bytes, uint64_t stored) {
  const uint64_t actual = fingerprint_of(hash, bytes);
  return dd_fingerprint_matches(stored, actual);
}

}  // namespace dedup
