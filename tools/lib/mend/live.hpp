// SPDX-License-Identifier: GPL-2.0-or-later
// Has the module mend a running volume's bad blocks from a backup.
#pragma once

#include "mend/backup.hpp"
#include "pass/primitives.hpp"

namespace dedup::pass {

// `found` is from a scrub. The module judges each content, and then reads every range again.
BackupReport mend_from_backup(const Primitives& volume, const OnlineVerifyReport& found,
                              const BlockDevice& backup);

}  // namespace dedup::pass
