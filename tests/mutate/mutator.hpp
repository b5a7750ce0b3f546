// SPDX-License-Identifier: GPL-2.0-or-later
// Makes hostile metadata: wrong values under sound checksums.
#pragma once

#include <string>
#include <vector>

#include "disk/volume.hpp"

namespace dedup {

// Writes all of a sound volume's metadata to `target`, which may be its own device, with one to
// four values changed. The same seed changes the same ones. Returns a line for each. On one
// device, packs count as metadata.
std::vector<std::string> mutate_metadata(const Volume& source, BlockDevice& target, uint64_t seed);

}  // namespace dedup
