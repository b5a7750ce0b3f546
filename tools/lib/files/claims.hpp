// SPDX-License-Identifier: GPL-2.0-or-later
// Which parts of a filesystem become free if some names are removed. Nothing here asks the kernel.
#pragma once

#include "files/coverage.hpp"

namespace dedup::files {

// An extent, as it was met under one of its file's names.
struct Claim {
  uint64_t start;  // on the filesystem's device
  uint64_t end;
  uint64_t inode;
  uint64_t offset;     // in the file
  uint32_t names;      // that the file has
  uint32_t is_shared;  // with another extent, by a reflink

  Span span() const { return {start, end}; }
  // NOLINTNEXTLINE(modernize-use-nullptr): it flags the 0 in the generated comparison
  auto operator<=>(const Claim&) const = default;
};

class Claims {
 public:
  // How many extents of the whole filesystem cover each shared place, or null if that is not known.
  using Census = std::function<Coverage*()>;

  explicit Claims(size_t most_in_memory = kMostInMemory) : claims_(most_in_memory) {}

  void add(const Claim& claim) { claims_.add(claim); }

  // Visits each extent once and in order, and says whether it was met under all its names.
  void for_each(const std::function<void(const Claim&, bool has_all_names)>& visit);
  // Visits all that the files have, and the part that nothing else has. The census is dear, and is
  // asked for only if they share something among themselves.
  void settle(const Census& census, const SpanVisitor& hold, const SpanVisitor& release);

 private:
  Sorted<Claim> claims_;
};

}  // namespace dedup::files
