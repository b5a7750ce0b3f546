// SPDX-License-Identifier: GPL-2.0-or-later
// Copies a stopped volume's content out, without the module.
#pragma once

#include "offline/metadata.hpp"
#include "offline/ranges.hpp"
#include "pool/table.hpp"

namespace dedup {

// Where the content goes. It is given all of that, in ascending order.
class ExportSink {
 public:
  virtual ~ExportSink() = default;

  virtual void write(LogicalBlock first, std::span<const std::byte> bytes) = 0;
  virtual void zero(LogicalBlock first, uint64_t length) = 0;
  virtual void flush() = 0;
};

// A sparse image file, or the start of a block device.
class ExportTarget final : public ExportSink {
 public:
  // Creates or empties the file. Refuses the volume's own devices, any cluster's shared device, one
  // that is in use or too small, and without `overwrite` a file with content or a device with a
  // known signature. It is for the whole volume, or for `part` blocks.
  ExportTarget(const std::string& path, const Volume& volume, bool overwrite,
               std::optional<uint64_t> part = {});

  void write(LogicalBlock first, std::span<const std::byte> bytes) override;
  void zero(LogicalBlock first, uint64_t length) override;
  void flush() override { device_->flush(); }

 private:
  std::unique_ptr<FileDevice> device_;
};

// Standard output, which gets the zeros too.
class ExportStream final : public ExportSink {
 public:
  // Refuses a terminal, and the volume's own devices.
  explicit ExportStream(const Volume& volume);

  void write(LogicalBlock first, std::span<const std::byte> bytes) override;
  void zero(LogicalBlock first, uint64_t length) override;
  void flush() override;
};

struct ExportOptions : OfflineOptions {
  // Writes zeros for what is wrong or cannot be read. Otherwise the first such block is an Error.
  bool keep_going = false;
  // Instead of those zeros, writes what the device holds, if it can be read.
  bool as_is = false;
  // By default the whole volume. The report's ranges count from the volume's start all the same.
  std::optional<pool::Area> part{};
};

// These count logical blocks.
struct ExportReport {
  uint64_t blocks_copied = 0;
  uint64_t unchecked_blocks = 0;  // copied, with no fingerprint to compare with
  bool as_is = false;
  RangeList ranges;  // those that are wrong or could not be read
};

// Of devices of different ages it takes only what a fingerprint proves.
ExportReport export_volume(const Volume& volume, ExportSink& target,
                           const ExportOptions& options = {});

}  // namespace dedup
