// SPDX-License-Identifier: GPL-2.0-or-later
// The hashes that a user chooses among, and how a superblock holds them.
#pragma once

#include <dm-dedup/format.h>

#include <map>
#include <string>

namespace dedup {

enum class Hash { kAuto, kSha256, kXxhash64 };

inline const std::map<std::string, Hash>& hashes_by_name() {
  static const std::map<std::string, Hash> names{
      {"auto", Hash::kAuto}, {"sha256", Hash::kSha256}, {"xxhash64", Hash::kXxhash64}};
  return names;
}

inline Hash hash_of(const dd_super& super) {
  if (super.hash == DD_HASH_SHA256) return Hash::kSha256;
  return (__le64_to_cpu(super.compat) & DD_COMPAT_AUTO_HASH) != 0 ? Hash::kAuto : Hash::kXxhash64;
}

inline const char* hash_name(Hash hash) {
  if (hash == Hash::kAuto) return "auto";
  return hash == Hash::kSha256 ? "sha256" : "xxhash64";
}

inline const char* hash_name(const dd_super& super) { return hash_name(hash_of(super)); }

inline void set_hash(dd_super& super, Hash hash) {
  super.hash = hash == Hash::kSha256 ? DD_HASH_SHA256 : DD_HASH_XXHASH64;
  super.compat &= ~__cpu_to_le64(DD_COMPAT_AUTO_HASH);
  if (hash == Hash::kAuto) super.compat |= __cpu_to_le64(DD_COMPAT_AUTO_HASH);
}

// The superblock then says SHA-256, and any fingerprint may be that or xxhash64.
inline bool is_being_rehashed(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_REHASHING) != 0;
}

// With the mark of an unfinished rehash.
inline void copy_hash(dd_super& to, const dd_super& from) {
  set_hash(to, hash_of(from));
  to.incompat &= ~__cpu_to_le64(DD_INCOMPAT_REHASHING);
  to.incompat |= from.incompat & __cpu_to_le64(DD_INCOMPAT_REHASHING);
}

}  // namespace dedup
