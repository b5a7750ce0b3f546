// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/signatures.hpp"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "base/error.hpp"

namespace dedup {
namespace {

class Probe {
 public:
  // libblkid cannot do direct I/O, so it gets a descriptor of its own.
  Probe(const FileDevice& device, int mode) : fd_(open(device.name().c_str(), mode | O_CLOEXEC)) {
    if (fd_) posix_fadvise(fd_.get(), 0, 0, POSIX_FADV_DONTNEED);
    if (!fd_ || !probe_ || blkid_probe_set_device(get(), fd_.get(), 0, 0) != 0) {
      const int code = errno;
      throw SystemError(code, device.name() + ": Cannot look for signatures");
    }
    blkid_probe_set_superblocks_flags(get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                 BLKID_SUBLKS_UUID | BLKID_SUBLKS_LABEL |
                                                 BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(get(), 1);
    blkid_probe_set_partitions_flags(get(), BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
  }

  blkid_probe get() const { return probe_.get(); }
  bool is_partition_table() const { return value("TYPE").empty(); }

  Signature signature() const {
    const bool table = is_partition_table();
    const std::string label = value("LABEL");
    const std::string offset = value(table ? "PTMAGIC_OFFSET" : "SBMAGIC_OFFSET");
    return {fmt::format("a {} of type {}{}", table ? "partition table" : "signature",
                        value(table ? "PTTYPE" : "TYPE"),
                        label.empty() ? "" : fmt::format(" labelled '{}'", label)),
            strtoull(offset.c_str(), nullptr, 10), !table && value("USAGE") == "raid",
            !value("UUID").empty()};
  }

 private:
  std::string value(const char* key) const {
    const char* text = nullptr;
    return blkid_probe_lookup_value(get(), key, &text, nullptr) == 0 ? text : "";
  }

  FileDescriptor fd_;
  std::unique_ptr<blkid_struct_probe, void (*)(blkid_probe)> probe_{blkid_new_probe(),
                                                                    blkid_free_probe};
};

}  // namespace

SignatureScan scan_signatures(const FileDevice& device) {
  const Probe probe(device, O_RDONLY);
  SignatureScan scan;
  int result = 0;
  while ((result = blkid_do_probe(probe.get())) == 0) scan.found.push_back(probe.signature());
  scan.complete = result > 0;
  return scan;
}

void wipe_signatures(FileDevice& device) {
  const Probe probe(device, O_RDWR);
  bool had_partitions = false;
  while (blkid_do_probe(probe.get()) == 0) {
    had_partitions |= probe.is_partition_table();
    const Signature signature = probe.signature();
    if (blkid_do_wipe(probe.get(), 0) != 0) {
      const int code = errno;
      throw SystemError(code,
                        fmt::format("{}: Cannot erase {}", device.name(), signature.description));
    }
  }
  // Makes the kernel forget the partitions. It fails on a device that cannot have any.
  if (had_partitions && !device.is_image()) ioctl(device.fd(), BLKRRPART);
}

}  // namespace dedup
