// SPDX-License-Identifier: GPL-2.0-or-later
// The page that says how etcd is reached.
#include "etcd/contact.hpp"

#include <gmock/gmock.h>

#include "disk/formatter.hpp"
#include "memory_device.hpp"

namespace dedup::cluster {
namespace {

class ContactPage : public testing::Test {
 protected:
  ContactPage() { write_contact(metadata, member, contact); }

  void change_byte(size_t at, bool seal) {
    constexpr dd_page_id kId{0, DD_KIND_CONTACT, 0};
    const dd_geometry geometry = dd_geometry_of(&member);
    const uint64_t block = dd_table_block(&geometry, kId);
    Block page = contact_page(member, contact);
    page.at(at) ^= std::byte{'x'};
    if (seal) dd_page_seal(page.data(), dd_checksum_seed(member.uuid), block, kId);
    metadata.write(PhysicalBlock(block), page);
  }

  void expect_intact() {
    const Contact read = read_contact(metadata, member);
    EXPECT_EQ(read.endpoints, contact.endpoints);
    EXPECT_EQ(std::tie(read.ca_file, read.certificate_file, read.key_file),
              std::tie(contact.ca_file, contact.certificate_file, contact.key_file));
  }

  sim::MemoryDevice metadata{"metadata", 2 * DD_GROUP_BLOCKS};
  const dd_super member = plan_volume(metadata, &metadata, {}).super;
  const Contact contact{{"https://one", "https://two"}, "/" + std::string(600, 'c'), "", "/key"};
};

TEST_F(ContactPage, IsReadAsWrittenWhateverALaterVersionAppends) {
  expect_intact();
  change_byte(2 * DD_SECTOR_SIZE, true);
  expect_intact();
}

TEST_F(ContactPage, IsRefusedIfAnySectorIsDamaged) {
  for (size_t sector = 0; sector < DD_BLOCK_SECTORS; ++sector) {
    change_byte(sector * DD_SECTOR_SIZE, false);
    EXPECT_THAT([&] { read_contact(metadata, member); },
                testing::ThrowsMessage<Error>(testing::HasSubstr("--etcd")));
  }
}

}  // namespace
}  // namespace dedup::cluster
