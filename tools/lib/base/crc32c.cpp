// SPDX-License-Identifier: GPL-2.0-or-later
// The checksum that the portable code leaves to its host.
#include <dm-dedup/shim.h>
#include <isa-l/crc.h>

__u32 dd_crc32c(__u32 crc, const void* data, size_t length) {
  // ISA-L only reads the buffer, and no caller passes more than a block.
  return crc32_iscsi(static_cast<unsigned char*>(const_cast<void*>(data)), static_cast<int>(length),
                     crc);
}
