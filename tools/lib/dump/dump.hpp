// SPDX-License-Identifier: GPL-2.0-or-later
// Writes a volume's metadata for a bug report, however damaged it is. docs/files.md has the
// records.
//
// It gives only named fields of sectors whose checksums are sound, and never raw bytes. It leaves
// out data, fingerprints, the secret, machine IDs and the way to etcd.
#pragma once

#include "dump/lines.hpp"
#include "sys/device.hpp"

namespace dedup::dump {

// `data` may be any one device of a volume, and `metadata` is null if none was given. Returns the
// number of faults. Throws, before it writes anything, if there is no trace of a volume.
uint64_t write_dump(Lines lines, BlockDevice& data, BlockDevice* metadata, bool is_running);

}  // namespace dedup::dump
