// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/listing.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/error.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "disk/slots.hpp"
#include "live/damage.hpp"
#include "live/range_space.hpp"
#include "pool/devices.hpp"
#include "sys/progress.hpp"

namespace dedup::pool {
namespace {

std::string_view disk_part(std::string_view name) { return name.substr(0, name.find('@')); }

// What a disk holds is known during a recount too.
void measure(const Pool& pool, Listed& disk) {
  const Area area = disk.record.area;
  uint64_t mapped = 0;
  const auto walk = [&](const ExtentVisitor& visit) {
    mapped = 0;
    pool.volume().for_each_extent(LogicalBlock(area.first), area.blocks, [&](const Extent& extent) {
      mapped += extent.blocks;
      visit(extent);
    });
  };
  try {
    if (const auto space = measure_range(walk)) disk.exclusive = space->exclusive;
    disk.mapped = mapped;
  } catch (const Error& error) {
    pool.note(fmt::format("{}/{}: Cannot measure it. {}", disk.pool, disk.name, error.what()));
  }
}

Json to_json(const Listed& disk, bool with_space) {
  const Record& record = disk.record;
  const auto text = [](const std::string& value) { return value.empty() ? Json() : Json(value); };
  const auto bytes = [](std::optional<uint64_t> blocks) {
    return blocks ? Json(*blocks * kBlockSize) : Json();
  };
  Json object{{"name", disk.pool + "/" + disk.name},
              {"pool", disk.pool},
              {"disk", std::string(disk_part(disk.name))},
              {"snapshot", text(record.is_snapshot() ? record.name : "")},
              {"device", text(disk.device)},
              {"size_bytes", record.area.blocks * kBlockSize},
              {"quota_bytes", record.quota != 0 ? bytes(record.quota) : Json()},
              {"domain", text(record.domain_name)},
              {"autostart", !record.is_snapshot() && !record.is_manual},
              {"created_at", record.created},
              {"uuid", text(record.is_snapshot() ? uuid_text(record.uuid) : "")},
              {"start", record.area.first * kBlockSize}};
  if (with_space) {
    object["mapped_bytes"] = bytes(disk.mapped);
    object["exclusive_bytes"] = bytes(disk.exclusive);
  }
  return object;
}

}  // namespace

std::vector<Listed> list_disks(Pool& pool, const std::string& only, bool with_space) {
  if (!only.empty()) pool.get(only);
  const Started started = started_devices(pool.volume().number());
  std::vector<Listed> disks;
  for (const auto& [id, record] : pool.table().records()) {
    std::string name = pool.table().name_of(record);
    if (!record.is_ready() || (!only.empty() && name != only && disk_part(name) != only)) continue;
    const auto device = started.find(id);
    disks.push_back({pool.name(), std::move(name), record,
                     device != started.end() ? "/dev/mapper/" + device->second : ""});
  }
  std::ranges::stable_sort(disks, {}, [](const Listed& disk) { return disk_part(disk.name); });
  if (!with_space) return disks;
  // Until a commit, the counts still include what was overwritten or discarded.
  if (!pool.volume().has_stopped_writing()) pool.commit();
  ProgressBar bar("Measuring", disks.size());
  for (Listed& disk : disks) {
    measure(pool, disk);
    bar.advance();
  }
  return disks;
}

std::string disks_text(const std::vector<Listed>& disks, bool with_space) {
  const auto figure = [](std::optional<uint64_t> blocks) {
    return blocks ? blocks_text(*blocks) : "?";
  };
  const auto or_dash = [](const std::string& text) { return text.empty() ? "-" : text; };
  Rows rows{{"NAME", "SIZE", "QUOTA", "DOMAIN", "CREATED", "DEVICE"}};
  if (with_space) rows[0].insert(rows[0].begin() + 2, {"HOLDS", "EXCLUSIVE"});
  for (const auto& [pool, name, record, device, mapped, exclusive] : disks) {
    Row row{fmt::format("{}/{}", pool, name),
            blocks_text(record.area.blocks),
            record.quota != 0 ? blocks_text(record.quota) : "-",
            or_dash(record.domain_name),
            time_text(record.created),
            or_dash(device)};
    if (with_space) row.insert(row.begin() + 2, {figure(mapped), figure(exclusive)});
    rows.push_back(std::move(row));
  }
  return disks.empty() ? "" : aligned(rows);
}

std::string disks_json(const std::vector<Listed>& disks, bool with_space) {
  Json array = Json::array();
  for (const Listed& disk : disks) array.push_back(to_json(disk, with_space));
  return json_document(array);
}

std::string disk_json(const Listed& disk) { return json_document(to_json(disk, false)); }

}  // namespace dedup::pool
