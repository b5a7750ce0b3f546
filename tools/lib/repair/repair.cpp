// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/repair.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "base/error.hpp"
#include "base/text.hpp"
#include "offline/range_table.hpp"
#include "offline/record.hpp"
#include "offline/tally.hpp"
#include "repair/misfit.hpp"
#include "repair/suspects.hpp"

namespace dedup {
namespace {

// Plans the count pages and the directory that match a map, with every group closed.
class TablePlanner {
 public:
  TablePlanner(const Metadata& metadata, UndoFile& undo)
      : metadata_(metadata), directory_(metadata), undo_(undo) {}

  // In ascending order.
  void add_group(uint64_t number, const GroupTally& tally) {
    while (pages_ < number / DD_DIRECTORY_GROUPS) finish_directory_page();
    const Group old = directory_.group(number);
    Group group{.sums = tally.sums(),
                .fingerprints_written = sound_fingerprints(number, old),
                .fingerprints_stale = old.fingerprints_stale,
                .flags = old.flags & DD_GROUP_WRITING,
                // Pins may be lost, so a member must not free or overwrite what it owned.
                .grant = DD_GRANT_FOREIGN,
                .ledger = tally.ledger()};
    for (const PackUse& use : tally.packs()) require_countable(use.references);
    for (unsigned page = 0; page < DD_COUNT_PAGES; ++page) {
      if (!tally.has_page(page) && !(old.has_exact_counts() && old.has_count_page(page))) continue;
      plan_counts(number, page, tally);
      group.counts_written |= uint64_t{1} << page;
    }
    group.store(*dd_descriptor_in(directory_page_.data(), number));
    sums_ += group.sums;
    tables_used_ += group.tables_used();
  }

  void finish(dd_super& super) {
    finish_directory_page();
    super.flags |= __cpu_to_le64(DD_SUPER_CLEAN);
    super.directory_pages = __cpu_to_le64(pages_);
    super.data_used = __cpu_to_le64(sums_.data_used);
    super.tree_used = __cpu_to_le64(sums_.tree_used);
    super.logical_mapped = __cpu_to_le64(sums_.references);
    super.tables_used = __cpu_to_le64(tables_used_);
    super.pack_blocks = __cpu_to_le64(sums_.pack_blocks);
    super.packed_blocks = __cpu_to_le64(sums_.packed_blocks);
    if (sums_.pack_blocks != 0) super.incompat |= __cpu_to_le64(DD_INCOMPAT_PACKS);
  }

 private:
  // A damaged page is forgotten. Hashing the data again would vouch for data that may be bad.
  uint64_t sound_fingerprints(uint64_t number, const Group& group) const {
    uint64_t pages = group.fingerprints_written;
    for (unsigned page = 0; page < DD_FINGERPRINT_PAGES; ++page) {
      if (group.has_fingerprint_page(page) && !group.is_stale(page) &&
          !metadata_.read_table(fingerprints_id(number, page)).is_sound()) {
        pages &= ~(uint64_t{1} << page);
      }
    }
    return pages;
  }

  void require_countable(uint32_t references) const {
    if (references <= DD_COUNT_MAX) return;
    throw Error(metadata_.device().name() +
                ": A block has more references than a count can hold: save the data with "
                "dedupctl export");
  }

  void plan_counts(uint64_t number, unsigned page, const GroupTally& tally) {
    Block bytes{};
    for (unsigned i = 0; i < DD_COUNT_SLOTS; ++i) {
      const unsigned slot = page * DD_COUNT_SLOTS + i;
      require_countable(tally.references(slot));
      dd_count_set(bytes.data(), i, tally.count(slot));
    }
    plan(Stage::kCounts, counts_id(number, page), bytes);
  }

  void finish_directory_page() {
    plan(Stage::kDirectory, directory_id(pages_++), directory_page_);
    directory_page_ = {};
  }

  void plan(Stage stage, dd_page_id id, Block& bytes) {
    const PhysicalBlock block = metadata_.table_block(id);
    dd_page_seal(bytes.data(), metadata_.seed(), block.value(), id);
    undo_.add(stage, metadata_.device(), block, bytes);
  }

  Block directory_page_{};
  const Metadata& metadata_;
  Directory directory_;
  UndoFile& undo_;
  uint64_t pages_ = 0;
  GroupSums sums_;
  uint64_t tables_used_ = 0;
};

MendOutcome plan_map(const Metadata& metadata, MapMender& mender, UndoFile& undo) {
  return mender.walk([&](const MapPage& page, MapMender::Change change) {
    if (change == MapMender::Change::kNone) return;
    Block bytes{};
    for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
      dd_map_set(bytes.data(), slot, page.entries[slot]);
    }
    dd_page_seal(bytes.data(), metadata.seed(), page.block.value(), page.id);
    undo.add(change == MapMender::Change::kNew ? Stage::kNewMapPages : Stage::kMap,
             metadata.device(), page.block, bytes);
  });
}

void plan_ranges(const Metadata& metadata, UndoFile& undo, RepairReport& report) {
  if (!has_range_pages(metadata.super())) return;
  const RangeTable table = read_range_table(metadata);
  if (table.faults.empty()) return;
  for (unsigned page = 0; page < DD_RANGE_PAGES; ++page) {
    undo.add(Stage::kDirectory, metadata.device(), metadata.table_block(ranges_id(page)),
             table.pages[page]);
  }
  report.notes.push_back(
      fmt::format("The damaged records of named ranges are reset, and {} ranges remain: add any "
                  "that is missing again with dedupctl range, or it is no longer protected",
                  table.ranges.size()));
}

// A damaged copy goes first, so that the sound one is never the only one while it is written.
void plan_superblocks(Stage stage, const BlockDevice& device, const dd_header& header,
                      UndoFile& undo) {
  const unsigned first = probe_header(device).header.bad_copies >> 1 & 1;
  for (const unsigned copy : {first, 1 - first}) {
    Block bytes;
    dd_header_write(&header, copy, bytes.data());
    undo.add(stage, device, PhysicalBlock(dd_super_block(copy)), bytes);
  }
}

bool needs_new_label(const BlockDevice& device, const dd_super& label) {
  const HeaderProbe probe = probe_header(device);
  const dd_super& old = probe.header.super;
  return probe.fault != nullptr || probe.header.bad_copies != 0 || old.sequence != label.sequence ||
         old.sector_size != label.sector_size || old.data_blocks != label.data_blocks ||
         old.metadata_blocks != label.metadata_blocks;
}

CheckReport examine(DevicePair devices, const OfflineOptions& options) {
  CheckReport report;
  for (const BlockDevice* device : {&devices.data, &devices.metadata}) {
    const HeaderProbe probe = probe_header(*device);
    if (probe.fault != nullptr) {
      report.damage.add(DamageKind::kSuperblock, device->name() + " has no usable superblock");
    }
    if (!devices.is_split()) break;
  }
  if (!report.damage.empty()) return report;
  const Volume volume(devices.data, devices.is_split() ? &devices.metadata : nullptr,
                      {.short_devices = true, .different_ages = true});
  return check_metadata(volume, options);
}

// No claim on a device shows that another host is using it.
void require_own_member(DevicePair devices, const SalvagedHeader& salvaged, const Host& host) {
  const std::string fault =
      membership_fault(Slots(devices.data, salvaged.label.super), salvaged.header.super, host);
  if (fault.empty()) return;
  throw Error(fmt::format("{}: {}. If it is surely running nowhere, --force repairs it here",
                          devices.metadata.name(), fault));
}

std::string default_undo_path(const dd_super& super) {
  for (unsigned number = 1;; ++number) {
    std::string path = fmt::format("dedup-{}-{}.undo", uuid_text(super).substr(0, 8), number);
    if (access(path.c_str(), F_OK) != 0) return path;
  }
}

// Plans one repair into an undo file, and carries it out.
class Repairer {
 public:
  Repairer(DevicePair devices, const RepairOptions& options)
      : devices_(devices),
        options_(options),
        half_{options.memory / 2, options.show_progress},
        was_interrupted_(is_being_repaired(probe_header(devices.metadata).header.super)) {}

  RepairReport run() {
    const CheckReport checked = examine(devices_, options_);
    report_.damage = checked.damage;
    salvaged_.header = probe_header(devices_.metadata).header;
    const bool has_work = !report_.damage.empty() || changes_sector_size();
    if (has_work) salvaged_ = salvage_header(devices_, options_.hints, options_.accepted, half_);
    refuse_idle_options();
    if (!has_work) {
      if (std::string text = known_data_damage(checked); !text.empty()) note(std::move(text));
      return std::move(report_);
    }
    report_.notes = std::move(salvaged_.notes);
    ask_leave();
    if (!options_.dry_run) {
      report_.undo_path = options_.undo_path.value_or(default_undo_path(super()));
    }
    UndoFile undo(devices_, report_.undo_path);
    plan(undo);
    report_.blocks_changed = undo.blocks();
    if (report_.undo_path) apply(undo);
    return std::move(report_);
  }

 private:
  dd_super& super() { return salvaged_.header.super; }
  void note(std::string text) { report_.notes.push_back(std::move(text)); }

  bool changes_sector_size() {
    const auto& wanted = options_.hints.sector_size;
    return wanted && *wanted != __le16_to_cpu(super().sector_size);
  }

  bool is_short() {
    return devices_.data.blocks() < __le64_to_cpu(super().data_blocks) ||
           devices_.metadata.blocks() < __le64_to_cpu(super().metadata_blocks);
  }

  // An interrupted repair is run again with the same options, though their work may be done.
  void refuse_idle_options() {
    const HeaderHints& hints = options_.hints;
    const auto refuse = [&](const std::string& why) {
      throw UsageError(devices_.data.name() + ": " + why);
    };
    const uint64_t size = __le64_to_cpu(super().logical_blocks);
    if (hints.name && !salvaged_.is_rebuilt && !(was_interrupted_ && *hints.name == super().name)) {
      refuse("--name is only for a volume that has lost every superblock: see dedupctl rename");
    }
    if (hints.logical_blocks && !salvaged_.size_is_chosen &&
        !(was_interrupted_ && *hints.logical_blocks == size)) {
      refuse(
          fmt::format("--size is only for a volume whose size is lost, and this one has {}: see "
                      "dedupctl resize",
                      blocks_text(size)));
    }
    if (was_interrupted_) return;
    if (hints.sector_size && !salvaged_.is_rebuilt && !changes_sector_size()) {
      refuse(fmt::format("The volume has {}-byte sectors already: leave out --sector-size",
                         *hints.sector_size));
    }
    if (options_.accepted.different_ages && salvaged_.older == Older::kNeither) {
      refuse(
          "Neither device is known to be older: leave out --accept-older, and check the data "
          "with dedupctl verify");
    }
    if (options_.accepted.short_devices && !is_short() && !salvaged_.is_rebuilt) {
      refuse("No device is too short: leave out --accept-shorter");
    }
  }

  void ask_leave() {
    if (is_in_cluster(super())) {
      if (!options_.dry_run && !options_.hints.force) {
        require_own_member(devices_, salvaged_, options_.host);
      }
      note(
          "A repaired member has no grants, and writes nothing to the shared device: start it and "
          "run dedupctl optimize, which takes its grants and pins back from etcd");
    }
    if (was_interrupted_) {
      note(
          "What the interrupted repair guessed or gave up is not all reported again. To see that, "
          "revert this repair and then that one, and repair once more");
    }
    for (const BlockDevice* device : {&devices_.data, &devices_.metadata}) {
      if (options_.before_reclaiming && (probe_header(*device).copies_with_magic & 1) == 0) {
        options_.before_reclaiming(*device);
      }
    }
    if (options_.before_writing && !options_.dry_run) options_.before_writing(super());
  }

  void plan(UndoFile& undo) {
    // It keeps the old sizes, by which the counts say what lay beyond a short device's end.
    const Metadata metadata(devices_.metadata, super());
    const bool shrinks = is_short();
    if (shrinks) fit_sizes(salvaged_, devices_);
    DamageRecord record(metadata);

    // A leak may be a part of the map that has come loose.
    const DamageList& damage = report_.damage;
    MapMender mender(metadata, half_,
                     damage.has(DamageKind::kMap) || damage.has(DamageKind::kLeak) ||
                         damage.has(DamageKind::kSuperblock));
    mender.prepare(devices_.data);
    std::optional<Suspects> suspects;
    if (salvaged_.older != Older::kNeither) suspects = check_all_data(metadata, record, mender);
    const PhysicalBlock end(devices_.data.blocks());
    mender.suspect(
        [&](uint64_t address) -> std::optional<Trouble> {
          if (last_block_of(address) >= end) return Trouble::kLost;
          if (!suspects) return std::nullopt;
          return suspects->trouble_of(PhysicalBlock(dd_home_block(address)));
        },
        options_.keep_uncertain);
    report_.map = plan_map(metadata, mender, undo);
    if (shrinks && report_.map.ranges.blocks(Trouble::kUncertain) > report_.map.unproven_blocks) {
      report_.lost_upper_pages = true;
      note("Upper pages of the map were cut off, and most likely leaves below them too");
    }
    plan_tables(metadata, mender, record, undo);
    plan_ranges(metadata, undo, report_);
    plan_record(record, undo);
    if (changes_sector_size()) change_sector_size();
    plan_headers(undo);
  }

  Suspects check_all_data(const Metadata& metadata, DamageRecord& record, MapMender& mender) {
    BlockJudge judge(metadata, record, salvaged_.older);
    Suspects suspects(
        metadata, devices_.data, judge, [&](const PageVisitor& visit) { mender.walk_pages(visit); },
        half_);
    for (const auto& [block, flaw] : std::map(record.blocks())) {
      if (!suspects.trouble_of(block)) record.set(block, DD_FLAW_NONE);
    }
    note(salvaged_.older == Older::kMetadata
             ? "The volume is as it was when the metadata was copied, as far as that data is still "
               "there. What was written later is gone"
             : "What was written after the data device was copied is lost");
    note("No other copy of either device fits this pair any more");
    return suspects;
  }

  // It also drops from the record the blocks that the mended map does not use.
  void plan_tables(const Metadata& metadata, MapMender& mender, DamageRecord& record,
                   UndoFile& undo) {
    const dd_geometry sizes = dd_geometry_of(&super());
    const uint64_t groups = dd_groups(&sizes);
    std::set<PhysicalBlock> unused;
    for (const auto& [block, flaw] : record.blocks()) unused.insert(block);
    TablePlanner tables(metadata, undo);
    const auto visit = [&](uint64_t group, const GroupTally& tally) {
      if (group >= groups) {
        throw Error(devices_.metadata.name() +
                    ": The map has pages in the part that the volume would have to give up: grow "
                    "it back, or save the data with dedupctl export");
      }
      tables.add_group(group, tally);
      if (unused.empty()) return;
      tally.for_each_used([&](unsigned slot) {
        if (tally.references(slot) == 0) return;
        unused.erase(PhysicalBlock(dd_block_at(&sizes, group, slot)));
      });
      for (const PackUse& use : tally.packs()) unused.erase(PhysicalBlock(dd_pack_head(use.pack)));
    };
    tally_groups(
        metadata, half_, [&](const PageVisitor& each) { mender.walk_pages(each); },
        std::min(metadata.described_groups(), groups), visit);
    tables.finish(super());
    for (const PhysicalBlock block : unused) record.set(block, DD_FLAW_NONE);
  }

  void plan_record(const DamageRecord& record, UndoFile& undo) {
    record.for_each_changed_page([&](PhysicalBlock block, const Block& bytes) {
      undo.add(Stage::kDirectory, devices_.metadata, block, bytes);
    });
    record.describe_in(super());
    super().notes.lost_blocks = __cpu_to_le64(report_.map.lost_blocks);
    if (record.is_incomplete()) {
      note("The record of bad blocks is incomplete, so every read is checked: run dedupctl verify");
    } else if (!record.blocks().empty()) {
      note(fmt::format("{} stored blocks stay on record as bad: dedupctl verify lists their ranges",
                       record.blocks().size()));
    }
  }

  void change_sector_size() {
    const unsigned size = options_.hints.sector_size.value_or(DD_SECTOR_SIZE);
    note(fmt::format(
        "The volume's sectors change from {} to {} bytes, and its content stays as it is. A "
        "partition "
        "table, or a filesystem made for smaller sectors, may not work on it afterwards",
        __le16_to_cpu(super().sector_size), size));
    super().sector_size = __cpu_to_le16(size);
    if (!is_in_cluster(super())) salvaged_.label.super.sector_size = super().sector_size;
  }

  // The new age reaches the data device only after the map is mended, so until then the two differ.
  void plan_headers(UndoFile& undo) {
    if (salvaged_.older != Older::kNeither) {
      renew_age(salvaged_);
      if (is_in_cluster(super())) {
        Block bytes;
        dd_stamp_write(&super(), salvaged_.stamp, bytes.data());
        undo.add(Stage::kLabels, devices_.data, PhysicalBlock(dd_stamp_block(&super())), bytes);
      }
    }
    forget_history(super());
    // Mending may have emptied a page, or found an empty one again.
    set_note(super(), DD_NOTE_SWEPT, false);
    super().sequence = __cpu_to_le64(__le64_to_cpu(super().sequence) + kRepairSequences);
    plan_superblocks(Stage::kSuperblocks, devices_.metadata, salvaged_.header, undo);
    if (devices_.is_split() && needs_new_label(devices_.data, salvaged_.label.super)) {
      plan_superblocks(Stage::kLabels, devices_.data, salvaged_.label, undo);
    }
  }

  void apply(UndoFile& undo) {
    undo.apply(options_.show_progress);
    const DamageList left = examine(devices_, options_).damage;
    if (left.empty()) return;
    throw Error(fmt::format(
        "{}: The device does not keep what is written to it ({}): --revert {}, and repair a copy "
        "on a sound device",
        devices_.metadata.name(), left.kept().front().text, report_.undo_path.value_or("")));
  }

  DevicePair devices_;
  const RepairOptions& options_;
  OfflineOptions half_;  // the scan and the tally share the memory
  bool was_interrupted_;
  SalvagedHeader salvaged_{};
  RepairReport report_;
};

}  // namespace

RepairReport repair_volume(DevicePair devices, const RepairOptions& options) {
  return Repairer(devices, options).run();
}

}  // namespace dedup
