// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/listings.hpp"

#include <utility>

namespace dedup::cluster {

pass::FingerprintKey current_key(const Member& member) {
  return pass::FingerprintKey(member.shared.secret());
}

Listing under_key(Listing listing, const pass::FingerprintKey& key) {
  if (!listing.key_id) {
    std::vector<uint64_t> values;
    values.reserve(listing.fingerprints.size());
    for (const auto& [place, fingerprint] : listing.fingerprints) values.push_back(fingerprint);
    key.apply(values);
    auto keyed = values.begin();
    for (auto& [place, fingerprint] : listing.fingerprints) fingerprint = *keyed++;
  } else if (listing.key_id != key.id()) {
    listing.fingerprints.clear();
  }
  listing.key_id = key.id();
  return listing;
}

void tidy_listings(const Member& member, std::vector<ChunkEdit>& edits, Transaction& transaction) {
  std::vector<std::string> keys;
  for (const ChunkEdit& edit : edits) {
    for (const ListingId& id : edit.chunk.listings) {
      keys.push_back(numbered(member.keys.index(id.slot), id.number));
    }
  }
  if (keys.empty()) return;
  const std::vector<Record> records = member.etcd.get(keys);
  // Read after them, so that any other key of theirs is an earlier one.
  const pass::FingerprintKey key = current_key(member);
  auto record = records.begin();
  for (ChunkEdit& edit : edits) {
    Mask kept;
    for (const ListingId& id : std::exchange(edit.chunk.listings, {})) {
      const Listing stored = record->exists() ? Listing::decode(*record) : Listing();
      Listing listing = under_key(stored, key);
      std::erase_if(listing.fingerprints,
                    [&](const auto& entry) { return !edit.chunk.listed[entry.first]; });
      kept |= listing.places();
      if (listing.fingerprints.empty()) {
        transaction.erase(record->key);
      } else {
        edit.chunk.listings.push_back(id);
        if (listing != stored) transaction.put(record->key, listing.encode());
      }
      edit.rewrite |= listing != stored;
      ++record;
    }
    edit.chunk.listed &= kept;
  }
}

void rekey_listings(Member& member, const BlockSet& blocks) {
  if (blocks.empty()) return;
  Turn turn(member);
  turn.edit_chunks(blocks, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    tidy_listings(member, edits, transaction);
  });
  // So that a restore which brings plain fingerprints back begins a new era, and drops them.
  turn.confirm();
}

}  // namespace dedup::cluster
