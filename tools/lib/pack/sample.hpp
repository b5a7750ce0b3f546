// SPDX-License-Identifier: GPL-2.0-or-later
// What compression would save on a volume that does not use it. The module reads and compresses the
// sample, so it is no foreground load and adds no heat.
#pragma once

#include "pass/state.hpp"

namespace dedup::pass {

bool is_sample_due(const PackSummary& summary, uint64_t plain_blocks, Seconds now);
// From a 16th of the data, and at most 4 MiB, spread over the `known` regions. Tells `pay` what
// each step has read.
uint64_t sample_saving_percent(const Primitives& volume, const RegionTable& regions, uint64_t known,
                               uint64_t plain_blocks, const std::function<void(uint64_t)>& pay);
// The blocks that it would save, or 0 if that is not worth suggesting.
uint64_t suggested_saving(const PackSummary& summary, uint64_t plain_blocks);

}  // namespace dedup::pass
