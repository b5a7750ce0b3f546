// SPDX-License-Identifier: GPL-2.0-or-later
// Whether a device that shows a volume's superblock is really the volume's.
#pragma once

#include <dm-dedup/validate.h>

#include <optional>

#include "sys/signatures.hpp"

namespace dedup {

struct Tenancy {
  // Of a tool that has taken the device over. Few overwrite the backup superblock, and a partition
  // table leaves the first one's magic too.
  std::optional<Signature> successor;
  // Of RAID or DRBD, at the device's end: the superblock is that of a volume on the layer above.
  std::optional<Signature> layer;
};

// The volume's data may look like any signature, so one counts only where the volume cannot have
// written it. `header` is the device's own, and may be what a probe left after a fault.
Tenancy judge_tenancy(const FileDevice& device, const dd_header& header);

// For a device with a successor: says so, and how to save what is left of the volume.
std::string taken_over_text(const Signature& successor);

}  // namespace dedup
