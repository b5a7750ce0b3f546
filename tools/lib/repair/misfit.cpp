// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/misfit.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <random>

#include "base/error.hpp"
#include "base/text.hpp"

namespace dedup {

void renew_age(SalvagedHeader& salvaged) {
  // Further than any other copy can have run on, and by chance, since that copy may be repaired
  // too.
  const uint64_t leap = (uint64_t{1} << 32) + std::random_device()();
  dd_super& super = salvaged.header.super;
  const uint64_t stamp = salvaged.stamp <= kMostSequence ? salvaged.stamp : 0;
  salvaged.stamp = std::max<uint64_t>(stamp, __le64_to_cpu(super.sequence)) + leap;
  super.sequence = super.notes.stamp = __cpu_to_le64(salvaged.stamp);
  if (!is_in_cluster(super)) dd_label_set_stamp(&salvaged.label.super, salvaged.stamp);
}

void fit_sizes(SalvagedHeader& salvaged, DevicePair devices) {
  dd_geometry sizes = dd_geometry_of(&salvaged.header.super);
  const BlockDevice& shorter =
      devices.data.blocks() < sizes.data_blocks ? devices.data : devices.metadata;
  sizes.data_blocks = std::min<uint64_t>(sizes.data_blocks, devices.data.blocks());
  sizes.metadata_blocks = std::min<uint64_t>(sizes.metadata_blocks, devices.metadata.blocks());
  const char* fault = is_in_cluster(salvaged.header.super)
                          ? "A cluster's member cannot be made to fit smaller devices"
                          : dd_geometry_fault(&sizes);
  if (fault != nullptr) {
    throw Error(fmt::format("{} ({}): {}: grow it back, or save the data with dedupctl export",
                            shorter.name(), blocks_text(shorter.blocks()), fault));
  }
  for (dd_super* super : {&salvaged.header.super, &salvaged.label.super}) {
    super->data_blocks = __cpu_to_le64(sizes.data_blocks);
    super->metadata_blocks = __cpu_to_le64(sizes.metadata_blocks);
  }
}

}  // namespace dedup
