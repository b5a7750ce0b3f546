// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/listings.hpp"

#include <utility>

#include "disk/volume.hpp"

namespace dedup::cluster {
namespace {

std::string bundle_key(const Member& member, const ListingId& id) {
  return numbered(member.keys.index(id.slot), id.number);
}

// The bundles that one transaction changes. It depends on their chunks and not on them. That is
// enough, since a bundle's chunks have one owner, and others only ever bring it under the key.
class BundleEdits {
 public:
  BundleEdits(const Member& member, const std::vector<ListingId>& ids) : member_(member) {
    std::set<std::string> keys;
    for (const ListingId& id : ids) keys.insert(bundle_key(member, id));
    if (keys.empty()) return;
    for (const Record& record : member.etcd.get(std::vector(keys.begin(), keys.end()))) {
      stored_[record.key] = Bundle::decode(record);
    }
    // Read after them, so that any other key of theirs is an earlier one.
    const pass::FingerprintKey key = current_key(member);
    edited_ = stored_;
    for (auto& [name, bundle] : edited_) {
      for (auto& [chunk, listing] : bundle.listings) listing = under_key(std::move(listing), key);
    }
  }

  // The chunk's part of that bundle, to be changed. It is under the current key.
  Listing& listing(ChunkEdit& edit, const ListingId& id) {
    edit.relies_on_listings = true;
    return edited_.at(bundle_key(member_, id)).listings[edit.number];
  }

  // The same part, as it was read.
  Listing stored(const ChunkEdit& edit, const ListingId& id) const {
    const auto& listings = stored_.at(bundle_key(member_, id)).listings;
    const auto found = listings.find(edit.number);
    return found != listings.end() ? found->second : Listing();
  }

  void add_to(Transaction& transaction) {
    for (auto& [key, bundle] : edited_) {
      std::erase_if(bundle.listings,
                    [](const auto& part) { return part.second.fingerprints.empty(); });
      if (bundle.listings.empty()) {
        transaction.erase(key);
      } else if (bundle != stored_.at(key)) {
        transaction.put(key, bundle.encode());
      }
    }
  }

 private:
  const Member& member_;
  std::map<std::string, Bundle> stored_;
  std::map<std::string, Bundle> edited_;
};

void tidy_listings(const Member& member, const std::vector<ChunkEdit*>& edits,
                   Transaction& transaction) {
  std::vector<ListingId> ids;
  for (const ChunkEdit* edit : edits)
    ids.insert(ids.end(), edit->chunk.listings.begin(), edit->chunk.listings.end());
  BundleEdits bundles(member, ids);
  for (ChunkEdit* edit : edits) {
    Mask kept;
    for (const ListingId& id : std::exchange(edit->chunk.listings, {})) {
      Listing& listing = bundles.listing(*edit, id);
      std::erase_if(listing.fingerprints,
                    [&](const auto& entry) { return !edit->chunk.listed[entry.first]; });
      kept |= listing.places();
      if (!listing.fingerprints.empty()) edit->chunk.listings.push_back(id);
      edit->rewrite |= listing != bundles.stored(*edit, id);
    }
    edit->chunk.listed &= kept;
  }
  bundles.add_to(transaction);
}

}  // namespace

pass::FingerprintKey current_key(const Member& member) {
  return pass::FingerprintKey(member.shared.secret());
}

CatalogKind current_catalog(const Member& member) {
  const HeaderProbe probe = probe_header(member.shared.device());
  if (probe.fault != nullptr) throw Error(member.shared.device().name() + ": " + probe.fault);
  return catalog_of(probe.header.super);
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

void add_listings(Turn& turn, CatalogKind kind, std::vector<std::pair<ChunkEdit*, Listing>> added,
                  Transaction& transaction) {
  std::vector<ListingId> merged;
  for (const auto& [edit, listing] : added) {
    if (edit->chunk.listings.size() == kMostListings) merged.push_back(edit->chunk.listings.back());
  }
  BundleEdits former(turn.member, merged);
  const bool sampled = kind == CatalogKind::kSampled;
  std::map<uint64_t, std::pair<ListingId, Bundle>> made;  // by group, or else by chunk
  for (auto& [edit, listing] : added) {
    Chunk& chunk = edit->chunk;
    if (chunk.listings.size() == kMostListings) {
      chunk.listed &= ~former.stored(*edit, chunk.listings.back()).places();
      Listing last = std::exchange(former.listing(*edit, chunk.listings.back()), {});
      if (last.key_id == listing.key_id) listing.fingerprints.merge(last.fingerprints);
      chunk.listings.pop_back();
    }
    chunk.listed |= listing.places();
    const auto [entry, is_new] = made.try_emplace(edit->number / (sampled ? kGroupChunks : 1));
    auto& [id, bundle] = entry->second;
    if (is_new) id = turn.next_listing();
    bundle.sampled = sampled;
    bundle.listings[edit->number] = std::move(listing);
    chunk.listings.push_back(id);
  }
  former.add_to(transaction);
  for (const auto& [number, entry] : made)
    transaction.put(bundle_key(turn.member, entry.first), entry.second.encode());
}

void withdraw_listings(const Member& member, std::vector<ChunkEdit>& edits,
                       Transaction& transaction) {
  std::vector<ChunkEdit*> affected;
  for (ChunkEdit& edit : edits) {
    if ((edit.chunk.listed & ~edit.chunk.offered).any() || edit.chunk.offered.none())
      affected.push_back(&edit);
    edit.chunk.listed &= edit.chunk.offered;
  }
  tidy_listings(member, affected, transaction);
}

void rekey_listings(Member& member, const BlockSet& blocks) {
  if (blocks.empty()) return;
  Turn turn(member);
  turn.edit_chunks(blocks, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
    std::vector<ChunkEdit*> all;
    all.reserve(edits.size());
    for (ChunkEdit& edit : edits) all.push_back(&edit);
    tidy_listings(member, all, transaction);
  });
  // So that a restore which brings plain fingerprints back begins a new era, and drops them.
  turn.confirm();
}

}  // namespace dedup::cluster
