// SPDX-License-Identifier: GPL-2.0-or-later
// Which fingerprints a cluster keeps in etcd, and how the shared device's label says so.
#pragma once

#include <dm-dedup/format.h>

#include <cstdint>

namespace dedup {

enum class CatalogKind { kExact, kSampled };

// 256 GiB. Even when that is full, an exact catalog is within etcd's default quota.
inline constexpr uint64_t kMostExactBlocks = 1ULL << 26;

inline CatalogKind automatic_catalog(const dd_super& label) {
  return __le64_to_cpu(label.data_blocks) > kMostExactBlocks ? CatalogKind::kSampled
                                                             : CatalogKind::kExact;
}

inline CatalogKind catalog_of(const dd_super& label) {
  return (__le64_to_cpu(label.compat) & DD_COMPAT_SAMPLED) != 0 ? CatalogKind::kSampled
                                                                : CatalogKind::kExact;
}

inline void set_catalog(dd_super& label, CatalogKind kind) {
  label.compat &= ~__cpu_to_le64(DD_COMPAT_SAMPLED);
  if (kind == CatalogKind::kSampled) label.compat |= __cpu_to_le64(DD_COMPAT_SAMPLED);
}

inline const char* catalog_name(CatalogKind kind) {
  return kind == CatalogKind::kSampled ? "sampled" : "exact";
}

}  // namespace dedup
