// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/report.hpp"

#include <fmt/format.h>

#include <bit>
#include <nlohmann/json.hpp>

#include "admin/locate.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "disk/catalog_kind.hpp"
#include "disk/formatter.hpp"
#include "disk/owner.hpp"
#include "disk/volume.hpp"
#include "live/assignment.hpp"
#include "pool/table.hpp"
#include "report/incident_report.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

void add_space(Json& object, const dd_space_figures& space) {
  object[dd_counters[DD_STAT_DATA_USED].key] = space.data_used;
  object[dd_counters[DD_STAT_DATA_TOTAL].key] = space.data_total;
  object[dd_counters[DD_STAT_METADATA_USED].key] = space.metadata_used;
  object[dd_counters[DD_STAT_METADATA_TOTAL].key] = space.metadata_total;
}

// Numbers and sizes become numbers; words stay text.
Json setting_to_json(const std::string& text) {
  __u64 number = 0;
  return dd_parse_size(text.c_str(), &number) ? Json(number) : Json(text);
}

Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

dd_layer stored_layer(const dd_header& header) {
  dd_layer layer{};
  dd_layer_from_stored(&header.settings, &layer);
  return layer;
}

std::vector<Assignment> stored_settings(const dd_header& header) {
  const dd_layer layer = stored_layer(header);
  std::vector<Assignment> settings;
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    if (dd_layer_has(&layer, setting)) settings.push_back({setting, layer.values[setting]});
  }
  return settings;
}

// Only a cleanly stopped volume's superblock has totals that mean anything.
std::optional<dd_space_figures> space_at_rest(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  if (dd_is_label(&super) || !is_clean(super)) return std::nullopt;
  dd_geometry geometry = dd_geometry_of(&super);
  if (const uint64_t limit = dd_limit_of(&super)) {
    geometry.data_blocks = std::min<uint64_t>(geometry.data_blocks, limit);
  }
  const dd_usage usage{__le64_to_cpu(super.data_used), __le64_to_cpu(super.tree_used),
                       __le64_to_cpu(super.tables_used), __le64_to_cpu(super.directory_pages)};
  const bool released = stored_layer(info.header).values[DD_SET_RESERVE] == DD_RESERVE_RELEASED;
  dd_space_figures space = dd_space_figures_of(&geometry, &usage, !released);
  if (!is_in_cluster(super)) return space;
  if (!info.holdings) return std::nullopt;
  const uint64_t reserve = released ? 0 : dd_operator_reserve(&geometry);
  space.data_used = info.holdings->used;
  space.data_total = std::max(info.holdings->capacity, info.holdings->used + reserve) - reserve;
  return space;
}

// The superblock counts the ledger too.
uint64_t mapped_at_rest(const VolumeInfo& info) {
  const Holdings holdings = info.holdings.value_or(Holdings{});
  const uint64_t references = __le64_to_cpu(info.header.super.logical_mapped);
  return references - std::min(references, holdings.pinned + holdings.borrowed);
}

PackSums packs_at_rest(const dd_super& super) {
  return {__le64_to_cpu(super.pack_blocks), __le64_to_cpu(super.packed_blocks)};
}

bool has_packs_feature(const dd_super& super) {
  return (__le64_to_cpu(super.incompat) & DD_INCOMPAT_PACKS) != 0;
}

// What the shared device says of a member, if it was given.
std::optional<Slot> own_slot(const VolumeInfo& info) {
  if (info.slots.empty()) return std::nullopt;
  const Slot& slot = info.slots.at(__le64_to_cpu(info.header.super.slot));
  return slot.damaged || slot.uuid == to_uuid(info.header.super.uuid) ? slot : Slot{};
}

void add_membership(Rows& rows, const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  rows.push_back({"Cluster", fmt::format("{}, slot {}", uuid_text(to_uuid(super.cluster)),
                                         __le64_to_cpu(super.slot))});
  if (const auto slot = own_slot(info)) {
    rows.push_back({"Membership", slot->damaged       ? "unknown: its slot is damaged"
                                  : slot->is_vacant() ? "ended: its space has been given away"
                                                      : fmt::format("{}, on {}", state_name(*slot),
                                                                    slot->host.name)});
  }
  if (info.holdings) add_sharing(rows, info.holdings->pinned, info.holdings->borrowed);
}

void add_membership(Json& object, const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  object["cluster"] = uuid_text(to_uuid(super.cluster));
  object["slot"] = __le64_to_cpu(super.slot);
  if (const auto slot = own_slot(info)) {
    object["state"] = state_name(*slot);
    object["host"] = slot->state != DD_SLOT_VACANT ? Json(slot->host.name) : Json();
  }
  if (!info.holdings) return;
  object[dd_counters[DD_STAT_PINNED].key] = info.holdings->pinned;
  object[dd_counters[DD_STAT_BORROWED].key] = info.holdings->borrowed;
}

void add_bad_superblocks(Rows& rows, const VolumeInfo& info) {
  if (info.bad_superblocks == 0) return;
  rows.push_back(
      {"Superblocks", fmt::format("{} damaged: run dedupctl check", info.bad_superblocks)});
}

// The label's other sizes are no member's.
std::string shared_device_text(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  Rows rows{{"Cluster", uuid_text(super)},
            {"Shared device", blocks_text(__le64_to_cpu(super.data_blocks)) + " when it was made"},
            {"Hash", hash_name(super)},
            {"Catalog", catalog_name(catalog_of(super))}};
  add_bad_superblocks(rows, info);
  return aligned(rows) + "\n" + members_text(info.slots);
}

std::string shared_device_json(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  return json_document({{"uuid", uuid_text(super)},
                        {"cluster", uuid_text(super)},
                        {"format_version", __le32_to_cpu(super.version)},
                        {"hash", hash_name(super)},
                        {"catalog", catalog_name(catalog_of(super))},
                        {"data_device_blocks", __le64_to_cpu(super.data_blocks)},
                        {"damaged_superblocks", info.bad_superblocks},
                        {"members", members_json(info.slots)}});
}

VolumeInfo read_superblocks(const Devices& devices) {
  const auto bad = [](const dd_header& header) -> unsigned {
    return std::popcount(header.bad_copies);
  };
  if (!devices.metadata) {
    const HeaderProbe probe = probe_header(*devices.data);
    const dd_super& super = probe.header.super;
    if (probe.fault == nullptr && super.role != DD_ROLE_BOTH) {
      const uint64_t blocks =
          __le64_to_cpu(dd_is_label(&super) ? super.data_blocks : super.metadata_blocks);
      return {.header = probe.header,
              .bad_superblocks = bad(probe.header),
              .size_fault = size_fault(*devices.data, blocks)};
    }
  }
  const Volume volume(devices, {.short_devices = true, .different_ages = true});
  return {
      .header = volume.header(),
      .bad_superblocks = bad(volume.header()) + (volume.is_split() ? bad(volume.data_header()) : 0),
      .size_fault = volume.size_fault(),
      .age_fault = volume.age_fault()};
}

// Each snapshot has a map of its own, and that of a separate device cannot borrow from the data.
std::string pool_text(const dd_geometry& geometry) {
  if (!dd_is_split(&geometry)) return "each snapshot takes 2 MiB for each GiB that it holds";
  const uint64_t copies = mappable_blocks(geometry) / fitting_logical_blocks(geometry);
  return fmt::format(
      "its metadata device can map {} in all its disks and snapshots, which is {} snapshots of "
      "each "
      "disk if the disks fill it with distinct data",
      blocks_text(mappable_blocks(geometry)), std::max<uint64_t>(copies, 1) - 1);
}

std::string state_text(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  if (!info.running_as.empty())
    return fmt::format("running as {0}: see dedupctl stats {0}", info.running_as);
  if (info.owner)
    return fmt::format("running on the host {}, or not stopped cleanly there", info.owner->name);
  if (is_being_rehashed(super)) return "a rehash was interrupted: run dedupctl rehash again";
  if (super.role == DD_ROLE_DATA) return "known only to the metadata device: add --metadata";
  return is_clean(super) ? "clean" : "running, or not stopped cleanly: the next start recounts";
}

}  // namespace

VolumeInfo read_info(const DevicePaths& given) {
  const DevicePaths paths = locate_volume(given).devices;
  const Devices devices(paths, Access::kPeek);
  VolumeInfo info = read_superblocks(devices);
  const dd_super& super = info.header.super;
  if (paths.data != given.data) info.devices = paths;
  const FileDevice& home = devices.metadata ? *devices.metadata : *devices.data;
  if (const auto number = block_device_at(home.name()); number && super.role != DD_ROLE_SHARED) {
    for (const std::string& name : volumes_running_on(*number)) info.running_as = name;
  }
  if (!dd_is_label(&super)) {
    info.owner = read_owner(home, super);
    info.incidents = read_stored_incidents(home, super);
  }
  if (!is_in_cluster(super)) return info;
  if (is_shared_device(*devices.data)) info.slots = Slots(*devices.data).read();
  if (super.role == DD_ROLE_METADATA) info.holdings = read_holdings(home, super);
  return info;
}

std::string info_text(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  if (super.role == DD_ROLE_SHARED) return shared_device_text(info);
  const dd_geometry geometry = dd_geometry_of(&super);
  Rows rows{
      {"Name", super.name[0] != 0 ? super.name : "(none)"},
      {"UUID", uuid_text(super)},
      {"Size", fmt::format("{}, in {}-byte sectors", blocks_text(geometry.logical_blocks),
                           __le16_to_cpu(super.sector_size))},
      {"Hash", hash_name(super)},
      {"Data device", blocks_text(geometry.data_blocks)},
      {"Metadata device", dd_is_split(&geometry) ? blocks_text(geometry.metadata_blocks) : "none"},
      {"State", state_text(info)}};
  if (pool::is_pool(super)) rows.push_back({"Pool", pool_text(geometry)});
  if (const uint64_t limit = dd_limit_of(&super)) {
    rows.push_back(
        {"Limit", fmt::format("{} of the data device, from a shrink that {}", blocks_text(limit),
                              limit < geometry.data_blocks ? "is unfinished" : "has ended")});
  }
  if (info.devices) rows.push_back({"Found on", devices_text(*info.devices)});
  if (const auto space = space_at_rest(info)) {
    add_space(rows, geometry.logical_blocks, mapped_at_rest(info), *space, packs_at_rest(super));
  }
  if (is_in_cluster(super)) add_membership(rows, info);
  for (const Assignment& setting : stored_settings(info.header)) {
    rows.push_back({"Setting", setting.key() + "=" + setting.value_text()});
  }
  if (has_packs_feature(super))
    rows.push_back({"Features", "packs: older modules refuse it until dedupctl optimize --unpack"});
  if (!is_writable(super))
    rows.push_back({"Features", "some are unknown: it starts only read-only"});
  for (const Incident& incident : info.incidents.value_or(std::vector<Incident>())) {
    rows.push_back({"Incident", incident_phrase(incident)});
  }
  if (!info.incidents && !dd_is_label(&super))
    rows.push_back({"Incidents", "unknown: their record cannot be read"});
  if (!info.size_fault.empty()) rows.push_back({"Too short", info.size_fault});
  if (!info.age_fault.empty()) rows.push_back({"Ages differ", info.age_fault});
  add_bad_superblocks(rows, info);
  return aligned(rows);
}

std::string info_json(const VolumeInfo& info) {
  const dd_super& super = info.header.super;
  if (super.role == DD_ROLE_SHARED) return shared_device_json(info);
  const dd_geometry geometry = dd_geometry_of(&super);
  Json object{{"name", std::string(super.name)},
              {"uuid", uuid_text(super)},
              {"format_version", __le32_to_cpu(super.version)},
              {"hash", hash_name(super)},
              {"sector_size", __le16_to_cpu(super.sector_size)},
              {"logical_blocks", geometry.logical_blocks},
              {"data_device_blocks", geometry.data_blocks},
              {"metadata_device_blocks", geometry.metadata_blocks},
              {"writable", is_writable(super)},
              {"pool", super.role != DD_ROLE_DATA ? Json(pool::is_pool(super)) : Json()},
              {dd_counters[DD_STAT_HAS_PACKS].key, has_packs_feature(super)},
              {"damaged_superblocks", info.bad_superblocks},
              {"clean", super.role != DD_ROLE_DATA ? Json(is_clean(super)) : Json()},
              {"running_as", text_or_null(info.running_as)},
              {"too_short", text_or_null(info.size_fault)},
              {"ages_differ", text_or_null(info.age_fault)},
              {"running_on", info.owner ? Json(info.owner->name) : Json()},
              {"incidents", info.incidents ? incidents_json(*info.incidents) : Json()},
              {"settings", Json::object()}};
  if (const uint64_t limit = dd_limit_of(&super)) object["data_device_limit_blocks"] = limit;
  if (pool::is_pool(super) && dd_is_split(&geometry))
    object["mappable_blocks"] = mappable_blocks(geometry);
  if (info.devices) {
    object["data_device"] = info.devices->data;
    object["metadata_device"] = info.devices->metadata ? Json(*info.devices->metadata) : Json();
  }
  for (const Assignment& setting : stored_settings(info.header)) {
    object["settings"][setting.key()] = setting_to_json(setting.value_text());
  }
  if (const auto space = space_at_rest(info)) {
    object[dd_counters[DD_STAT_LOGICAL_MAPPED].key] = mapped_at_rest(info);
    add_space(object, *space);
    object[dd_counters[DD_STAT_PACK_BLOCKS].key] = packs_at_rest(super).pack_blocks;
    object[dd_counters[DD_STAT_PACKED_BLOCKS].key] = packs_at_rest(super).packed_blocks;
  }
  if (is_in_cluster(super)) add_membership(object, info);
  return json_document(object);
}

std::string capacity_text(const dd_header& header) {
  const dd_geometry geometry = dd_geometry_of(&header.super);
  const bool is_pool = pool::is_pool(header.super);
  return fmt::format(
      "{}, with room for {} of distinct data{}\n",
      is_pool ? "a pool" : blocks_text(geometry.logical_blocks),
      blocks_text(space_at_rest({header, 0}).value_or(dd_space_figures{}).data_total),
      is_pool ? "; " + pool_text(geometry) : "");
}

std::string list_text(const std::vector<ListEntry>& volumes) {
  Rows rows{{"NAME", "MODE", "SIZE", "STORED IN", "DATA", "METADATA"}};
  for (const ListEntry& volume : volumes) {
    const Status& status = volume.status;
    rows.push_back({volume.name,
                    status.mode + (status.recounting ? ",recounting" : "") +
                        (volume.suspended ? ",suspended" : ""),
                    blocks_text(volume.blocks),
                    share_text(status.space.data_used, status.space.data_total),
                    volume.devices.data, volume.devices.metadata.value_or("-")});
  }
  return volumes.empty() ? "" : aligned(rows);
}

std::string list_json(const std::vector<ListEntry>& volumes) {
  Json array = Json::array();
  for (const ListEntry& volume : volumes) {
    const auto& metadata = volume.devices.metadata;
    Json object{{"name", volume.name},
                {"mode", volume.status.mode},
                {"suspended", volume.suspended},
                {"recount_pending", volume.status.recounting},
                {"data_device", volume.devices.data},
                {"metadata_device", metadata ? Json(*metadata) : Json()},
                {"logical_blocks", volume.blocks}};
    add_space(object, volume.status.space);
    array.push_back(std::move(object));
  }
  return json_document(array);
}

std::string settings_text(const std::vector<SettingState>& settings) {
  Rows rows{{"KEY", "VALUE", "SOURCE"}};
  for (const SettingState& setting : settings) {
    std::string choice = setting.in_force != setting.value ? " (" + setting.in_force + ")" : "";
    if (setting.key == dd_settings[DD_SET_THRESHOLD].key && setting.in_force == "auto") {
      choice = " (per stream)";
    }
    rows.push_back({setting.key, setting.value + choice, setting.source});
  }
  return aligned(rows);
}

std::string settings_json(const std::vector<SettingState>& settings) {
  Json object = Json::object();
  for (const SettingState& setting : settings) {
    object[setting.key] = {{"value", setting_to_json(setting.value)},
                           {"source", setting.source},
                           {"in_force", setting_to_json(setting.in_force)}};
  }
  return json_document(object);
}

std::string settings_help() {
  std::string text = "Settings, each with its default first:\n";
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    text += fmt::format("  {} = {}\n      {}\n", dd_settings[setting].key, describe_values(setting),
                        dd_settings[setting].meaning);
  }
  return text;
}

constexpr std::string_view kExtentRow = "{:>16} {:>16} {:>16} {:>10} {:>4}{}\n";

void ExtentPrinter::begin() {
  if (json_) return fmt::print(out_, "[");
  fmt::print(out_, kExtentRow, "START", "LENGTH", "PHYSICAL", "REFERENCES", "RANK", "");
}

// Nothing counts the references to one block of a pack, so only the pack's are shown.
void ExtentPrinter::print(const Extent& extent, unsigned rank) {
  if (printed_++ == 0) begin();
  const uint64_t start = extent.logical.byte_offset();
  const uint64_t length = extent.blocks * kBlockSize;
  const uint64_t address = extent.physical.value_or(PhysicalBlock()).value();
  const std::string physical = extent.physical ? std::to_string(dd_home_block(address) * kBlockSize)
                               : json_         ? "null"
                                               : "lost";
  const auto if_known = [&](uint64_t number) -> std::string {
    return number != 0 ? std::to_string(number) : json_ ? "null" : "?";
  };
  std::string references = if_known(extent.references);
  std::string pack;
  if (extent.is_packed()) {
    pack = fmt::format(
        fmt::runtime(
            json_ ? R"(, "pack": {{"offset": {}, "holds": {}, "length": {}, "references": {}}})"
                  : "  at {} in a pack of {} in {}, with {} references"),
        dd_pack_place(address) * kBlockSize, if_known(extent.places * kBlockSize),
        dd_pack_length(address) * kBlockSize, references);
    references = json_ ? "null" : "packed";
  }
  if (!json_) return fmt::print(out_, kExtentRow, start, length, physical, references, rank, pack);
  fmt::print(out_,
             "{}\n  "
             R"({{"start": {}, "length": {}, "physical": {}, "references": {}, "rank": {}{}}})",
             printed_ > 1 ? "," : "", start, length, physical, references, rank, pack);
}

void ExtentPrinter::finish() {
  if (printed_ == 0) begin();
  if (json_) fmt::print(out_, "{}]\n", printed_ != 0 ? "\n" : "");
}

}  // namespace dedup
