// SPDX-License-Identifier: GPL-2.0-or-later
// Ends a member's sharing with the others.
#pragma once

#include "cluster/member.hpp"
#include "runner/pass.hpp"

namespace dedup::cluster {

struct Departure {
  uint64_t copied_blocks = 0;
  uint64_t returned_groups = 0;
  bool vacated = false;  // it had no data, and is no member any more
};

// It can be interrupted at any moment, and run again. The caller owns the pass::Lock of
// `directory`, the volume's folder.
Departure leave(Member& member, const std::filesystem::path& directory,
                pass::Supervisor& supervisor);

}  // namespace dedup::cluster
