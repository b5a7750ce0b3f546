// SPDX-License-Identifier: GPL-2.0-or-later
// The guards before a device is overwritten.
#pragma once

#include <istream>
#include <vector>

#include "sys/device.hpp"

namespace dedup::bench {

// Opens it exclusively, for writing. Refuses one that is mounted, held, or open in any program.
std::unique_ptr<FileDevice> open_victim(const std::string& path);
// Says on standard error what would be lost, and throws unless the answer is the word "erase".
void confirm_erasure(const std::vector<const FileDevice*>& devices, std::istream& answers);

}  // namespace dedup::bench
