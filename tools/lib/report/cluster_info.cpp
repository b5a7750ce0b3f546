// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/cluster_info.hpp"

#include <nlohmann/json.hpp>

#include "base/error.hpp"
#include "base/table.hpp"
#include "disk/volume.hpp"

namespace dedup {
namespace {

bool read_directory_page(const BlockDevice& device, const dd_super& super, uint64_t index,
                         Block& page) {
  const dd_geometry geometry = dd_geometry_of(&super);
  const dd_page_id id{index, DD_KIND_DIRECTORY, 0};
  const uint64_t block = dd_table_block(&geometry, id);
  try {
    device.read(PhysicalBlock(block), page);
  } catch (const Error&) {
    return false;
  }
  return dd_page_bad_sectors(page.data(), dd_checksum_seed(super.uuid), block, id) == 0;
}

}  // namespace

std::optional<Holdings> read_holdings(const BlockDevice& metadata, const dd_super& member) {
  if (!is_clean(member)) return std::nullopt;
  const dd_geometry geometry = dd_geometry_of(&member);
  const uint64_t groups = __le64_to_cpu(member.directory_pages) * DD_DIRECTORY_GROUPS;
  Holdings holdings;
  Block page;
  for (uint64_t group = 0; group < groups; ++group) {
    if (group % DD_DIRECTORY_GROUPS == 0 &&
        !read_directory_page(metadata, member, group / DD_DIRECTORY_GROUPS, page)) {
      return std::nullopt;
    }
    const dd_descriptor& stored = *dd_descriptor_in(page.data(), group);
    if (dd_descriptor_fault(&geometry, group, &stored) != nullptr) return std::nullopt;
    if (__le32_to_cpu(stored.grant) == DD_GRANT_FOREIGN) {
      holdings.borrowed += __le16_to_cpu(stored.ledger);
    } else {
      holdings.capacity += dd_group_capacity(&geometry, group, DD_USE_DATA);
      holdings.used += __le32_to_cpu(stored.data_used);
      holdings.pinned += __le16_to_cpu(stored.ledger);
    }
  }
  return holdings;
}

Json slot_json(unsigned number, const Slot& slot) {
  const auto if_known = [&](const std::string& text) {
    return slot.damaged && slot.state == DD_SLOT_VACANT ? Json() : Json(text);
  };
  return {{"slot", number},
          {"name", slot.damaged ? Json() : Json(slot.name)},
          {"uuid", if_known(uuid_text(slot.uuid))},
          {"host", if_known(slot.host.name)},
          {"state", state_name(slot)}};
}

Json members_json(const std::vector<Slot>& slots) {
  Json list = Json::array();
  for (unsigned number = 0; number < slots.size(); ++number) {
    if (!slots[number].is_vacant()) list.push_back(slot_json(number, slots[number]));
  }
  return list;
}

std::string members_text(const std::vector<Slot>& slots) {
  Rows rows{{"SLOT", "STATE", "NAME", "HOST", "UUID"}};
  for (unsigned number = 0; number < slots.size(); ++number) {
    const Slot& slot = slots[number];
    if (slot.is_vacant()) continue;
    rows.push_back({std::to_string(number), state_name(slot), slot.name, slot.host.name,
                    slot.damaged ? "" : uuid_text(slot.uuid)});
  }
  return rows.size() > 1 ? aligned(rows) : "It has no members: see dedupctl cluster join\n";
}

}  // namespace dedup
