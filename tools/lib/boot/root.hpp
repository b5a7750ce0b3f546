// SPDX-License-Identifier: GPL-2.0-or-later
// The volumes that hold the root filesystem and /usr, which the initramfs must start.
#pragma once

#include "admin/autostart.hpp"
#include "admin/roster.hpp"

namespace dedup::boot {

// Those that lie below the two mounts, upper ones first. Then those that /etc/fstab names for them,
// if they are on the host's record.
std::vector<roster::Entry> root_volumes();

// Gives the initramfs in this folder a record with only these, and this host's machine ID.
void equip_initramfs(const std::filesystem::path& top, const std::vector<roster::Entry>& volumes,
                     const Notes& note);

// In the initramfs: starts each volume on record whose devices udev has found. With `force`, also
// one that another host left running. Returns whether all of them run.
bool start_root_volumes(bool force, const Notes& note);

}  // namespace dedup::boot
