// SPDX-License-Identifier: GPL-2.0-or-later
// Reports for people, as columns of text.
#pragma once

#include <dm-dedup/layout.h>

#include <string>
#include <vector>

namespace dedup {

using Row = std::vector<std::string>;
using Rows = std::vector<Row>;

// A line for each row, with every cell made printable.
std::string aligned(const Rows& rows);

// Of blocks: such as "1.0 MiB of 4.0 MiB (25.0%)".
std::string share_text(uint64_t used, uint64_t total);

struct PackSums {
  uint64_t pack_blocks = 0;
  uint64_t packed_blocks = 0;  // that those hold
};

// Mapped blocks hold no zeros, so those count as no saving in these rows.
void add_space(Rows& rows, uint64_t logical, uint64_t mapped, const dd_space_figures& space,
               const PackSums& packs = {});
// The row that a cluster's member has as well.
void add_sharing(Rows& rows, uint64_t pinned, uint64_t borrowed);

}  // namespace dedup
