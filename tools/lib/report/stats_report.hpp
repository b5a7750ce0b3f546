// SPDX-License-Identifier: GPL-2.0-or-later
// A running volume's counters, streams and ranges, for people or as JSON.
#pragma once

#include "base/json.hpp"
#include "base/table.hpp"
#include "live/range_space.hpp"

namespace dedup {

std::string statistics_text(const Statistics& statistics, bool is_member = false);
// Every counter, with its meaning.
std::string counters_text(const Statistics& statistics);
std::string statistics_json(const std::string& name, const Statistics& statistics,
                            const std::vector<Stream>& streams = {});
// A table to follow either text, or nothing if there are no streams. It has every range, and the
// busiest slices.
std::string streams_text(const std::vector<Stream>& streams, size_t most_slices = SIZE_MAX);
uint64_t requests_of(const Stream& stream);
// That table's columns from SHARED on.
Row stream_cells(const Stream& stream);

struct ListedRange {
  NamedRange range;
  std::optional<RangeSpace> space{};  // none if it cannot be known now
};

Json range_json(const NamedRange& range);
std::string ranges_text(const std::vector<ListedRange>& ranges, bool with_space);
std::string ranges_json(const std::vector<ListedRange>& ranges, bool with_space);

}  // namespace dedup
