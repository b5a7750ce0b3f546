// SPDX-License-Identifier: GPL-2.0-or-later
// Requests as the lines of an FIU trace, which input/fiu.hpp describes.
#pragma once

#include <cstdint>
#include <span>
#include <string>

namespace dedup::nbd {

// One line for each 4 KiB block that the request touches. A whole block has one MD5, and a part of
// a block one for each sector. The request is whole sectors of 512 bytes.
std::string request_lines(uint64_t time_ns, bool write, uint64_t offset,
                          std::span<const std::byte> data);
std::string flush_line(uint64_t time_ns);

}  // namespace dedup::nbd
