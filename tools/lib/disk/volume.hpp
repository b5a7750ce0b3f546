// SPDX-License-Identifier: GPL-2.0-or-later
// Reads a volume's superblocks, and judges them as the module does.
#pragma once

#include <dm-dedup/validate.h>

#include <string>

#include "disk/hash.hpp"
#include "sys/device.hpp"

namespace dedup {

// What dd_header_read() makes of one device. A copy that cannot be read counts as bad.
struct HeaderProbe {
  dd_header header{};
  const char* fault = nullptr;
  // A bit for each copy that begins with the magic, sound or not.
  unsigned copies_with_magic = 0;
  bool is_unreadable = false;  // both copies are
};

HeaderProbe probe_header(const BlockDevice& device);

// Whether the map's root or the first directory page of some volume is there, which is all that a
// repair needs.
bool has_volume_tables(const BlockDevice& device);
// What is wrong with the superblocks, or else empty. Unlike HeaderProbe::fault, it tells a
// blank device from one that a repair could save.
std::string header_fault(const BlockDevice& device);

// Writes one copy of the superblock, and does not flush.
void write_header(BlockDevice& device, const dd_header& header, unsigned copy);

// Such as "a dedup volume named 'a'", or empty if the device has no trace of one.
std::string describe_volume_on(const BlockDevice& device);

// Opens an existing volume's devices. A cluster's shared device is not claimed, whatever `access`
// says: other members may be running on it.
Devices open_volume_devices(const DevicePaths& paths, Access access);

// The superblock's sequence as the data device last saw it, or 0 if it cannot tell. `label` is that
// device's, and `super` the metadata device's.
uint64_t read_stamp(const BlockDevice& data, const dd_super& label, const dd_super& super);

// What the module refuses, but a tool that examines or saves a volume can work with.
struct Tolerance {
  bool short_devices = false;
  bool different_ages = false;
};

// Which of a volume's two devices is an earlier copy.
enum class Older { kNeither, kData, kMetadata };

Older older_device(uint64_t stamp, const dd_super& super);

// Devices that are one volume's, in the right order, large enough and of one age. It does not own
// them.
class Volume {
 public:
  // `metadata` is null if none was given. Throws an Error that names the device at fault.
  Volume(BlockDevice& data, BlockDevice* metadata, Tolerance tolerance = {});
  explicit Volume(const Devices& devices, Tolerance tolerance = {})
      : Volume(*devices.data, devices.metadata.get(), tolerance) {}

  BlockDevice& data() const { return *data_; }
  // The device that holds the metadata: the data device, unless the volume is split.
  BlockDevice& metadata() const { return *metadata_; }
  bool is_split() const { return data_ != metadata_; }

  // The header that counts, from metadata().
  const dd_header& header() const { return header_; }
  // The data device's own: a label if the volume is split, and otherwise header().
  const dd_header& data_header() const { return data_header_; }
  const dd_geometry& geometry() const { return geometry_; }
  uint32_t checksum_seed() const { return dd_checksum_seed(header_.super.uuid); }

  // What was tolerated. Each text is empty, or names the device, the cause and what to do.
  std::string size_fault() const;
  std::string age_fault() const;
  Older older() const { return older_device(stamp_, header_.super); }

 private:
  BlockDevice* data_;
  BlockDevice* metadata_;
  dd_header data_header_;
  dd_header header_;
  dd_geometry geometry_;
  uint64_t stamp_ = 0;
};

// Why a device cannot hold the `blocks` that a superblock says it has, or else empty.
std::string size_fault(const BlockDevice& device, uint64_t blocks);

// Whether this is a member's superblock or a shared device's label.
bool is_in_cluster(const dd_super& super);
bool is_clean(const dd_super& super);
// Whether this version knows every feature that a writer must know.
bool is_writable(const dd_super& super);
std::string uuid_text(const dd_super& super);

}  // namespace dedup
