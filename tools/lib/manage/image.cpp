// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/image.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "pool/devices.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup::pool {
namespace {

constexpr uint64_t kImportBlocks = 1024;

bool is_zeros(const Block& block) {
  static constexpr Block kZeros{};
  return memcmp(block.data(), kZeros.data(), kBlockSize) == 0;
}

// Null for a raw image.
const char* format_of(const Block& head) {
  struct Magic {
    const char* format;
    size_t offset;
    std::string_view bytes;
  };
  constexpr std::array<Magic, 5> kMagics{{{"qcow2", 0, "QFI\xfb"},
                                          {"VMDK", 0, "KDMV"},
                                          {"VHDX", 0, "vhdxfile"},
                                          {"VHD", 0, "conectix"},
                                          {"VDI", 64, "\x7f\x10\xda\xbe"}}};
  for (const auto& [format, offset, bytes] : kMagics) {
    if (memcmp(&head[offset], bytes.data(), bytes.size()) == 0) return format;
  }
  return nullptr;
}

// QEMU claims no device. It has read locks on these bytes while it writes, and to forbid writing.
constexpr off_t kQemuWrites = 101;
constexpr off_t kQemuForbidsWrites = 201;

// A filesystem without locks is no reason to refuse.
void keep_writers_out(const FileDevice& file) {
  const auto ask = [&](int call, short type, off_t start, off_t length) {
    struct flock request {};
    request.l_type = type;
    request.l_start = start;
    request.l_len = length;
    return fcntl(file.fd(), call, &request) == 0 && request.l_type != F_UNLCK;
  };
  ask(F_OFD_SETLK, F_RDLCK, kQemuForbidsWrites, 1);
  if (ask(F_OFD_GETLK, F_WRLCK, kQemuWrites, 1) || ask(F_OFD_GETLK, F_RDLCK, 0, 0))
    throw Error(file.name() +
                ": A virtual machine or another program is writing to it: stop that first");
}

FileDevice open_unused(const Pool& pool, const std::string& path) try {
  FileDevice file(path, Access::kRead);
  keep_writers_out(file);
  require_only_opener(file);
  return file;
} catch (const Error& error) {
  const std::optional<dev_t> device = block_device_at(path);
  for (const auto& [id, name] : started_devices(pool.volume().number())) {
    if (!device || name != mapper_name(*device) || !pool.table().records().contains(id)) continue;
    throw Error(fmt::format("{}. Or use --from {}, which takes a disk in use", error.what(),
                            pool.table().name_of(pool.at(id))));
  }
  throw;
}

}  // namespace

RawImage::RawImage(const Pool& pool, const std::string& path) : file_(open_unused(pool, path)) {
  if (blocks() == 0) throw Error(path + ": It is empty");
  Block head;
  read(0, {&head, 1});
  if (const char* format = format_of(head)) {
    throw Error(
        fmt::format("{}: This is a {} image, not a raw one: make a disk with --size, and fill it "
                    "with qemu-img convert -n -O raw",
                    path, format));
  }
}

void RawImage::read(uint64_t first, std::span<Block> buffer) const {
  std::span bytes = std::as_writable_bytes(buffer);
  uint64_t offset = first * kBlockSize;
  const size_t present = std::min<uint64_t>(bytes.size(), file_.bytes() - offset);
  std::ranges::fill(bytes.subspan(present), std::byte{0});
  for (bytes = bytes.first(present); !bytes.empty();) {
    const ssize_t done = pread(file_.fd(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
    const int code = done < 0 ? errno : 0;
    if (code == EINTR) continue;
    if (done == 0) throw Error(file_.name() + ": It has shrunk while it was being read");
    if (done < 0) {
      throw Error(fmt::format("{}: Cannot read from byte {} on: {}", file_.name(), offset,
                              std::generic_category().message(code)));
    }
    bytes = bytes.subspan(done);
    offset += done;
  }
}

// What cannot tell its holes has none.
Area RawImage::next_data(uint64_t from) const {
  const Area rest{from, blocks() - from};
  if (!file_.is_image() || rest.empty()) return rest;
  const off_t data = lseek(file_.fd(), static_cast<off_t>(from * kBlockSize), SEEK_DATA);
  if (data < 0) return errno == ENXIO ? Area{} : rest;
  const off_t hole = lseek(file_.fd(), data, SEEK_HOLE);
  if (hole <= data) return rest;
  const uint64_t end = std::min((hole + kBlockSize - 1) / kBlockSize, blocks());
  const uint64_t first = std::min(data / kBlockSize, end);
  return {first, end - first};
}

void RawImage::copy_to(Pool& pool, const Record& disk) const {
  ProgressBar bar("Importing", blocks());
  std::vector<Block> buffer(kImportBlocks);
  uint64_t held = 0;
  const auto write = [&](uint64_t first, std::span<const Block> run) {
    held += run.size();
    if (disk.quota != 0 && held > disk.quota) {
      throw Error(fmt::format("{}: It has more data than the quota of {}: raise that", file_.name(),
                              blocks_text(disk.quota)));
    }
    pool.content().write(PhysicalBlock(disk.area.first + first), std::as_bytes(run));
  };
  for (Area data = next_data(0); !data.empty(); data = next_data(data.end())) {
    for (uint64_t at = data.first; at < data.end(); bar.set(at += kImportBlocks)) {
      check_interruption();
      const std::span step = std::span(buffer).first(std::min(kImportBlocks, data.end() - at));
      read(at, step);
      for (auto run = step.begin();
           (run = std::find_if_not(run, step.end(), is_zeros)) != step.end();) {
        const auto end = std::find_if(run, step.end(), is_zeros);
        write(at + (run - step.begin()), {run, end});
        run = end;
      }
    }
  }
}

}  // namespace dedup::pool
