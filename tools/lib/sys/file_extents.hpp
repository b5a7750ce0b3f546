// SPDX-License-Identifier: GPL-2.0-or-later
// Where a file's data lies on its filesystem.
#pragma once

#include <sys/types.h>

#include <functional>
#include <map>
#include <optional>
#include <string>

#include "base/span_set.hpp"

namespace dedup {

// As the filesystem reports it.
struct StoredExtent {
  Span span;                         // of the file
  std::optional<uint64_t> physical;  // none if it has no place yet, or lies in the inode
  bool is_delayed = false;
  bool is_unwritten = false;
  bool is_shared = false;
  bool is_encoded = false;  // it takes another length than its span

  Span place() const { return {physical.value_or(0), physical ? *physical + span.size() : 0}; }
};

using StoredExtentVisitor = std::function<void(const StoredExtent&)>;

// Visits them in order. False, with errno set, if the filesystem does not tell them.
bool walk_stored_extents(int fd, const StoredExtentVisitor& visit);

struct FileExtent {
  Span span;                         // of the file
  std::optional<uint64_t> physical;  // none if it has no place yet, or is stored in another form
  bool is_repeat;                    // a reflink to what has been visited before
};

class ExtentWalker {
 public:
  // Visits a file's written extents in order. False if the filesystem does not tell them.
  bool walk(int fd, dev_t filesystem, const std::function<void(const FileExtent&)>& visit);
  // Whether there were too many shared extents to remember.
  bool has_forgotten() const { return has_forgotten_; }

 private:
  // The parts of a shared extent that are new, counted from its start.
  std::vector<Span> note_shared(const std::string& space, Span place);

  std::map<std::string, SpanSet> shared_;  // by address space
  size_t pieces_ = 0;
  bool has_forgotten_ = false;
};

// Empty on any other filesystem. All subvolumes of one btrfs give the same.
std::string btrfs_uuid(int fd);

}  // namespace dedup
