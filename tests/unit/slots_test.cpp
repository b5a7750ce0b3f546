// SPDX-License-Identifier: GPL-2.0-or-later
// The slots of a shared device, and who may run a member.
#include "disk/slots.hpp"

#include <gmock/gmock.h>

#include <random>

#include "base/error.hpp"
#include "disk/formatter.hpp"
#include "disk/volume.hpp"
#include "sparse_device.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;

class SharedDevice : public testing::Test {
 protected:
  SharedDevice() {
    label.super.role = DD_ROLE_SHARED;
    label.super.incompat = DD_INCOMPAT_CLUSTER;
    write_label(device, label);
    Slots(device).clear();
  }

  Block& block_of(unsigned slot) { return device.content[DD_FIRST_SLOT_BLOCK + slot]; }
  Slot read(unsigned slot) { return Slots(device).read().at(slot); }
  // Leaves the checksum sound.
  void edit(unsigned slot, const std::function<void(dd_slot&)>& change) {
    change(*reinterpret_cast<dd_slot*>(block_of(slot).data()));
    dd_sector_seal(block_of(slot).data(), dd_checksum_seed(label.super.uuid),
                   uint64_t{DD_FIRST_SLOT_BLOCK + slot} * DD_BLOCK_SECTORS,
                   {slot, DD_KIND_SLOT, 0});
  }

  SparseDevice device{"shared", 2 * DD_GROUP_BLOCKS};
  dd_header label = plan_volume(device, &device, {});
  const Slot sample{DD_SLOT_LEAVING, false,  {3, ~0ULL},         77, 88,
                    {1, 2},          "name", {"host", "machine"}};
};

TEST_F(SharedDevice, ALabelWithNoSecretGetsOneInBothCopiesAndKeepsIt) {
  for (const unsigned copy : {0, 1}) {
    label.super.notes = {};
    write_header(device, label, copy);
  }
  std::vector<SparseDevice::Event> log;
  device.log = &log;
  const Secret secret = Slots(device).secret();
  EXPECT_NE(secret, Secret{});
  device.content.erase(0);
  EXPECT_EQ(Slots(device).secret(), secret);
  ASSERT_EQ(log.size(), 4);
  EXPECT_EQ(log[0].block, 0);
  EXPECT_EQ(log[2].block, DD_BACKUP_SUPER_BLOCK);
}

TEST_F(SharedDevice, TheLabelOfALaterClusterIsNeitherUsedNorWritten) {
  Slots earlier(device);
  ++label.super.uuid[0];
  write_label(device, label);
  EXPECT_THAT([&] { earlier.secret(); }, testing::ThrowsMessage<Error>(HasSubstr("another")));
}

TEST_F(SharedDevice, ASlotIsOneFlushedBlockThatReadsBackAsWritten) {
  std::vector<SparseDevice::Event> log;
  device.log = &log;
  Slots(device).write(DD_SLOTS - 1, sample);
  ASSERT_EQ(log.size(), 2);
  EXPECT_EQ(log[0].block, DD_FIRST_SLOT_BLOCK + DD_SLOTS - 1);
  EXPECT_EQ(log[1].block, std::nullopt);
  EXPECT_THAT(read(DD_SLOTS - 1), testing::FieldsAre(sample.state, false, sample.era, 77, 88,
                                                     sample.uuid, "name", sample.host));
  EXPECT_EQ(std::ranges::count_if(Slots(device).read(), &Slot::is_vacant), DD_SLOTS - 1);
}

TEST_F(SharedDevice, NoSlotLiesAmongTheData) {
  const dd_geometry geometry = dd_geometry_of(&label.super);
  for (const auto& [block, bytes] : device.content) {
    EXPECT_FALSE(dd_block_is_usable(&geometry, block, DD_USE_DATA)) << block;
  }
}

TEST_F(SharedDevice, ASlotThatIsZeroedChangedMovedOrAnotherClustersIsDamagedAndNeverVacant) {
  block_of(0) = {};
  block_of(1)[100] ^= std::byte{1};
  block_of(2) = block_of(9);
  dd_super other = label.super;
  ++other.uuid[0];
  Slots(device, other).write(3, {});
  edit(4, [](dd_slot& slot) { slot.state = DD_SLOT_FORGOTTEN + 1; });
  edit(5, [](dd_slot& slot) { slot.era = ~0ULL; });
  for (unsigned slot = 0; slot <= 6; ++slot) {
    EXPECT_EQ(read(slot).is_vacant(), slot == 6) << slot;
    EXPECT_STREQ(state_name(read(slot)), slot == 6 ? "vacant" : "damaged") << slot;
  }
}

TEST_F(SharedDevice, AFewUnreadableSlotsAreDamagedAndManyAreAnError) {
  for (unsigned slot = 0; slot < 8; ++slot) {
    device.unreadable.insert(DD_FIRST_SLOT_BLOCK + 16 * slot);
    EXPECT_TRUE(read(16 * slot).damaged);
    EXPECT_EQ(std::ranges::count_if(Slots(device).read(), &Slot::is_vacant), DD_SLOTS - 1 - slot);
  }
  device.unreadable.insert(DD_FIRST_SLOT_BLOCK + 1);
  EXPECT_THROW(read(0), Error);
}

TEST_F(SharedDevice, AnyBytesUnderASoundChecksumGiveBoundedText) {
  std::mt19937 random(1);
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    edit(number, [&](dd_slot& slot) {
      for (std::byte& byte : std::as_writable_bytes(std::span(&slot, 1))) {
        byte = static_cast<std::byte>(random() | 1);
      }
      slot.state = DD_SLOT_ACTIVE;
      slot.era = 1;
    });
  }
  for (const Slot& slot : Slots(device).read()) {
    for (const std::string& text : {slot.name, slot.host.name, slot.host.machine}) {
      EXPECT_EQ(text.size(), DD_NAME_SIZE - 1);
    }
  }
}

TEST_F(SharedDevice, IsKnownByItsLabelOrElseByItsSlots) {
  EXPECT_TRUE(is_shared_device(device));
  erase_volume(device);
  EXPECT_FALSE(is_shared_device(device));
  EXPECT_TRUE(has_slots(device));
  EXPECT_THAT([&] { Slots{device}; }, testing::ThrowsMessage<Error>(HasSubstr("cluster init")));
  SparseDevice plain("plain", DD_GROUP_BLOCKS);
  format_volume(plain, nullptr);
  EXPECT_FALSE(is_shared_device(plain) || has_slots(plain));
}

TEST_F(SharedDevice, AMemberRunsOnlyOnTheHostThatItsSlotNames) {
  dd_super member{};
  member.slot = 4;
  std::ranges::copy(sample.uuid, member.uuid);
  Slots slots(device);
  EXPECT_THAT(membership_fault(slots, member, sample.host), HasSubstr("no longer a member"));
  slots.write(4, sample);
  EXPECT_EQ(membership_fault(slots, member, sample.host), "");
  EXPECT_THAT(membership_fault(slots, member, {"other", "machine"}), HasSubstr("host host: see"));
  EXPECT_THAT(membership_fault(slots, member, {"host", "other"}), HasSubstr("another machine ID"));
  edit(4, [](dd_slot& slot) { slot.state = DD_SLOT_FORGOTTEN; });
  EXPECT_THAT(membership_fault(slots, member, sample.host), HasSubstr("no longer a member"));
  slots.write(4, sample);
  ++member.uuid[0];
  EXPECT_THAT(membership_fault(slots, member, sample.host), HasSubstr("no longer a member"));
  block_of(4) = {};
  EXPECT_THAT(membership_fault(slots, member, sample.host), HasSubstr("damaged"));
}

}  // namespace
}  // namespace dedup
