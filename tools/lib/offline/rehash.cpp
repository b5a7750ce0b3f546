// SPDX-License-Identifier: GPL-2.0-or-later
// A fingerprint is replaced only if its block matches it, and while the volume is marked a block
// may match by either hash. So any mix of old and new sectors checks every block, and a second run
// needs to know nothing of the first. A bad block keeps a fingerprint that it cannot match, which
// tells of it even if the record of bad blocks overflows, or release 0.1 forgets that.
// A pack's anchors are replaced like any fingerprint. The pack itself names its hash, and stays.
#include "offline/rehash.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "offline/check.hpp"
#include "offline/fingerprint.hpp"

namespace dedup {
namespace {

// Keeps one page, since a verify takes the blocks in ascending order.
class FingerprintConverter {
 public:
  explicit FingerprintConverter(const Volume& volume)
      : metadata_(volume), device_(volume.metadata()) {}

  // Returns whether the block matches.
  bool convert(PhysicalBlock block, const Block& bytes, uint64_t stored) {
    const uint64_t fresh = fingerprint_of(DD_HASH_XXHASH64, bytes);
    if (stored == fresh || stored == dd_fingerprint_private(fresh)) return true;
    const uint64_t old = fingerprint_of(DD_HASH_SHA256, bytes);
    if (stored != old && stored != dd_fingerprint_private(old)) return false;
    replace(block, stored == old ? fresh : dd_fingerprint_private(fresh));
    return true;
  }

  void write_page() {
    if (!id_) return;
    const PhysicalBlock block = metadata_.table_block(*id_);
    // Sealing would make sense of what a crash has left in a stale page.
    for (size_t sector = 0; sector < DD_BLOCK_SECTORS; ++sector) {
      if ((page_.bad_sectors >> sector & 1) != 0) continue;
      dd_sector_seal(&page_.bytes[sector * DD_SECTOR_SIZE], metadata_.seed(),
                     block.value() * DD_BLOCK_SECTORS + sector, *id_);
    }
    device_.write(block, page_.bytes);
    id_.reset();
  }

 private:
  void replace(PhysicalBlock block, uint64_t fingerprint) {
    const uint64_t index = block.value() / DD_FINGERPRINT_SLOTS;
    const dd_page_id id =
        fingerprints_id(index / DD_FINGERPRINT_PAGES, index % DD_FINGERPRINT_PAGES);
    if (!id_ || !is_same_page(*id_, id)) {
      write_page();
      page_ = metadata_.read_table(id);
      id_ = id;
    }
    const unsigned slot = block.value() % DD_FINGERPRINT_SLOTS;
    if ((page_.bad_sectors >> slot / (DD_FINGERPRINT_SLOTS / DD_BLOCK_SECTORS) & 1) != 0) {
      throw Error(fmt::format("{}: A fingerprint page {}", device_.name(), page_.fault()));
    }
    dd_fingerprint_set(page_.bytes.data(), slot, fingerprint);
  }

  Page page_;
  Metadata metadata_;
  BlockDevice& device_;
  std::optional<dd_page_id> id_;
};

void require_rehashable(const Volume& volume, const OfflineOptions& options) {
  const dd_super& super = volume.header().super;
  const auto refuse = [&](const std::string& why) {
    throw Error(volume.data().name() + ": " + why);
  };
  if (!is_writable(super)) {
    refuse("The volume has a feature that this version can only read: use a newer dm-dedup");
  }
  const CheckReport checked = check_metadata(volume, options);
  if (!checked.damage.empty()) {
    refuse(fmt::format("The volume needs dedupctl repair first ({})",
                       checked.damage.kept().front().text));
  }
  if (!checked.clean) {
    refuse(
        "The volume was not stopped in good order, or needs a recount: start it, wait until "
        "dedupctl health no longer says \"recounting\", and stop it");
  }
}

void write_both_copies(BlockDevice& device, const dd_header& header) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(device, header, copy);
    device.flush();
  }
}

void write_next_superblock(const Volume& volume, dd_header& header) {
  header.super.sequence = __cpu_to_le64(__le64_to_cpu(header.super.sequence) + 1);
  write_both_copies(volume.metadata(), header);
}

// Gives the label the hash and the mark of `super`, by which a repair would rebuild that, and its
// sequence as the stamp, so that no copy of one device from before the rehash fits the other.
void stamp_label(const Volume& volume, dd_super& super) {
  if (!volume.is_split()) return;
  dd_header label = volume.data_header();
  copy_hash(label.super, super);
  dd_label_set_stamp(&label.super, __le64_to_cpu(super.sequence));
  write_both_copies(volume.data(), label);
  super.notes.stamp = super.sequence;
}

Volume reopened(const Volume& volume) {
  return {volume.data(), volume.is_split() ? &volume.metadata() : nullptr};
}

VerifyReport convert_fingerprints(const Volume& volume, const OfflineOptions& options, time_t now) {
  FingerprintConverter converter(volume);
  const auto matches = [&](PhysicalBlock block, const Block& bytes, uint64_t stored) {
    return converter.convert(block, bytes, stored);
  };
  // Otherwise a pulled cable would leave all the blocks after it bad for good.
  const auto require_device = [&] {
    if (!probe_header(volume.data()).is_unreadable) return;
    throw Error(volume.data().name() + ": The device no longer answers");
  };
  VerifyReport report = verify_volume(volume, options, {"Rehashing", matches, require_device});
  converter.write_page();
  volume.metadata().flush();
  if (report.damaged_tables != 0 || report.ranges.blocks(Trouble::kMapDamaged) != 0) {
    throw Error(volume.metadata().name() + ": Some of the metadata can no longer be read");
  }
  store_findings(volume, report, volume.metadata(), now);
  return report;
}

}  // namespace

void refuse_cluster_rehash(const BlockDevice& device) {
  if (!is_in_cluster(probe_header(device).header.super)) return;
  throw Error(device.name() +
              ": A cluster cannot be rehashed, since its members find each other's blocks by one "
              "hash, which the shared device fixes: copy the data to a new cluster");
}

RehashReport rehash_volume(const Volume& volume, const OfflineOptions& options, time_t now) {
  refuse_cluster_rehash(volume.data());
  dd_header header = volume.header();
  dd_super& super = header.super;
  RehashReport report{.previous = hash_of(super), .resumed = is_being_rehashed(super)};
  report.changed =
      report.previous != Hash::kAuto || hash_of(volume.data_header().super) != Hash::kAuto;
  if (!report.changed) return report;
  require_rehashable(volume, options);

  if (report.previous == Hash::kSha256) {
    super.incompat |= __cpu_to_le64(DD_INCOMPAT_REHASHING);
    // With a new history and a new secret, dedupd drops its index and examines everything.
    forget_history(super);
    std::ranges::fill(super.notes.secret, 0);
  } else {
    set_hash(super, Hash::kAuto);
  }
  try {
    write_next_superblock(volume, header);
    stamp_label(volume, super);
    if (report.previous == Hash::kSha256) {
      report.data = convert_fingerprints(reopened(volume), options, now);
      header = reopened(volume).header();
      super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_REHASHING);
      set_hash(super, Hash::kAuto);
      stamp_label(volume, super);
    }
    write_next_superblock(volume, header);
  } catch (const Error& error) {
    throw Error(fmt::format("{}. The rehash is unfinished: run it again", error.what()));
  }
  return report;
}

}  // namespace dedup
