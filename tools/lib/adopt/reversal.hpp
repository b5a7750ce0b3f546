// SPDX-License-Identifier: GPL-2.0-or-later
// Turns a volume into a plain device with the same content.
#pragma once

#include "adopt/content.hpp"
#include "adopt/gather.hpp"

namespace dedup::adopt {

class Reversal {
 public:
  // Plans it, or takes up an unfinished one. It only reads, and throws if it could not finish. For
  // a new one it verifies all the data.
  Reversal(BlockDevice& data, BlockDevice* metadata, const ReversalOptions& options);

  // Empty if only the stash is left to clear.
  const Mark& mark() const { return mark_; }
  bool is_resumed() const { return is_resumed_; }
  // These two only of a new one: what it holds, and how many mapped blocks it gives up.
  const Content& content() const { return content_; }
  uint64_t dropped_blocks() const { return dropped_blocks_; }

  // `on_marked` is called once the volume can no longer start.
  void run(const std::function<void()>& on_marked = {});
  // Afterwards: whether a user of the content had overwritten the stash.
  bool has_lost_first_sector() const { return has_lost_first_sector_; }

 private:
  Workspace workspace();
  void plan(const Volume& volume);
  void choose_size(const Volume& volume);
  void choose_stash(const Volume& volume);
  void check_resumable() const;
  void mark_superblocks();
  void erase_metadata();

  std::optional<Stash> final_stash_;
  BlockDevice& data_;
  BlockDevice* metadata_;
  ReversalOptions options_;
  Mark mark_;
  bool is_resumed_ = false;
  bool has_lost_first_sector_ = false;
  Content content_;
  uint64_t dropped_blocks_ = 0;
  std::unique_ptr<WorkingMap> map_;
};

}  // namespace dedup::adopt
