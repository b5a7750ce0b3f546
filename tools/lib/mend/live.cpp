// SPDX-License-Identifier: GPL-2.0-or-later
#include "mend/live.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "live/damage.hpp"
#include "pass/scrub.hpp"

namespace dedup::pass {
namespace {

class LiveHealer {
 public:
  LiveHealer(const Primitives& volume, const BlockDevice& backup)
      : volume_(volume), backup_(backup) {}

  // Offers the backup's content at each address, until a stored block has found its own.
  void search(const Range& range) {
    volume_.for_each_extent({range.first, range.length}, [&](const Extent& extent) {
      for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
        const PhysicalBlock stored = *extent.physical + i;
        Attempt& attempt = attempts_[stored];
        if (attempt.cure < Cure::kBackupDiffers) continue;
        attempt.source = extent.logical + i;
        attempt.cure = std::min(attempt.cure, offer(attempt.source, stored, attempt.source));
      }
    });
  }

  // Says of each block whether it is sound now. A packed block's other sharers are mended here.
  void settle(const Range& range, BackupReport& report) {
    LogicalBlock next = range.first;
    const auto sound_until = [&](LogicalBlock end) {
      if (end > next) report.add({next, end - next, range.trouble, Cure::kMended});
    };
    verify_span(volume_, {range.first, range.length},
                [&](LogicalBlock logical, PhysicalBlock stored, Trouble) {
                  sound_until(logical);
                  report.add({logical, 1, range.trouble, last_try(logical, stored)});
                  next = logical + 1;
                });
    sound_until(range.first + range.length);
  }

 private:
  struct Attempt {
    Cure cure = Cure::kNotTried;
    LogicalBlock source;  // where the backup has the content, if that has mended it
  };

  Cure last_try(LogicalBlock logical, PhysicalBlock stored) {
    const auto found = attempts_.find(stored);
    const Attempt attempt = found != attempts_.end() ? found->second : Attempt{};
    if (attempt.cure == Cure::kMended && dd_is_packed(stored.value())) {
      return offer(logical, stored, attempt.source);
    }
    // What was mended and is still bad, or has gone bad just now, is the device's fault.
    return attempt.cure == Cure::kMended || attempt.cure == Cure::kNotTried ? Cure::kWriteFailed
                                                                            : attempt.cure;
  }

  Cure offer(LogicalBlock logical, PhysicalBlock stored, LogicalBlock source) {
    Block bytes;
    if (!try_read(backup_, PhysicalBlock(source.value()), bytes)) return Cure::kNotInBackup;
    std::string message = fmt::format("mend {} {} ", logical.value(), stored.value());
    for (const std::byte byte : bytes) {
      constexpr std::string_view kDigits = "0123456789abcdef";
      message += kDigits[std::to_integer<size_t>(byte) >> 4];
      message += kDigits[std::to_integer<size_t>(byte) & 15];
    }
    try {
      volume_.send(message);
      return Cure::kMended;
    } catch (const SystemError& error) {
      switch (error.code()) {
        case ESTALE:  // The address has been written since, but the block may have other sharers.
          return Cure::kNotTried;
        case EILSEQ:
          return Cure::kBackupDiffers;
        case ENODATA:
          return Cure::kNoFingerprint;
        case EPERM:
          return Cure::kForeign;
        case ENOSPC:
          return Cure::kNoSpace;
        case EIO:
          return Cure::kWriteFailed;
        default:
          throw;
      }
    }
  }

  const Primitives& volume_;
  const BlockDevice& backup_;
  std::map<PhysicalBlock, Attempt> attempts_;  // by plain or packed block
};

}  // namespace

BackupReport mend_from_backup(const Primitives& volume, const OnlineVerifyReport& found,
                              const BlockDevice& backup) {
  // The scrub may have taken hours.
  volume.check_identity();
  LiveHealer healer(volume, backup);
  found.ranges.for_each([&](const Range& range) {
    if (is_mendable(range)) healer.search(range);
  });
  BackupReport report{found.checked_blocks, found.unchecked_blocks};
  found.ranges.for_each([&](const Range& range) {
    if (is_mendable(range)) return healer.settle(range, report);
    report.add({range.first, range.length, range.trouble, Cure::kNoFingerprint});
  });
  // A pack leaves the record when it is freed.
  if (report.mended_blocks != 0) volume.commit();
  report.bad_blocks = damage_of(volume.statistics()).bad_blocks;
  return report;
}

}  // namespace dedup::pass
