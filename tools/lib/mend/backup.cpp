// SPDX-License-Identifier: GPL-2.0-or-later
#include "mend/backup.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "offline/check.hpp"

namespace dedup {
namespace {

class Healer {
 public:
  Healer(const Volume& volume, VerifyReport& found, const BlockDevice& backup, BlockDevice& data)
      : metadata_(volume),
        directory_(metadata_),
        judge_(metadata_, found.record),
        reader_(volume),
        found_(found),
        backup_(backup),
        data_(data) {}

  BackupReport run() {
    found_.ranges.for_each([&](const Range& range) {
      for (uint64_t i = 0; is_mendable(range) && i < range.length; ++i) {
        const uint64_t entry = reader_.entry(range.first + i);
        if (dd_is_packed(entry)) continue;
        Cure& cure = cures_.try_emplace(entry, Cure::kNotTried).first->second;
        // Another sharer's address helps only if the backup was at fault.
        if (cure < Cure::kBackupDiffers) continue;
        cure = std::min(cure, heal(PhysicalBlock(entry), range.first + i));
      }
    });
    if (has_written_) read_back();

    BackupReport report{found_.checked_blocks(), found_.unchecked_blocks(),
                        found_.record.blocks().size()};
    found_.ranges.for_each([&](const Range& range) {
      if (!is_mendable(range)) {
        return report.add({range.first, range.length, range.trouble, Cure::kNoFingerprint});
      }
      for (uint64_t i = 0; i < range.length; ++i) {
        const uint64_t entry = reader_.entry(range.first + i);
        report.add({range.first + i, 1, range.trouble,
                    dd_is_packed(entry) ? Cure::kPacked : cures_.at(entry)});
      }
    });
    return report;
  }

 private:
  Cure heal(PhysicalBlock block, LogicalBlock logical) {
    if (is_in_cluster(metadata_.super()) &&
        directory_.group(block.value() / DD_GROUP_BLOCKS).grant == DD_GRANT_FOREIGN) {
      return Cure::kForeign;
    }
    // A stale one may be of what the block held before, and so may the backup.
    if (!judge_.has_valid_fingerprint(block)) return Cure::kNoFingerprint;
    Block bytes;
    if (!try_read(backup_, PhysicalBlock(logical.value()), bytes)) return Cure::kNotInBackup;
    if (judge_.judge(block, &bytes) != Verdict::kMatches) return Cure::kBackupDiffers;
    try {
      data_.write(block, bytes);
    } catch (const Error&) {
      return Cure::kWriteFailed;
    }
    has_written_ = true;
    return Cure::kMended;
  }

  void read_back() {
    data_.flush();
    for (auto& [number, cure] : cures_) {
      if (cure != Cure::kMended) continue;
      const PhysicalBlock block(number);
      Block bytes;
      if (try_read(data_, block, bytes) && judge_.judge(block, &bytes) == Verdict::kMatches) {
        found_.record.set(block, DD_FLAW_NONE);
      } else {
        cure = Cure::kWriteFailed;
      }
    }
  }

  Metadata metadata_;
  Directory directory_;
  BlockJudge judge_;
  VolumeReader reader_;
  VerifyReport& found_;
  const BlockDevice& backup_;
  BlockDevice& data_;
  std::map<uint64_t, Cure> cures_;  // by block
  bool has_written_ = false;
};

}  // namespace

void require_mendable(const Volume& volume, const OfflineOptions& options) {
  require_recordable(volume, volume.metadata());
  const DamageList damage = check_metadata(volume, options).damage;
  if (damage.empty()) return;
  throw Error(fmt::format("{}: The volume needs dedupctl repair first ({})", volume.data().name(),
                          damage.kept().front().text));
}

BackupReport mend_from_backup(const Volume& volume, VerifyReport& found, const BlockDevice& backup,
                              BlockDevice& data) {
  return Healer(volume, found, backup, data).run();
}

}  // namespace dedup
