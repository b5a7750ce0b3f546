// SPDX-License-Identifier: GPL-2.0-or-later
// The sectors' payloads together hold strings that each end with a NUL: the three paths, the
// endpoints, and an empty one. What follows is left to later versions.
#include "etcd/contact.hpp"

#include <fmt/format.h>

namespace dedup::cluster {
namespace {

constexpr dd_page_id kContactId{0, DD_KIND_CONTACT, 0};
constexpr size_t kContactBytes = size_t{DD_BLOCK_SECTORS} * DD_SECTOR_PAYLOAD;

uint64_t contact_block(const dd_super& member) {
  const dd_geometry geometry = dd_geometry_of(&member);
  return dd_table_block(&geometry, kContactId);
}

size_t place_of_byte(size_t index) {
  return index / DD_SECTOR_PAYLOAD * DD_SECTOR_SIZE + index % DD_SECTOR_PAYLOAD;
}

}  // namespace

Block contact_page(const dd_super& member, const Contact& contact) {
  std::string text =
      contact.ca_file + '\0' + contact.certificate_file + '\0' + contact.key_file + '\0';
  for (const std::string& endpoint : contact.endpoints) text += endpoint + '\0';
  if (text.size() >= kContactBytes) {
    throw UsageError(fmt::format("The endpoints and the paths must have under {} bytes together",
                                 kContactBytes));
  }
  Block page{};
  for (size_t i = 0; i < text.size(); ++i) page[place_of_byte(i)] = static_cast<std::byte>(text[i]);
  dd_page_seal(page.data(), dd_checksum_seed(member.uuid), contact_block(member), kContactId);
  return page;
}

void write_contact(BlockDevice& metadata, const dd_super& member, const Contact& contact) {
  metadata.write(PhysicalBlock(contact_block(member)), contact_page(member, contact));
  metadata.flush();
}

Contact read_contact(const BlockDevice& metadata, const dd_super& member) {
  Block page;
  metadata.read(PhysicalBlock(contact_block(member)), page);
  const bool is_sound = dd_page_bad_sectors(page.data(), dd_checksum_seed(member.uuid),
                                            contact_block(member), kContactId) == 0;
  std::vector<std::string> strings(1);
  for (size_t i = 0; is_sound && i < kContactBytes; ++i) {
    const auto letter = static_cast<char>(page[place_of_byte(i)]);
    if (letter != 0) {
      strings.back() += letter;
    } else if (strings.size() <= 3 || !strings.back().empty()) {
      strings.emplace_back();
    } else if (strings.size() > 4) {
      return {{strings.begin() + 3, strings.end() - 1}, strings[0], strings[1], strings[2]};
    } else {
      break;
    }
  }
  throw Error(metadata.name() +
              ": The record of how etcd is reached is damaged: stop the volume, and give --etcd "
              "to dedupctl cluster join, or on another host to takeover");
}

}  // namespace dedup::cluster
