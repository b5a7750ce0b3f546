// SPDX-License-Identifier: GPL-2.0-or-later
// A volume's map during a reversal, when its entries may name any block of the device, and no count
// is kept up. It takes two bits for each block and a few words for each page, beside its cache.
#pragma once

#include "adopt/bitmap.hpp"
#include "adopt/records.hpp"

namespace dedup::adopt {

class WorkingMap {
 public:
  // Reads the part that covers the content. `tables` is the device that has it. It writes only to
  // follow the moves of `unfinished`, and does not flush.
  WorkingMap(BlockDevice& tables, const Mark& mark, uint64_t cache_bytes,
             const MoveSet& unfinished = {});

  // What the map leads to, what is reserved, and what has been taken.
  const Bitmap& used() const { return used_; }
  // Blocks that their own logical block maps to. Those never move again.
  const Bitmap& at_home() const { return at_home_; }
  // The first MiB, the root, the backup superblock and the stash, which get their content last.
  const Bitmap& reserved() const { return reserved_; }
  uint64_t free_blocks() const { return mark_.device_blocks - used_.count(); }
  uint64_t pages() const { return leaves_.size() + branches_.size(); }
  // Whether something has yet to make way for the stash.
  bool is_stash_occupied() const { return is_stash_occupied_; }

  void take(uint64_t first, uint64_t length) { used_.assign(first, length, true); }
  // Takes a run of free blocks for a move from `source`, beyond the content if it can.
  Move take_any(uint64_t source, uint64_t most);
  // Of a pack, it frees the whole.
  void release(uint64_t source, uint64_t length);

  // Visits the runs of each leaf that names a block which is not at home.
  void for_each_open_run(const std::function<void(const Move&)>& visit);
  // Visits what these logical blocks hold, holes included.
  void for_each_source(uint64_t first, uint64_t length,
                       const std::function<void(const Move&)>& visit);

  // A page's checksums cover its address, so those among the moves need more than a copy.
  void write_moved_pages(const MoveSet& moves);
  // Has every entry follow the moves. Neither flushes.
  void follow(const MoveSet& moves);

 private:
  struct Node {
    uint64_t block;
    uint64_t index;
    uint8_t level;
    bool is_settled = false;     // a leaf whose blocks are all at home
    std::vector<Move> cached{};  // a target counts logical blocks, or pages of the level below
  };

  void load(Node node, const MoveSet& unfinished);
  std::vector<Move> runs_of(const Node& node) const;
  bool is_possible(const Node& node, const Move& run) const;
  void write(const Node& node, uint64_t block, const std::vector<Move>& runs);
  std::vector<Move> follow(Node& node, const MoveSet& moves);
  void cache(Node& node, const std::vector<Move>& runs);
  bool settle(Node& leaf, const std::vector<Move>& runs);

  BlockDevice& tables_;
  const Mark mark_;
  uint64_t cache_room_;  // in runs
  Bitmap used_;
  Bitmap at_home_;
  Bitmap reserved_;
  std::vector<Node> branches_;
  std::vector<Node> leaves_;  // ascending
  bool is_stash_occupied_ = false;
  uint64_t next_free_;
  const Node* last_leaf_ = nullptr;  // for for_each_source()
  std::vector<Move> last_runs_;
};

}  // namespace dedup::adopt
