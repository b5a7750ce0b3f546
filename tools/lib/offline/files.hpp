// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <string>

#include "base/descriptor.hpp"

namespace dedup {

// Makes an empty file that only its owner can read, and makes its name durable. Never opens one
// that exists.
FileDescriptor create_file(const std::string& path);

}  // namespace dedup
