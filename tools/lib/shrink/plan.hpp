// SPDX-License-Identifier: GPL-2.0-or-later
// Works out what `resize` is to do, and refuses what it could not finish. It changes nothing.
#pragma once

#include "admin/resize.hpp"
#include "shrink/tail.hpp"

namespace dedup::shrink {

// A --device-size in blocks, or 0 for "all".
uint64_t parse_device_size(const std::string& text);

struct Request {
  std::optional<WantedSize> size;
  bool lowers_size = false;
  std::optional<uint64_t> device_blocks;
};

struct Plan {
  Growth growth;  // of what does not shrink, and with the limit that is to be in force
  dd_geometry after;
  bool changes_limit = false;
  TailUse to_move{};

  const dd_geometry& before() const { return growth.before; }
  bool lowers_size() const { return after.logical_blocks < before().logical_blocks; }
  bool cuts_tail() const { return after.data_blocks < before().data_blocks; }
  bool changes_anything() const {
    return growth.changes_anything() || changes_limit || lowers_size() || cuts_tail();
  }
};

// To shrink, it waits for a recount.
Plan make_plan(const RunningVolume& volume, const Request& request);
// Throws if data or a range lies beyond this logical size.
void refuse_content_beyond(const RunningVolume& volume, uint64_t blocks);

}  // namespace dedup::shrink
