// SPDX-License-Identifier: GPL-2.0-or-later
// What a volume is stored on.
#pragma once

#include <sys/stat.h>

#include <memory>
#include <optional>
#include <span>
#include <string>

#include "base/blocks.hpp"
#include "base/descriptor.hpp"

namespace dedup {

// An array of 4 KiB blocks. Buffers hold whole blocks; a failure throws Error.
class BlockDevice {
 public:
  virtual ~BlockDevice() = default;

  // For messages.
  virtual std::string name() const = 0;
  virtual uint64_t blocks() const = 0;
  virtual void read(PhysicalBlock first, std::span<std::byte> buffer) const = 0;
  virtual void write(PhysicalBlock first, std::span<const std::byte> buffer) = 0;
  // Makes every earlier write durable.
  virtual void flush() = 0;
};

enum class Access {
  kPeek,   // reads, even while the device is in use
  kRead,   // reads, and refuses a device in use
  kWrite,  // reads and writes, and refuses a device in use
  kShare,  // reads and writes, even while the device is in use
};

// A block device or an image file. A block device is accessed directly, because the module's
// writes bypass its page cache. An image is in use while a loop device or another tool has it.
class FileDevice final : public BlockDevice {
 public:
  FileDevice(std::string path, Access access);

  std::string name() const override { return path_; }
  uint64_t blocks() const override { return bytes_ / kBlockSize; }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override;
  void write(PhysicalBlock first, std::span<const std::byte> buffer) override;
  void flush() override;

  int fd() const { return fd_.get(); }
  uint64_t bytes() const { return bytes_; }
  bool is_image() const { return S_ISREG(status_.st_mode); }
  // Of a block device.
  dev_t number() const { return status_.st_rdev; }
  bool is_write_protected() const { return write_protected_; }
  // The smallest I/O that it takes.
  unsigned sector_size() const { return sector_size_; }

 private:
  void examine_block_device();
  void claim_image(Access access) const;
  void check_range(PhysicalBlock first, size_t bytes) const;
  bool needs_bounce(const void* buffer) const;

  std::string path_;
  FileDescriptor fd_;
  struct stat status_ {};
  uint64_t bytes_ = 0;
  unsigned sector_size_ = DD_SECTOR_SIZE;
  bool write_protected_ = false;
};

// Whether both paths exist and lead to one file or one block device.
bool is_same_file(const std::string& a, const std::string& b);

struct DevicePaths {
  std::string data;
  std::optional<std::string> metadata;
};

// A volume's one or two devices, opened. The same device twice is refused.
struct Devices {
  Devices(const DevicePaths& paths, Access access) : Devices(paths, access, access) {}
  Devices(const DevicePaths& paths, Access data_access, Access metadata_access);

  std::unique_ptr<FileDevice> data;
  std::unique_ptr<FileDevice> metadata;  // null if there is none
};

}  // namespace dedup
