// SPDX-License-Identifier: GPL-2.0-or-later
// How the records of a volume's folder are stored: as they are, each with a checksum.
#pragma once

#include <dm-dedup/format.h>
#include <fcntl.h>

#include <array>
#include <bit>
#include <cstring>
#include <filesystem>

#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup::pass::files {

// Seeds the checksums, so that another layout reads as damage.
inline constexpr uint32_t kLayoutVersion = 1;
inline constexpr size_t kRecordsPerRead = 1024;

[[noreturn]] inline void fail(const std::string& path, int code = errno) {
  throw SystemError(code, path + ": Cannot keep the background state (DEDUP_STATE_DIR moves it)");
}

template <typename T>
struct [[gnu::packed]] Sealed {
  std::array<std::byte, sizeof(T)> bytes{};
  uint32_t checksum = 0;

  static_assert(std::has_unique_object_representations_v<T>);

  static Sealed of(const T& value, uint64_t place) {
    Sealed sealed;
    std::memcpy(sealed.bytes.data(), &value, sizeof(T));
    sealed.checksum = sealed.expected(place);
    return sealed;
  }

  // Inverted, or a shorter record with its own checksum and then zeros would pass.
  uint32_t expected(uint64_t place) const {
    return ~dd_crc32c(kLayoutVersion + static_cast<uint32_t>(place << 8), &bytes, sizeof(T));
  }

  bool is_blank() const { return checksum == 0 && bytes == decltype(bytes){}; }

  T value_or(const T& fallback, uint64_t place) const {
    return checksum == expected(place) ? std::bit_cast<T>(bytes) : fallback;
  }
};

// What cannot be read stays blank.
template <typename T>
T read_at(const FileDescriptor& file, off_t offset) {
  T value{};
  return pread(file.get(), &value, sizeof value, offset) >= 0 ? value : T{};
}

template <typename T>
void write_at(const FileDescriptor& file, const std::string& path, off_t offset, const T& value) {
  const ssize_t written = pwrite(file.get(), &value, sizeof value, offset);
  if (written != sizeof value) fail(path, written < 0 ? errno : ENOSPC);
}

inline FileDescriptor open_to_read(const std::filesystem::path& path) {
  return FileDescriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC));
}

inline FileDescriptor open_to_write(const std::filesystem::path& path) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!file) fail(path);
  return file;
}

template <typename T>
T load(const std::filesystem::path& path) {
  return read_at<Sealed<T>>(open_to_read(path), 0).value_or({}, 0);
}

template <typename T>
void save(const std::filesystem::path& path, const T& value) {
  const std::filesystem::path draft = path.string() + ".new";
  write_at(open_to_write(draft), draft, 0, Sealed<T>::of(value, 0));
  if (rename(draft.c_str(), path.c_str()) != 0) fail(draft);
}

}  // namespace dedup::pass::files
