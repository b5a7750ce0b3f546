// SPDX-License-Identifier: GPL-2.0-or-later
// The mark that a host leaves on a volume while it runs it. A cluster's member has its slot
// instead.
#pragma once

#include <optional>
#include <string>

#include "disk/slots.hpp"
#include "sys/device.hpp"

namespace dedup {

// The host that runs the volume, or crashed while it did. `metadata` is the device with the map.
std::optional<Host> read_owner(const BlockDevice& metadata, const dd_super& super);
// Why `host` must not write the volume, or else empty.
std::string owner_fault(const BlockDevice& metadata, const dd_super& super,
                        const Host& host = Host::current());

// Durably. An empty host clears the mark.
void write_owner(BlockDevice& metadata, const dd_super& super, const Host& host);
// The same on devices that may be in use.
void write_owner(const DevicePaths& paths, const dd_super& super, const Host& host);

// The superblock that counts, from devices that may be in use.
dd_super read_super(const DevicePaths& paths);

}  // namespace dedup
