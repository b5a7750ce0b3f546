// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/named_ranges.hpp"

#include <dm-dedup/validate.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "live/writable.hpp"
#include "pool/pool.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

std::string hex_of(const std::string& label) {
  std::string hex;
  for (const unsigned char byte : label) hex += fmt::format("{:02x}", byte);
  return hex;
}

dd_range record_of(const NamedRange& range) {
  dd_range record{__cpu_to_le64(range.first.value()),
                  __cpu_to_le64(range.blocks),
                  __cpu_to_le32(range.protect ? DD_RANGE_PROTECT : 0),
                  {}};
  range.label.copy(record.label, DD_LABEL_SIZE - 1);
  return record;
}

void change_ranges(const RunningVolume& volume, const std::string& words) {
  try {
    volume.send("range " + words);
  } catch (const SystemError& error) {
    if (error.code() != EROFS) throw;
    throw Error(volume.name() + ": Ranges are stored on the volume, which cannot be written: " +
                why_unwritable(volume));
  }
}

void unshare(const RunningVolume& volume, const NamedRange& range) {
  const LogicalBlock end = range.first + range.blocks;
  ProgressBar bar("Unsharing", range.blocks);
  LogicalBlock at = range.first;
  try {
    while (at < end) {
      at = parse_next(volume.send(fmt::format("unshare {} {}", at.value(), end - at)), at);
      bar.set(at - range.first);
    }
  } catch (const Error& error) {
    const auto* system = dynamic_cast<const SystemError*>(&error);
    const bool full = system != nullptr && system->code() == ENOSPC;
    throw Error(fmt::format(
        "{}. New writes to '{}' are protected, but its data from byte {} on may still be shared: "
        "{}, then run this command again",
        full ? volume.name() + ": There is no space for private copies" : error.what(), range.label,
        at.byte_offset(), full ? "discard data elsewhere" : "cure that"));
  }
}

// Verifying turns the range's private fingerprints back into ones that can be found.
void make_public(const RunningVolume& volume, const NamedRange& range) {
  const LogicalBlock end = range.first + range.blocks;
  ProgressBar bar("Renewing fingerprints", range.blocks);
  for (LogicalBlock at = range.first; at < end; bar.set(at - range.first)) {
    const std::string reply = volume.send(fmt::format("verify {} {}", at.value(), end - at));
    at = parse_next(reply, at, [](const std::string&) {});
  }
}

}  // namespace

void check_label(const std::string& label) {
  if (!label.empty() && label.size() < DD_LABEL_SIZE) return;
  throw UsageError(
      fmt::format("LABEL has {} bytes: give one of 1 to {}", label.size(), DD_LABEL_SIZE - 1));
}

NamedRange make_range(const std::string& label, LogicalBlock first, uint64_t blocks, bool protect) {
  check_label(label);
  if (blocks == 0) throw UsageError("LENGTH is 0: a range has at least 4K");
  return {label, first, blocks, protect};
}

std::vector<NamedRange> ranges_among(const std::vector<Stream>& streams) {
  std::vector<NamedRange> ranges;
  for (const Stream& stream : streams) {
    if (!stream.range.label.empty()) ranges.push_back(stream.range);
  }
  std::ranges::sort(ranges, {}, &NamedRange::first);
  return ranges;
}

void check_range(const std::string& volume, uint64_t volume_blocks, const NamedRange& range,
                 const std::vector<NamedRange>& others) {
  const dd_geometry geometry{volume_blocks, 0, 0};
  const dd_range record = record_of(range);
  if (const char* fault = dd_range_fault(&geometry, &record, nullptr, 0)) {
    throw Error(fmt::format("{}: {}, which has {} bytes ({})", volume, fault,
                            volume_blocks * kBlockSize, blocks_text(volume_blocks)));
  }
  for (const NamedRange& other : others) {
    if (other == range) return;
    const dd_range other_record = record_of(other);
    if (const char* fault = dd_range_fault(&geometry, &record, &other_record, 1)) {
      throw Error(fmt::format("{}: {} ('{}', {} bytes from {}): remove that one first", volume,
                              fault, other.label, other.blocks * kBlockSize,
                              other.first.byte_offset()));
    }
  }
  if (others.size() >= DD_MAX_RANGES) {
    throw Error(
        fmt::format("{}: A volume has at most {} ranges: remove one first", volume, DD_MAX_RANGES));
  }
}

void add_range(const RunningVolume& volume, const NamedRange& range) {
  pool::refuse_pool(volume, "see dedupctl disk create");
  const std::vector<NamedRange> others = ranges_among(volume.streams());
  check_range(volume.name(), volume.blocks(), range, others);
  if (std::ranges::count(others, range) == 0) {
    change_ranges(volume, fmt::format("add {} {} {}{}", hex_of(range.label), range.first.value(),
                                      range.blocks, range.protect ? " protect" : ""));
  }
  if (range.protect) unshare(volume, range);
}

void remove_range(const RunningVolume& volume, const std::string& label) {
  pool::refuse_pool(volume, "see dedupctl disk remove");
  const std::vector<NamedRange> ranges = ranges_among(volume.streams());
  const auto range = std::ranges::find(ranges, label, &NamedRange::label);
  if (range == ranges.end()) {
    throw Error(fmt::format("{0}: No range has the label '{1}': see dedupctl range {0} list",
                            volume.name(), label));
  }
  change_ranges(volume, "remove " + hex_of(label));
  if (range->protect) make_public(volume, *range);
}

}  // namespace dedup
