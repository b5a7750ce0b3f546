// SPDX-License-Identifier: GPL-2.0-or-later
// The undo file. It holds each block that a repair changes, as it was and as it will be. The
// repair is planned into it and carried out from it, so no write can be missing from it.
#pragma once

#include <functional>

#include "sys/device.hpp"

namespace dedup {

// In the order of writing, with a flush after each. Nothing points to a page before it is whole,
// and the counts, which tell a repair where the map pages are, change only once the map is sound.
// Before all of them the superblocks are marked DD_INCOMPAT_REPAIRING, and the last stage ends
// that.
enum class Stage : uint8_t { kNewMapPages, kMap, kCounts, kDirectory, kLabels, kSuperblocks };

// What a repair adds to the superblock's sequence: one for the mark, and one to outrank that.
inline constexpr uint64_t kRepairSequences = 2;

// A volume's devices. Both are the same unless it is split.
struct DevicePair {
  BlockDevice& data;
  BlockDevice& metadata;

  bool is_split() const { return &data != &metadata; }
};

class UndoFile {
 public:
  // Without a path, it only counts. It never overwrites a file.
  UndoFile(DevicePair devices, const std::optional<std::string>& path);
  UndoFile(const UndoFile&) = delete;
  UndoFile& operator=(const UndoFile&) = delete;
  // Removes the file unless writing has begun.
  ~UndoFile();

  // Plans a write, at most one for a block. A block that would not change is left out.
  void add(Stage stage, const BlockDevice& device, PhysicalBlock block, const Block& bytes);
  uint64_t blocks() const { return blocks_; }
  // Completes and syncs the file, and then writes to the devices.
  void apply(bool show_progress);

 private:
  DevicePair devices_;
  std::string path_;
  FileDescriptor file_;
  uint64_t blocks_ = 0;
  bool applying_ = false;
};

// Puts back what a repair, finished or not, has changed, and returns how many blocks that is.
// Writes nothing unless the file is whole and every sector is as the repair found it or left it,
// but for what a verify has put on record since.
uint64_t revert_repair(DevicePair devices, const std::string& path, bool dry_run,
                       bool show_progress);

}  // namespace dedup
