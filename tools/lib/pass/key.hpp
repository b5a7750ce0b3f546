// SPDX-License-Identifier: GPL-2.0-or-later
// A plain fingerprint lets anyone test a guess at a block's content. So whatever is stored away
// from the volume has them keyed, with a secret that stays on the volume.
#pragma once

#include <span>
#include <vector>

#include "disk/slots.hpp"
#include "pass/primitives.hpp"

namespace dedup::pass {

// Keyed fingerprints are spread evenly below this.
inline constexpr uint64_t kFingerprintsEnd = 1ULL << 56;

class FingerprintKey {
 public:
  explicit FingerprintKey(const Secret& secret);
  // From a volume's own secret. If the module has none to give, this process draws one, and what is
  // stored under it serves no other.
  static FingerprintKey of(const Primitives& volume);

  // Tells keys apart, and nothing about them.
  uint64_t id() const { return id_; }
  // Replaces plain fingerprints with keyed ones, which have 56 bits too.
  void apply(std::span<uint64_t> fingerprints) const;
  // The volume's mapped blocks, with keyed fingerprints.
  std::vector<Mapping> list(const Primitives& volume, Span span) const;
  // The same without what a pool has in a named domain, of which a cluster must learn nothing.
  std::vector<Mapping> list_common(const Primitives& volume, Span span) const;

 private:
  std::vector<Mapping> keyed(std::vector<Mapping> mappings) const;

  Secret secret_;
  uint64_t id_ = 0;
};

}  // namespace dedup::pass
