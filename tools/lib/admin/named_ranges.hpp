// SPDX-License-Identifier: GPL-2.0-or-later
// Names and protects logical ranges of a running volume.
#pragma once

#include "live/running.hpp"

namespace dedup {

// Throws a UsageError for a label or a length that no volume would take.
NamedRange make_range(const std::string& label, LogicalBlock first, uint64_t blocks, bool protect);
void check_label(const std::string& label);

// In the order of their places.
std::vector<NamedRange> ranges_among(const std::vector<Stream>& streams);

// Throws unless `range` is one of `others` or may stand beside them. `volume` is for the message.
void check_range(const std::string& volume, uint64_t volume_blocks, const NamedRange& range,
                 const std::vector<NamedRange>& others);

// Then unshares what a protected range holds. Adding it again finishes that, if it was cut short.
void add_range(const RunningVolume& volume, const NamedRange& range);
void remove_range(const RunningVolume& volume, const std::string& label);

}  // namespace dedup
