// SPDX-License-Identifier: GPL-2.0-or-later
// A block's fingerprint, by other code than the module's: OpenSSL and xxHash.
#pragma once

#include "blocks.hpp"

namespace dedup {

// `hash` is an enum dd_hash.
uint64_t fingerprint_of(unsigned hash, const Block& bytes);

}  // namespace dedup
