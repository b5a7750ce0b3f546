// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/sorted.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <cstdlib>
#include <cstring>

#include "base/error.hpp"

namespace dedup::files {
namespace {

std::string overflow_folder() {
  const char* folder = getenv("TMPDIR");
  return folder != nullptr && *folder != 0 ? folder : "/tmp";
}

// No SystemError, which a walk would take for the trouble of one file.
[[noreturn]] void refuse_overflow(int code) {
  throw Error(fmt::format("{}: Cannot sort the extents there ({}): name another folder in TMPDIR",
                          overflow_folder(), strerror(code)));
}

}  // namespace

void Overflow::append(std::span<const std::byte> bytes) {
  if (!file_) {
    std::string path = overflow_folder() + "/dedupctl-XXXXXX";
    file_ = FileDescriptor(mkostemp(path.data(), O_CLOEXEC));
    if (!file_ || unlink(path.c_str()) != 0) refuse_overflow(errno);
  }
  while (!bytes.empty()) {
    const ssize_t done = write(file_.get(), bytes.data(), bytes.size());
    if (done < 0) refuse_overflow(errno);
    bytes = bytes.subspan(done);
  }
}

void Overflow::read(uint64_t offset, std::span<std::byte> bytes) const {
  const ssize_t done = pread(file_.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
  if (done != std::ssize(bytes)) refuse_overflow(done < 0 ? errno : EIO);
}

}  // namespace dedup::files
