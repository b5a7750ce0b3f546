// SPDX-License-Identifier: GPL-2.0-or-later
#include "stream/difference.hpp"

#include <fmt/format.h>
#include <xxhash.h>

#include <algorithm>

#include "base/error.hpp"
#include "stream/stream.hpp"

namespace dedup::stream {
namespace {

using pool::Area;

class DamagedData : public Error {
 public:
  using Error::Error;
};

// Takes the next word of a reply's line.
uint64_t take_number(const char*& line, int base = 10) {
  char* end = nullptr;
  const uint64_t number = std::strtoull(line, &end, base);
  if (end == line) reject_reply(line);
  line = end;
  return number;
}

// Calls `visit` for each longest run of places below `count` that `wanted` accepts.
void visit_runs(size_t count, const std::function<bool(size_t)>& wanted,
                const std::function<void(size_t first, size_t count)>& visit) {
  for (size_t first = 0, end = 0; first < count; first = end + 1) {
    for (end = first; end < count && wanted(end);) ++end;
    if (end > first) visit(first, end - first);
  }
}

class Comparison {
 public:
  Comparison(pool::Pool& pool, Area base, const pool::Record& target,
             const std::function<void(const Change&)>& visit)
      : pool_(pool), base_(base), target_(target), visit_(visit) {}

  void run() {
    const uint64_t start = target_.area.first;
    const uint64_t common = std::min(base_.blocks, target_.area.blocks);
    const auto verb = [&](uint64_t at) {
      return fmt::format("differs {}", base_.first + at - start);
    };
    pool_.walk(verb, {start, common}, [&](const std::string& line) {
      const char* rest = line.c_str();
      const Area area{take_number(rest) - start, take_number(rest)};
      if (line.ends_with(" hole")) return visit_({area.first, area.blocks});
      take_data(area, true);
    });
    pool_.for_each_extent({start + common, target_.area.blocks - common}, [&](Area area) {
      take_data({area.first - start, area.blocks}, false);
    });
  }

 private:
  // 0 for a block that is bad, lost or not mapped.
  std::vector<uint64_t> stored_fingerprints(Area area) const {
    std::vector<uint64_t> found(area.blocks);
    const auto take_line = [&](const std::string& line) {
      const char* rest = line.c_str();
      const uint64_t place = take_number(rest) - area.first;
      take_number(rest);
      take_number(rest);
      if (place >= found.size()) reject_reply(line);
      found[place] = take_number(rest, 16);
    };
    pool_.walk([](uint64_t) { return "fingerprints"; }, area, take_line);
    return found;
  }

  bool try_read(uint64_t first, std::span<Block> buffer) {
    try {
      pool_.content().read(PhysicalBlock(first), std::as_writable_bytes(buffer));
      return true;
    } catch (const SystemError&) {
      return false;
    }
  }

  [[noreturn]] void refuse(uint64_t offset, const char* trouble) const {
    throw DamagedData(fmt::format("{}: Its data at byte {} is DAMAGED ({}): run dedupctl verify {}",
                                  pool_.title(target_), offset * kBlockSize, trouble,
                                  pool_.name()));
  }

  void read_checked(Area step) {
    const uint64_t first = target_.area.first + step.first;
    const std::vector<uint64_t> stored = stored_fingerprints({first, step.blocks});
    const bool is_read = try_read(first, std::span(data_).first(step.blocks));
    for (size_t i = 0; i < step.blocks; ++i) {
      if (stored[i] == 0 || (!is_read && !try_read(first + i, {&data_[i], 1})))
        refuse(step.first + i, "it is lost, bad or unreadable");
      const __le64 digest = __cpu_to_le64(XXH64(data_[i].data(), kBlockSize, 0));
      fingerprints_[i] = dd_fingerprint_of(reinterpret_cast<const __u8*>(&digest));
      if (!dd_fingerprint_matches(stored[i], fingerprints_[i]))
        refuse(step.first + i, "it differs from its fingerprint");
    }
  }

  // Entries also differ where the pass has shared, moved or packed a block.
  void find_unchanged(Area step, std::vector<bool>& is_unchanged) {
    const uint64_t first = base_.first + step.first;
    const std::vector<uint64_t> stored = stored_fingerprints({first, step.blocks});
    const auto may_be_equal = [&](size_t i) {
      return stored[i] != 0 && dd_fingerprint_matches(stored[i], fingerprints_[i]);
    };
    visit_runs(step.blocks, may_be_equal, [&](size_t from, size_t count) {
      if (!try_read(first + from, std::span(old_).subspan(from, count))) return;
      for (size_t i = from; i < from + count; ++i)
        is_unchanged[i] = memcmp(&old_[i], &data_[i], kBlockSize) == 0;
    });
  }

  void take_data(Area area, bool has_base) {
    for (uint64_t at = area.first; at < area.end(); at += kMostDataBlocks) {
      const Area step{at, std::min(kMostDataBlocks, area.end() - at)};
      std::vector<bool> is_unchanged(step.blocks);
      read_checked(step);
      if (has_base) find_unchanged(step, is_unchanged);
      const auto has_changed = [&](size_t i) { return !is_unchanged[i]; };
      visit_runs(step.blocks, has_changed, [&](size_t from, size_t count) {
        visit_({at + from, count, std::span(data_).subspan(from, count),
                std::span(fingerprints_).subspan(from, count)});
      });
    }
  }

  pool::Pool& pool_;
  const Area base_;
  const pool::Record& target_;
  const std::function<void(const Change&)>& visit_;
  std::vector<Block> data_ = std::vector<Block>(kMostDataBlocks);
  std::vector<Block> old_ = std::vector<Block>(kMostDataBlocks);
  std::array<uint64_t, kMostDataBlocks> fingerprints_{};
};

}  // namespace

void for_each_change(pool::Pool& pool, Area base, const pool::Record& target,
                     const std::function<void(const Change&)>& visit) {
  Comparison(pool, base, target, visit).run();
}

bool has_content_of(pool::Pool& pool, const pool::Record& disk, const pool::Record& snapshot) {
  struct Differs {};
  if (disk.area.blocks != snapshot.area.blocks) return false;
  try {
    for_each_change(pool, snapshot.area, disk, [](const Change&) { throw Differs(); });
    return true;
  } catch (const Differs&) {
    return false;
  } catch (const DamagedData&) {
    return false;
  }
}

}  // namespace dedup::stream
