// SPDX-License-Identifier: GPL-2.0-or-later
#include "dump/dump.hpp"

#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include "base/error.hpp"
#include "disk/owner.hpp"
#include "dump/tables.hpp"
#include "manage/stopped.hpp"
#include "offline/range_table.hpp"
#include "offline/record.hpp"
#include "repair/salvage.hpp"

namespace dedup::dump {
namespace {

constexpr unsigned kDumpVersion = 1;
constexpr Tolerance kAnyMisfit{.short_devices = true, .different_ages = true};

template <size_t kSize>
std::string stored_text(const char (&field)[kSize]) {
  return {field, strnlen(field, kSize)};
}

// Another version may keep its secret where this one has a number.
bool has_known_fields(const dd_super& super) {
  return __le32_to_cpu(super.version) == DD_FORMAT_VERSION;
}

bool leads_to_map(const dd_super& super) {
  const dd_geometry geometry = dd_geometry_of(&super);
  return has_known_fields(super) && !dd_is_label(&super) && dd_geometry_fault(&geometry) == nullptr;
}

void put_super(Lines& lines, const dd_super& super) {
  static constexpr std::array kRoles{"unknown", "both", "metadata", "data", "shared"};
  lines.put("superblock", {{"version", __le32_to_cpu(super.version)},
                           {"role", kRoles.at(super.role < kRoles.size() ? super.role : 0)},
                           {"uuid", uuid_text(super)},
                           {"name", stored_text(super.name)},
                           {"hash", hash_name(super)},
                           {"sector_size", __le16_to_cpu(super.sector_size)},
                           {"compat", hexadecimal(__le64_to_cpu(super.compat))},
                           {"ro_compat", hexadecimal(__le64_to_cpu(super.ro_compat))},
                           {"incompat", hexadecimal(__le64_to_cpu(super.incompat))},
                           {"sequence", __le64_to_cpu(super.sequence)},
                           {"flags", hexadecimal(__le64_to_cpu(super.flags))},
                           {"logical_blocks", __le64_to_cpu(super.logical_blocks)},
                           {"data_blocks", __le64_to_cpu(super.data_blocks)},
                           {"metadata_blocks", __le64_to_cpu(super.metadata_blocks)},
                           {"data_limit", dd_limit_of(&super)}});
  if (dd_is_label(&super)) return;
  lines.put("totals", {{"clean", is_clean(super)},
                       {"directory_pages", __le64_to_cpu(super.directory_pages)},
                       {"data_used", __le64_to_cpu(super.data_used)},
                       {"tree_used", __le64_to_cpu(super.tree_used)},
                       {"tables_used", __le64_to_cpu(super.tables_used)},
                       {"logical_mapped", __le64_to_cpu(super.logical_mapped)},
                       {"pack_blocks", __le64_to_cpu(super.pack_blocks)},
                       {"packed_blocks", __le64_to_cpu(super.packed_blocks)},
                       {"data_group_hint", __le64_to_cpu(super.data_group_hint)},
                       {"tree_group_hint", __le64_to_cpu(super.tree_group_hint)},
                       {"history", hexadecimal(__le64_to_cpu(super.history))},
                       {"generation", __le64_to_cpu(super.generation)}});
  const dd_notes& notes = super.notes;
  lines.put("notes", {{"flags", hexadecimal(__le64_to_cpu(notes.flags))},
                      {"stamp", __le64_to_cpu(notes.stamp)},
                      {"lost_blocks", __le64_to_cpu(notes.lost_blocks)},
                      {"verified_at", __le64_to_cpu(notes.verified_at)},
                      {"checked_blocks", __le64_to_cpu(notes.checked_blocks)},
                      {"unchecked_blocks", __le64_to_cpu(notes.unchecked_blocks)},
                      {"gap_first", __le64_to_cpu(notes.gap_first)},
                      {"gap_end", __le64_to_cpu(notes.gap_end)},
                      {"gap_generation", __le64_to_cpu(notes.gap_generation)}});
  if (!is_in_cluster(super)) return;
  lines.put("member",
            {{"cluster", uuid_text(to_uuid(super.cluster))}, {"slot", __le64_to_cpu(super.slot)}});
}

void put_settings(Lines& lines, const dd_stored_settings& stored) {
  for (unsigned number = 0; number < DD_STORED_SETTINGS; ++number) {
    if ((__le64_to_cpu(stored.present) >> number & 1) == 0) continue;
    const uint64_t value = __le64_to_cpu(stored.values[number]);
    if (number >= DD_SETTING_COUNT || !dd_setting_allows(number, value)) {
      lines.put("unknown_setting", {{"number", number}, {"value", value}});
      continue;
    }
    std::array<char, DD_VALUE_SIZE> text{};
    dd_setting_print(number, value, text.data());
    lines.put("setting", {{"key", dd_settings[number].key}, {"value", text.data()}});
  }
}

void put_slots(Lines& lines, const Slots& slots) {
  unsigned next = 0;
  for (const Slot& slot : slots.read()) {
    const unsigned number = next++;
    if (slot.damaged) lines.fault("slot", fmt::format("Slot {} is damaged", number));
    if (slot.damaged || slot.is_vacant()) continue;
    lines.put("slot", {{"number", number},
                       {"state", state_name(slot)},
                       {"uuid", uuid_text(slot.uuid)},
                       {"name", slot.name},
                       {"host", slot.host.name},
                       {"era", slot.era.number},
                       {"revision", slot.revision}});
  }
}

// What `put` throws is a fault of that part, and the dump goes on.
void put_part(Lines& lines, const char* part, const std::function<void()>& put) {
  try {
    put();
  } catch (const Error& error) {
    lines.fault(part, error.what());
  }
}

// Returns its superblock, which is zeros if it has none.
dd_super put_device(Lines& lines, BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  const dd_header& header = probe.header;
  lines.put("device", {{"path", device.name()},
                       {"blocks", device.blocks()},
                       {"bad_copies", hexadecimal(header.bad_copies)},
                       {"old_copies", hexadecimal(header.old_copies)}});
  if (probe.fault != nullptr) {
    lines.fault("superblock", fmt::format("{}: {}", device.name(), header_fault(device)));
  } else if (header.bad_copies != 0) {
    lines.fault("superblock", device.name() + ": One copy of the superblock is damaged");
  }
  if (!has_known_fields(header.super)) return header.super;
  put_super(lines, header.super);
  put_settings(lines, header.settings);
  if (header.super.role == DD_ROLE_SHARED) {
    put_part(lines, "slot", [&] { put_slots(lines, Slots(device, header.super)); });
  }
  return header.super;
}

void put_incidents(Lines& lines, const Metadata& metadata, bool is_salvaged) {
  const bool is_written = (__le64_to_cpu(metadata.super().compat) & DD_COMPAT_INCIDENTS) != 0;
  if (!is_written && !is_salvaged) return;
  constexpr dd_page_id kId{0, DD_KIND_INCIDENTS, 0};
  const Page page = metadata.read_table(kId);
  if (is_written && page.bad_sectors % (1U << DD_INCIDENT_KINDS) != 0) {
    lines.fault("incidents", fmt::format("The page of incidents {}", page.fault()));
  }
  std::array<dd_incident, DD_INCIDENT_KINDS> incidents{};
  dd_incidents_read(page.bytes.data(), metadata.seed(), metadata.table_block(kId).value(),
                    incidents.data());
  for (size_t kind = 0; kind < incidents.size(); ++kind) {
    if (incidents[kind].count == 0) continue;
    lines.put("incident", {{"kind", dd_incident_names[kind]},
                           {"count", __le64_to_cpu(incidents[kind].count)},
                           {"time", __le64_to_cpu(incidents[kind].time)},
                           {"text", stored_text(incidents[kind].text)}});
  }
}

void put_ranges(Lines& lines, const Metadata& metadata) {
  if (!has_range_pages(metadata.super())) return;
  const RangeTable table = read_range_table(metadata);
  for (const std::string& fault : table.faults) lines.fault("ranges", fault);
  for (const dd_range& range : table.ranges) {
    lines.put("range", {{"label", stored_text(range.label)},
                        {"first", __le64_to_cpu(range.first)},
                        {"blocks", __le64_to_cpu(range.blocks)},
                        {"protect", (__le32_to_cpu(range.flags) & DD_RANGE_PROTECT) != 0}});
  }
}

void put_disks(Lines& lines, const pool::Table& table) {
  static constexpr std::array kStates{"free", "unfinished", "ready", "removing"};
  if (table.lost_slots() + table.damaged_slots() != 0) {
    lines.fault("disks", fmt::format("In the table of disks, {} records have no sound copy, and {} "
                                     "have only one",
                                     table.lost_slots(), table.damaged_slots()));
  }
  for (const auto& [id, record] : table.records()) {
    lines.put("disk", {{"id", id},
                       {"name", record.name},
                       {"parent", record.parent},
                       {"state", kStates.at(record.state)},
                       {"deed", record.deed},
                       {"first", record.area.first},
                       {"blocks", record.area.blocks},
                       {"spare_first", record.spare.first},
                       {"spare_blocks", record.spare.blocks},
                       {"quota", record.quota},
                       {"domain", record.domain},
                       {"domain_name", record.domain_name},
                       {"manual", record.is_manual},
                       {"created", record.created},
                       {"uuid", uuid_text(record.uuid)}});
  }
}

void put_bad_blocks(Lines& lines, const Metadata& metadata) {
  const DamageRecord record(metadata);
  for (const std::string& fault : record.faults()) lines.fault("bad_blocks", fault);
  for (auto at = record.blocks().begin(); at != record.blocks().end();) {
    const auto [first, flaw] = *at;
    uint64_t blocks = 0;
    for (; at != record.blocks().end() && at->first == first + blocks && at->second == flaw; ++at)
      ++blocks;
    lines.put("bad", {{"first", first.value()}, {"blocks", blocks}, {"flaw", dd_flaw_names[flaw]}});
  }
}

void put_metadata(Lines& lines, const Metadata& metadata, const std::optional<Volume>& volume,
                  bool is_salvaged) {
  if (const std::optional<Host> owner = read_owner(metadata.device(), metadata.super())) {
    lines.put("owner", {{"host", owner->name}});
  }
  put_incidents(lines, metadata, is_salvaged);
  put_ranges(lines, metadata);
  if (pool::is_pool(metadata.super())) {
    put_part(lines, "disks", [&] {
      if (!volume) throw Error("The table of disks takes all the pool's devices, with superblocks");
      put_disks(lines, pool::read_stopped_table(*volume));
    });
  }
  put_bad_blocks(lines, metadata);
  put_groups(lines, metadata);
  put_map(lines, metadata);
}

// None if these are not all of one volume's devices.
std::optional<Volume> try_to_pair(Lines& lines, BlockDevice& data, BlockDevice* metadata) {
  std::optional<Volume> volume;
  put_part(lines, "devices", [&] {
    volume.emplace(data, metadata, kAnyMisfit);
    for (const std::string& fault : {volume->size_fault(), volume->age_fault()}) {
      if (!fault.empty()) lines.fault("devices", fault);
    }
  });
  return volume;
}

bool has_trace(const BlockDevice* device) {
  return device != nullptr && (probe_header(*device).copies_with_magic != 0 ||
                               has_volume_tables(*device) || has_slots(*device));
}

}  // namespace

uint64_t write_dump(Lines lines, BlockDevice& data, BlockDevice* metadata, bool is_running) {
  if (!has_trace(&data) && !has_trace(metadata))
    throw Error(data.name() + ": " + header_fault(data));
  lines.put(
      "dump",
      {{"version", kDumpVersion},
       {"tools", fmt::format("{}.{}.{}", DD_VERSION_MAJOR, DD_VERSION_MINOR, DD_VERSION_PATCH)},
       {"live", is_running}});
  const dd_super first = put_device(lines, data);
  const dd_super super = metadata != nullptr ? put_device(lines, *metadata) : first;
  BlockDevice& tables = metadata != nullptr ? *metadata : data;

  // Either of these says all that it has without the other.
  const bool stands_alone =
      metadata == nullptr && (super.role == DD_ROLE_METADATA || super.role == DD_ROLE_SHARED);
  std::optional<Volume> volume;
  if (!stands_alone && header_fault(data).empty() && header_fault(tables).empty()) {
    volume = try_to_pair(lines, data, metadata);
  }
  if (leads_to_map(super)) {
    put_metadata(lines, Metadata(tables, super), volume, false);
  } else if (super.magic[0] == 0) {
    put_part(lines, "superblock", [&] {
      const dd_super guess = salvage_header({data, tables}, {}, kAnyMisfit, {}).header.super;
      lines.fault("superblock", "What follows is read by the superblock that a repair would make");
      put_metadata(lines, Metadata(tables, guess), volume, true);
    });
  }
  return lines.finish();
}

}  // namespace dedup::dump
