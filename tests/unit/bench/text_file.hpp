// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <gmock/gmock.h>
#include <sys/mman.h>

#include <fstream>

#include "base/descriptor.hpp"

// A file with these bytes, for as long as the object lives.
class TextFile {
 public:
  explicit TextFile(const std::string& bytes) { std::ofstream(path()) << bytes; }
  std::string path() const { return "/proc/self/fd/" + std::to_string(fd_.get()); }

 private:
  dedup::FileDescriptor fd_{memfd_create("text", 0)};
};

inline auto fails_with(const std::string& words) {
  return testing::ThrowsMessage<std::runtime_error>(testing::HasSubstr(words));
}
