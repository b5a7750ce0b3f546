// SPDX-License-Identifier: GPL-2.0-or-later
// The kernel's lists of mounts and of swap areas, through libmount. One that cannot be read is
// empty.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

namespace dedup {

struct Mount {
  dev_t device;
  std::string source;
  std::string point;
  std::string type;
  std::string root;  // the folder of the filesystem that it shows
};

// As a process sees them, given its folder in /proc.
std::vector<Mount> mounts_of(const std::filesystem::path& process);
// The paths of the devices and files.
std::vector<std::string> swap_areas();

}  // namespace dedup
