// SPDX-License-Identifier: GPL-2.0-or-later
// How much disk space the indexes may take. Nothing is stored about it: each pass works its share
// out from what the others take now, so it needs no agreement between processes.
#pragma once

#include <cstdint>
#include <filesystem>
#include <vector>

namespace dedup::pass {

inline constexpr uint64_t kAutoSpace = 0;

struct FilesystemSpace {
  uint64_t size = 0;  // 0 if it does not say
  uint64_t available = 0;
};

// For all indexes together, which now take `held`, by the key index_space.
uint64_t index_budget(uint64_t configured, FilesystemSpace space, uint64_t held);
// What one may have of `total`: an equal share, and what the others leave of theirs.
uint64_t fair_share(uint64_t total, std::vector<uint64_t> others);

// These take a volume's folder.
std::filesystem::path index_folder(const std::filesystem::path& directory);
uint64_t index_bytes(const std::filesystem::path& directory);
// How large its index may be between compactions. If all together are too large, this erases the
// others that are above their share and not in use. Those in use shrink by themselves.
uint64_t claim_index_room(const std::filesystem::path& directory, uint64_t configured);
// For an index that is closed. The margin spares one that only just fitted when it was last open.
bool is_well_over(uint64_t bytes, uint64_t room);

// A cluster's catalog cannot be divided, so it grows until the filesystem would be left too little.
bool has_room_for_catalog(FilesystemSpace space, uint64_t held);
FilesystemSpace filesystem_space(const std::filesystem::path& directory);

}  // namespace dedup::pass
