// SPDX-License-Identifier: GPL-2.0-or-later
// What a cluster keeps in etcd, under /dm-dedup/<the shared device's UUID>/:
//
//   head/era                   CurrentEra
//   head/member/<slot>         Head
//   data/grant/<group>         its owner: a slot, or kOrphan
//   data/owns/<owner>/<group>  the same, by owner
//   data/holds/<slot>/<group>  the member may be a holder in this group
//   data/chunk/<chunk>         Chunk
//   data/index/<slot>/<n>      Bundle: the member's nth. It changes only along with a chunk of it.
//
// A new era drops all of data/. Numbers in keys are hexadecimal and of fixed width. A value starts
// with its version; numbers in it are varints. Decoding throws Error unless a value is sound.
#pragma once

#include "disk/slots.hpp"
#include "etcd/client.hpp"
#include "etcd/mask.hpp"

namespace dedup::cluster {

// The owner of a group that was handed over, until a member adopts it.
inline constexpr unsigned kOrphan = DD_SLOTS;

class Keys {
 public:
  explicit Keys(const dd_super& label);

  std::string heads() const { return root_ + "head/"; }
  std::string era() const { return heads() + "era"; }
  std::string head(unsigned slot) const;
  // Prefixes, which numbered() turns into keys.
  std::string data() const { return root_ + "data/"; }
  std::string grants() const { return data() + "grant/"; }
  std::string chunks() const { return data() + "chunk/"; }
  std::string owns(unsigned owner) const;
  std::string holds(unsigned slot) const;
  std::string index(unsigned slot) const;

 private:
  std::string root_;
};

std::string numbered(const std::string& prefix, uint64_t number);
KeyRange numbered(const std::string& prefix, uint64_t first, uint64_t end);
uint64_t number_in(const std::string& key);

// The era that the cluster is in, and the etcd in which it began.
struct CurrentEra {
  Era era{};
  uint64_t etcd_identity = 0;

  std::string encode() const;
  static CurrentEra decode(const Record& record);
};

// Each of a member's transactions rewrites this, so it shows how much etcd remembers.
struct Head {
  bool vacant = true;
  Uuid uuid{};
  Host host{};
  Era era{};
  uint64_t listings = 0;  // made in that era, by anyone in this slot
  uint64_t stamp = 0;

  std::string encode() const;
  // A missing one is vacant.
  static Head decode(const Record& record);
};

struct ListingId {
  unsigned slot = 0;
  uint64_t number = 0;

  bool operator==(const ListingId&) const = default;
};

// Bounds the operations that it takes to withdraw a chunk.
inline constexpr size_t kMostListings = 4;

struct Chunk {
  Mask offered{};  // pinned, and open to new holders
  Mask listed{};   // those of them whose fingerprints are in a listing
  std::map<unsigned, Mask> holders{};
  std::vector<ListingId> listings{};

  Mask borrowed_by(unsigned slot) const;
  Mask borrowed() const;
  void set_borrowed_by(unsigned slot, const Mask& mask);
  bool empty() const { return offered.none() && holders.empty() && listings.empty(); }
  bool operator==(const Chunk&) const = default;

  std::string encode() const;
  // A missing one is empty.
  static Chunk decode(const Record& record);
};

struct Listing {
  uint64_t chunk = 0;
  std::map<unsigned, uint64_t> fingerprints{};  // of 56 bits, by the block's place
  // Of the key that they are under. Release 0.1 wrote plain ones, and refuses these as too new.
  std::optional<uint64_t> key_id{};

  Mask places() const;
  bool operator==(const Listing&) const = default;

  std::string encode() const;
  static Listing decode(const Record& record);
};

// The listings that one key holds. An exact catalog has a key for each. A sampled one's are so
// short that the keys would outweigh them, so it bundles those that a transaction makes in a group.
struct Bundle {
  std::map<uint64_t, Listing> listings{};  // by chunk, all under one key, and never none
  // A dedupd that cannot follow samples refuses these as too new.
  bool sampled = false;

  bool operator==(const Bundle&) const = default;

  std::string encode() const;
  // A missing one is empty.
  static Bundle decode(const Record& record);
};

std::string encode_owner(unsigned owner);
std::optional<unsigned> decode_owner(const Record& grant);

}  // namespace dedup::cluster
