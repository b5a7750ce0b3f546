// SPDX-License-Identifier: GPL-2.0-or-later
// Finds what the bad ranges of a running volume belong to.
#pragma once

#include <sys/types.h>

#include <array>
#include <optional>
#include <string>

#include "base/span_set.hpp"
#include "offline/ranges.hpp"
#include "pool/places.hpp"

namespace dedup::files {

struct Casualty {
  enum class Kind {
    kFile,
    kFolder,
    kUnwritten,  // a file's, but it reads as zeros
    kFree,
    kMetadata,
    kNoFile,
    kUnmounted,
    kNotFollowed,
    kNotSearched,  // a file that could not be examined; it has no range
  };

  Kind kind;
  std::string device;
  std::string path{};
  uint64_t inode = 0;
  uint64_t offset = 0;  // in the file if there is a path, and otherwise on the device
  Span span{};          // of the volume
  Trouble trouble = Trouble::kUncertain;
  std::string reason{};  // for people; empty for a file or a folder

  const char* kind_name() const {
    static constexpr std::array kNames{"file",      "folder",       "unwritten",
                                       "free",      "metadata",     "no_file",
                                       "unmounted", "not_followed", "not_searched"};
    return kNames.at(static_cast<size_t>(kind));
  }
};

using CasualtyVisitor = std::function<void(const Casualty&)>;

// Accounts for each byte of the ranges that are not mended, once for each name that leads to it. It
// walks only the filesystems that have one. `places` is for a pool.
void find_casualties(dev_t volume, const RangeList& ranges,
                     const std::optional<pool::Places>& places, const CasualtyVisitor& visit);

}  // namespace dedup::files
