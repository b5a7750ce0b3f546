// SPDX-License-Identifier: GPL-2.0-or-later
// Finds a header to repair a volume by, however little is left of its superblocks.
#pragma once

#include <vector>

#include "journal.hpp"
#include "metadata.hpp"

namespace dedup {

// What only a superblock knows. Each is used only if no copy is left that has it right.
struct HeaderHints {
  std::optional<uint64_t> logical_blocks{};
  std::optional<std::string> name{};
  std::optional<unsigned> sector_size{};
  // Go on although nothing proves that these are the volume's devices.
  bool force = false;
};

struct SalvagedHeader {
  dd_header header;  // only its totals and flags may be wrong
  // The data device's label, if the volume is split. In a cluster, the shared device's.
  dd_header label;
  std::vector<std::string> notes;  // what was guessed or given up
};

// Throws if the devices are not one volume's, or the volume is of a newer format.
SalvagedHeader salvage_header(DevicePair devices, const HeaderHints& hints,
                              const OfflineOptions& options);

}  // namespace dedup
