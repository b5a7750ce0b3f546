// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <string>

#include "base/descriptor.hpp"
#include "sys/device.hpp"

namespace dedup {

// Makes an empty file that only its owner can read, and makes its name durable. Never opens one
// that exists.
FileDescriptor create_file(const std::string& path);

// Makes the blocks read as zeros, and lets a thin device or an image free their space.
void zero_blocks(FileDevice& device, PhysicalBlock first, uint64_t length);

}  // namespace dedup
