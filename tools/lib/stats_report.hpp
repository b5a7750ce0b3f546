// SPDX-License-Identifier: GPL-2.0-or-later
// A running volume's counters, streams and ranges, for people or as JSON.
#pragma once

#include "replies.hpp"

namespace dedup {

std::string statistics_text(const std::string& name, const Statistics& statistics);
// Every counter, with its meaning.
std::string counters_text(const Statistics& statistics);
std::string statistics_json(const std::string& name, const Statistics& statistics,
                            const std::vector<Stream>& streams = {});
// A table to follow either text, or nothing if there are no streams.
std::string streams_text(const std::vector<Stream>& streams);

std::string ranges_text(const std::vector<NamedRange>& ranges);
std::string ranges_json(const std::vector<NamedRange>& ranges);

}  // namespace dedup
