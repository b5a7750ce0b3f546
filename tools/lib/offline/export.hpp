// SPDX-License-Identifier: GPL-2.0-or-later
// Copies a stopped volume's content out, without the module.
#pragma once

#include "metadata.hpp"
#include "ranges.hpp"

namespace dedup {

// Where the content goes: a sparse image file, or the start of a block device.
class ExportTarget {
 public:
  // Creates or empties the file. Refuses the volume's own devices, any cluster's shared device, one
  // that is in use or too small, and without `overwrite` a file with content or a device with a
  // known signature.
  ExportTarget(const std::string& path, const Volume& volume, bool overwrite);

  void write(LogicalBlock first, std::span<const std::byte> bytes);
  void zero(LogicalBlock first, uint64_t length);
  void flush() { device_->flush(); }

 private:
  std::unique_ptr<FileDevice> device_;
};

struct ExportOptions : OfflineOptions {
  // Writes zeros for what cannot be read. Otherwise the first such block is an Error.
  bool keep_going = false;
};

struct ExportReport {
  uint64_t blocks_copied = 0;
  RangeList ranges;  // those that could not be read
};

ExportReport export_volume(const Volume& volume, ExportTarget& target,
                           const ExportOptions& options = {});

}  // namespace dedup
