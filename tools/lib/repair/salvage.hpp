// SPDX-License-Identifier: GPL-2.0-or-later
// Finds a header to repair a volume by, however little is left of its superblocks.
#pragma once

#include <vector>

#include "offline/metadata.hpp"
#include "repair/undo_file.hpp"

namespace dedup {

// A higher sequence than this is damage.
inline constexpr uint64_t kMostSequence = uint64_t{1} << 62;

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
  uint64_t stamp = 0;              // as read_stamp() will find it once the label is written
  Older older = Older::kNeither;
  bool is_rebuilt = false;      // from no superblock, so with the hints
  bool size_is_chosen = false;  // no superblock had the logical size
};

// Throws if the devices are not one volume's, or the volume is of a newer format.
SalvagedHeader salvage_header(DevicePair devices, const HeaderHints& hints, Tolerance tolerance,
                              const OfflineOptions& options);

}  // namespace dedup
