// SPDX-License-Identifier: GPL-2.0-or-later
// Finds map pages without following the map.
//
// A scan can also meet pages that a crash orphaned, and users' data made to look like a page. So
// where a group's counts are exact and add up, it reads only the blocks that they call map pages.
// In other groups it reads every block, and takes only leaves with content: an orphaned leaf is
// empty, but an orphaned upper page need not be.
#pragma once

#include <vector>

#include "offline/map.hpp"

namespace dedup {

struct FoundPage {
  // Sorts as a walk visits: by first logical block, and a parent before its children.
  uint64_t position;
  PhysicalBlock block;
  bool is_vouched;  // by exact counts

  static uint64_t position_of(dd_page_id id) {
    return start_of(id).value() * 8 + (DD_MAP_ROOT_LEVEL - id.level);
  }
  bool operator<(const FoundPage& other) const {
    return position != other.position ? position < other.position : block < other.block;
  }
};

class PageScan {
 public:
  PageScan(const Metadata& metadata, const OfflineOptions& options);

  // Visits the pages found for `id` and below it, in order, until `visit` returns false. Asking in
  // a walk's order takes one scan for as many pages as fit in memory.
  void visit_within(dd_page_id id, const std::function<bool(const FoundPage&)>& visit);

  // Blocks that exact counts call map pages, but which are none.
  uint64_t dead_pages() const { return dead_pages_; }
  // Whether every group's counts are exact, so that dead_pages() is all that is gone.
  bool is_conclusive() const { return is_conclusive_; }

 private:
  void scan(const FoundPage& from);
  void scan_group(uint64_t number, const Group& group);
  std::optional<std::vector<bool>> vouched_slots(uint64_t number, const Group& group) const;
  void examine(PhysicalBlock block, const Block* bytes, bool is_vouched);

  const Metadata& metadata_;
  size_t capacity_;
  bool show_progress_;
  // The lowest pages from from_ on: a heap during a scan, and sorted after it.
  std::vector<FoundPage> window_;
  FoundPage from_{};
  bool overflowed_ = false;
  uint64_t dead_pages_ = 0;
  bool is_conclusive_ = true;
};

}  // namespace dedup
