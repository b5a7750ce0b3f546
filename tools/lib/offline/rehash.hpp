// SPDX-License-Identifier: GPL-2.0-or-later
// Brings a stopped volume to the automatic hash.
#pragma once

#include "offline/verify.hpp"

namespace dedup {

struct RehashReport {
  Hash previous = Hash::kAuto;
  bool changed = false;
  bool resumed = false;
  std::optional<VerifyReport> data{};  // only SHA-256 makes it read the data
};

// Throws if the device is a cluster's.
void refuse_cluster_rehash(const BlockDevice& device);

// `volume` must be open for writing. If this is interrupted, the volume is whole, or has
// DD_INCOMPAT_REHASHING until another call has ended.
RehashReport rehash_volume(const Volume& volume, const OfflineOptions& options, time_t now);

}  // namespace dedup
