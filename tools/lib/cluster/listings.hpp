// SPDX-License-Identifier: GPL-2.0-or-later
// Keeps the listings in etcd true to their chunks, and under the cluster's key.
//
// Members need no agreement on that key: it is whatever the shared device's label has now. It
// changes if two members give a cluster its first secret at once, or if a repair loses the label.
// A member that finds it changed reads all listings again, drops those of another key, and offers
// its own blocks anew. Listings are hints, so none of this touches a grant, a pin or a hold.
#pragma once

#include "cluster/member.hpp"
#include "pass/key.hpp"

namespace dedup::cluster {

// Gives the shared device a secret if it has none.
pass::FingerprintKey current_key(const Member& member);

// The listing under this key. It has no fingerprints if they were under another.
Listing under_key(Listing listing, const pass::FingerprintKey& key);

// Takes the blocks that are no longer listed out of the chunks' listings, and brings the rest under
// the current key. Those for which that cannot be done are no longer listed.
void tidy_listings(const Member& member, std::vector<ChunkEdit>& edits, Transaction& transaction);
// Does only that, for the chunks that these blocks lie in, whoever owns them.
void rekey_listings(Member& member, const BlockSet& blocks);

}  // namespace dedup::cluster
