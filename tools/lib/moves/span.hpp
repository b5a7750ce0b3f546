// SPDX-License-Identifier: GPL-2.0-or-later
// Where a move takes blocks from and puts them, and how it ends.
#pragma once

#include <dm-dedup/protocol.h>

#include "live/replies.hpp"

namespace dedup::pass {

struct Span {
  LogicalBlock first;
  uint64_t blocks = 0;

  LogicalBlock end() const { return first + blocks; }
};

struct PhysicalSpan {
  PhysicalBlock first;
  uint64_t blocks = 0;

  PhysicalBlock end() const { return first + blocks; }
};

enum class Move { kDone, kNoRoom, kBadData };

}  // namespace dedup::pass
