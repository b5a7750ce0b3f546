// SPDX-License-Identifier: GPL-2.0-or-later
// Keeps the listings in etcd true to their chunks, and under the cluster's key.
//
// Members need no agreement on that key: it is whatever the shared device's label has now. It
// changes if two members give a cluster its first secret at once, or if a repair loses the label.
// A member that finds it changed reads all listings again, drops those of another key, and offers
// its own blocks anew. Listings are hints, so none of this touches a grant, a pin or a hold.
#pragma once

#include "cluster/member.hpp"
#include "disk/catalog_kind.hpp"
#include "pass/key.hpp"

namespace dedup::cluster {

// A sampled catalog has one content in so many. All members pick the same ones, so two copies of
// something have the same samples, and the earlier offer still wins.
inline constexpr uint64_t kSampleEvery = 256;

inline bool is_listed(CatalogKind kind, uint64_t keyed_fingerprint) {
  return kind == CatalogKind::kExact || keyed_fingerprint % kSampleEvery == 0;
}

// Gives the shared device a secret if it has none.
pass::FingerprintKey current_key(const Member& member);
// What the label says now. A change of it is followed by a new era, so read it after the view.
CatalogKind current_catalog(const Member& member);

// The listing under this key. It has no fingerprints if they were under another.
Listing under_key(Listing listing, const pass::FingerprintKey& key);

// Enters each listing, which is not empty, for its chunk. A chunk that has all the listings that it
// may has its last one merged into the new.
void add_listings(Turn& turn, CatalogKind kind, std::vector<std::pair<ChunkEdit*, Listing>> added,
                  Transaction& transaction);
// Takes the blocks that are no longer offered out of the chunks' listings.
void withdraw_listings(const Member& member, std::vector<ChunkEdit>& edits,
                       Transaction& transaction);
// Brings the listings of the chunks that these blocks lie in under the current key, whoever owns
// them. The blocks for which that cannot be done are no longer listed.
void rekey_listings(Member& member, const BlockSet& blocks);

}  // namespace dedup::cluster
