// SPDX-License-Identifier: GPL-2.0-or-later
// `dedupctl cluster status`. It changes nothing.
#pragma once

#include "cluster/member.hpp"

namespace dedup::cluster {

// Returns false if etcd did not answer. What the shared device says is printed all the same.
bool print_status(const Member& member, bool json);

}  // namespace dedup::cluster
