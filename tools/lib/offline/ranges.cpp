// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/ranges.hpp"

#include "base/error.hpp"

namespace dedup {
namespace {

[[noreturn]] void fail() {
  const int code = errno;
  throw SystemError(code, "/tmp: Cannot keep the list of ranges in a temporary file");
}

}  // namespace

const char* trouble_name(Trouble trouble) {
  static constexpr std::array kNames{"mismatch", "unreadable", "map_damaged", "lost", "uncertain"};
  return kNames.at(static_cast<size_t>(trouble));
}

const char* cure_name(Cure cure) {
  static constexpr std::array kNames{"mended",         "write_failed",  "no_space",
                                     "packed",         "foreign",       "no_fingerprint",
                                     "backup_differs", "not_in_backup", "not_tried"};
  return kNames.at(static_cast<size_t>(cure));
}

void RangeList::add(const Range& range) {
  blocks_.at(static_cast<size_t>(range.trouble)) += range.length;
  if (!recent_.empty()) {
    Range& last = recent_.back();
    if (last.trouble == range.trouble && last.cure == range.cure &&
        last.first + last.length == range.first) {
      last.length += range.length;
      return;
    }
  }
  if (recent_.size() == kMostInMemory) spill();
  recent_.push_back(range);
}

void RangeList::spill() {
  if (!spilled_) spilled_.reset(tmpfile());
  if (!spilled_ || fseek(spilled_.get(), 0, SEEK_END) != 0 ||
      fwrite(recent_.data(), sizeof(Range), kMostInMemory, spilled_.get()) != kMostInMemory) {
    fail();
  }
  ++spills_;
  recent_.clear();
}

void RangeList::for_each(const std::function<void(const Range&)>& visit) const {
  if (spilled_ && fseek(spilled_.get(), 0, SEEK_SET) != 0) fail();
  for (uint64_t i = 0; i < spills_ * kMostInMemory; ++i) {
    Range range{};
    if (fread(&range, sizeof(range), 1, spilled_.get()) != 1) fail();
    visit(range);
  }
  for (const Range& range : recent_) visit(range);
}

}  // namespace dedup
