// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair.hpp"

#include <fmt/format.h>

#include "error.hpp"
#include "range_table.hpp"
#include "tally.hpp"

namespace dedup {
namespace {

// Plans the count pages and the directory that match a map, with every group closed.
class TablePlanner {
 public:
  TablePlanner(const Metadata& metadata, Journal& journal)
      : metadata_(metadata), directory_(metadata), journal_(journal) {}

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

  void plan_counts(uint64_t number, unsigned page, const GroupTally& tally) {
    Block bytes{};
    for (unsigned i = 0; i < DD_COUNT_SLOTS; ++i) {
      const unsigned slot = page * DD_COUNT_SLOTS + i;
      if (tally.references(slot) > DD_COUNT_MAX) {
        throw Error(metadata_.device().name() +
                    ": A block has more references than a count can hold: save the data with "
                    "dedupctl export");
      }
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
    journal_.add(stage, metadata_.device(), block, bytes);
  }

  Block directory_page_{};
  const Metadata& metadata_;
  Directory directory_;
  Journal& journal_;
  uint64_t pages_ = 0;
  GroupSums sums_;
  uint64_t tables_used_ = 0;
};

MendOutcome plan_map(const Metadata& metadata, MapMender& mender, Journal& journal) {
  return mender.walk([&](const MapPage& page, MapMender::Change change) {
    if (change == MapMender::Change::kNone) return;
    Block bytes{};
    for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
      dd_map_set(bytes.data(), slot, page.entries[slot]);
    }
    dd_page_seal(bytes.data(), metadata.seed(), page.block.value(), page.id);
    journal.add(change == MapMender::Change::kNew ? Stage::kNewMapPages : Stage::kMap,
                metadata.device(), page.block, bytes);
  });
}

void plan_ranges(const Metadata& metadata, Journal& journal, RepairReport& report) {
  if (!has_range_pages(metadata.super())) return;
  const RangeTable table = read_range_table(metadata);
  if (table.faults.empty()) return;
  for (unsigned page = 0; page < DD_RANGE_PAGES; ++page) {
    journal.add(Stage::kDirectory, metadata.device(), metadata.table_block(ranges_id(page)),
                table.pages[page]);
  }
  report.notes.push_back(
      fmt::format("The damaged records of named ranges are reset, and {} ranges remain: add any "
                  "that is missing again with dedupctl range, or it is no longer protected",
                  table.ranges.size()));
}

// A damaged copy goes first, so that the sound one is never the only one while it is written.
void plan_superblocks(Stage stage, const BlockDevice& device, const dd_header& header,
                      Journal& journal) {
  const unsigned first = probe_header(device).header.bad_copies >> 1 & 1;
  for (const unsigned copy : {first, 1 - first}) {
    Block bytes;
    dd_header_write(&header, copy, bytes.data());
    journal.add(stage, device, PhysicalBlock(dd_super_block(copy)), bytes);
  }
}

bool has_sound_superblocks(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  return probe.fault == nullptr && probe.header.bad_copies == 0;
}

DamageList find_damage(DevicePair devices, const OfflineOptions& options) {
  DamageList damage;
  for (const BlockDevice* device : {&devices.data, &devices.metadata}) {
    const HeaderProbe probe = probe_header(*device);
    if (probe.fault != nullptr) {
      damage.add(DamageKind::kSuperblock, device->name() + " has no usable superblock");
    }
    if (!devices.is_split()) break;
  }
  if (!damage.empty()) return damage;
  const Volume volume(devices.data, devices.is_split() ? &devices.metadata : nullptr);
  return check_volume(volume, options).damage;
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

}  // namespace

RepairReport repair_volume(DevicePair devices, const RepairOptions& options) {
  RepairReport report;
  report.damage = find_damage(devices, options);
  if (report.damage.empty()) return report;

  // The scan and the tally share the memory.
  const OfflineOptions half{options.memory / 2, options.show_progress};
  SalvagedHeader salvaged = salvage_header(devices, options.hints, half);
  report.notes = std::move(salvaged.notes);
  if (is_in_cluster(salvaged.header.super)) {
    if (!options.dry_run && !options.hints.force)
      require_own_member(devices, salvaged, options.host);
    report.notes.emplace_back(
        "A repaired member has no grants, and writes nothing to the shared device: start it and "
        "run dedupctl optimize, which takes its grants and pins back from etcd");
  }
  if (is_being_repaired(probe_header(devices.metadata).header.super)) {
    report.notes.emplace_back(
        "What the interrupted repair guessed or gave up is not all reported again. To see that, "
        "revert this repair and then that one, and repair once more");
  }
  for (const BlockDevice* device : {&devices.data, &devices.metadata}) {
    if (options.before_reclaiming && (probe_header(*device).copies_with_magic & 1) == 0) {
      options.before_reclaiming(*device);
    }
  }
  dd_super& super = salvaged.header.super;
  if (!options.dry_run) report.undo_path = options.undo_path.value_or(default_undo_path(super));
  Journal journal(devices, report.undo_path);

  // A leak may be a part of the map that has come loose.
  const Metadata metadata(devices.metadata, super);
  const auto& damage = report.damage;
  MapMender mender(metadata, half,
                   damage.has(DamageKind::kMap) || damage.has(DamageKind::kLeak) ||
                       damage.has(DamageKind::kSuperblock));
  mender.prepare();
  report.map = plan_map(metadata, mender, journal);

  TablePlanner tables(metadata, journal);
  tally_groups(
      metadata, half, [&](const PageVisitor& visit) { mender.walk_pages(visit); },
      metadata.described_groups(),
      [&](uint64_t group, const GroupTally& tally) { tables.add_group(group, tally); });
  tables.finish(super);
  plan_ranges(metadata, journal, report);
  super.history = 0;
  super.sequence = __cpu_to_le64(__le64_to_cpu(super.sequence) + kRepairSequences);
  plan_superblocks(Stage::kSuperblocks, devices.metadata, salvaged.header, journal);
  if (devices.is_split() && !has_sound_superblocks(devices.data)) {
    plan_superblocks(Stage::kLabels, devices.data, salvaged.label, journal);
  }
  report.blocks_changed = journal.blocks();
  if (!report.undo_path) return report;

  journal.apply(options.show_progress);
  if (const DamageList left = find_damage(devices, options); !left.empty()) {
    throw Error(fmt::format(
        "{}: The device does not keep what is written to it ({}): --revert {}, and repair a copy "
        "on a sound device",
        devices.metadata.name(), left.kept().front().text, *report.undo_path));
  }
  return report;
}

}  // namespace dedup
