// SPDX-License-Identifier: GPL-2.0-or-later
// The superblock of a device that is half way between a volume and plain content.
#pragma once

#include <dm-dedup/format.h>

namespace dedup {

inline bool is_being_adopted(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_ADOPTING) != 0;
}

}  // namespace dedup
