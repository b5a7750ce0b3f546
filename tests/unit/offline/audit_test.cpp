// SPDX-License-Identifier: GPL-2.0-or-later
// The audit of a cluster passes a sound one, and finds each kind of fault.
#include "offline/audit.hpp"

#include <gmock/gmock.h>
#include <sys/wait.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "folder.hpp"
#include "image.hpp"
#include "offline/export.hpp"

namespace dedup {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::FieldsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

constexpr uint64_t at(uint64_t group, uint64_t slot) { return group * DD_GROUP_BLOCKS + slot; }

// The first two borrow from each other, and the third from both. Group 70 is on a second page.
class Audit : public testing::Test {
 protected:
  std::vector<Image>& build() {
    images.clear();
    for (const MemberPlan& plan : plans) images.emplace_back(plan);
    return images;
  }

  AuditReport audit(uint64_t memory = 1 << 20) {
    if (images.empty()) build();
    std::vector<BlockDevice*> devices;
    devices.reserve(images.size());
    for (Image& image : images) devices.push_back(&image.metadata);
    return audit_cluster(images.front().data, devices, {.memory = memory});
  }

  void expect_only(DamageKind kind, const std::string& words) {
    for (const uint64_t memory : {1, 1 << 20}) {
      EXPECT_THAT(audit(memory).damage.kept(), ElementsAre(FieldsAre(kind, HasSubstr(words))));
    }
  }

  std::vector<MemberPlan> plans{{0,
                                 {{1, DD_GRANT_OWN}},
                                 {{0, at(1, 5)}, {1, at(1, 6)}, {2, at(70, 9)}, {3, at(1, 7)}},
                                 {at(1, 5), at(1, 7), at(70, 9)}},
                                {1,
                                 {{70, DD_GRANT_DRAINING}, {2, DD_GRANT_OWN}},
                                 {{0, at(1, 5)}, {kFar, at(1, 5)}},
                                 {at(1, 5), at(70, 9)}},
                                {2, {}, {{8, at(1, 5)}, {9, at(70, 9)}}, {at(1, 5), at(70, 9)}}};
  std::vector<Image> images;
};

TEST_F(Audit, PassesASoundClusterAndCountsEachBlockOnceInAnyAmountOfMemory) {
  for (const uint64_t memory : {1, 30000, 1 << 20}) {
    const AuditReport report = audit(memory);
    EXPECT_EQ(report.damage.text(), "");
    EXPECT_TRUE(report.is_complete());
    EXPECT_EQ(report.members.size(), kMembers);
    EXPECT_THAT(report.figures, FieldsAre(4, 0, 0, 0));
  }
}

TEST_F(Audit, WritesNothing) {
  std::vector<SparseDevice::Event> log;
  for (Image& image : build()) image.data.log = image.metadata.log = &log;
  audit();
  EXPECT_TRUE(log.empty());
}

TEST_F(Audit, FindsTwoOwnersEvenOfAnEmptyGroup) {
  plans[2].grants[2] = DD_GRANT_DRAINING;
  expect_only(DamageKind::kOwners, "Group 2 is granted to member1 and to member2");
}

TEST_F(Audit, FindsAReferenceWithNoHold) {
  plans[2].ledger.erase(at(70, 9));
  expect_only(DamageKind::kUnheld, "member2 uses blocks of group 70 with no hold");
}

TEST_F(Audit, FindsAReferenceWithNoHoldAlsoInAGroupThatNobodyOwns) {
  plans[2].mapped[20] = at(9, 1);
  expect_only(DamageKind::kUnheld, "1 of them, from block " + std::to_string(at(9, 1)));
}

TEST_F(Audit, FindsAReferenceWithNoPin) {
  plans[2].mapped[20] = at(1, 6);
  plans[2].ledger.insert(at(1, 6));
  expect_only(DamageKind::kUnpinned, "that member0 owns and has not pinned");
}

TEST_F(Audit, FindsAHoldWithNoPinInAGroupThatItsOwnerLeavesEmpty) {
  plans[2].ledger.insert(at(2, 0));
  expect_only(DamageKind::kUnpinned, "member2 uses blocks of group 2 that member1 owns");
}

TEST_F(Audit, FindsADamagedMember) {
  build()[1].set_count(at(1, 5), 2);
  expect_only(DamageKind::kCounts, "member1: Blocks of group 1 have too low a count");
}

TEST_F(Audit, FindsADamagedSlotAndStillChecksItsMember) {
  build()[0].data.content.erase(DD_FIRST_SLOT_BLOCK + 2);
  expect_only(DamageKind::kSlot, "Slot 2 of shared");
  EXPECT_TRUE(audit().is_complete());
}

TEST_F(Audit, FindsADamagedLabelEvenWithNoMember) {
  build()[0].data.content.erase(0);
  EXPECT_TRUE(audit().damage.has(DamageKind::kSuperblock));
  EXPECT_TRUE(audit_cluster(images[0].data, {}).damage.has(DamageKind::kSuperblock));
}

TEST_F(Audit, AMemberWithNoSoundSuperblockIsDamagedAndUnchecked) {
  build()[2].flip_bit(0);
  images[2].flip_bit(DD_BACKUP_SUPER_BLOCK);
  expect_only(DamageKind::kSuperblock, "member2: Both superblocks");
  EXPECT_FALSE(audit().is_complete());
}

TEST_F(Audit, WhatAPassWouldTidyUpIsCountedButNoDamage) {
  plans[0].ledger.insert({at(1, 100), at(1, 101), at(1, 102), at(5, 0)});
  plans[1].ledger.insert({at(1, 100), at(5, 0)});
  plans[1].mapped[30] = at(5, 0);
  plans[2].ledger.insert(at(1, 7));
  const AuditReport report = audit();
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_EQ(report.figures.used, 8);
  EXPECT_EQ(report.figures.unowned_borrowed, 1);
  EXPECT_EQ(report.figures.unheld_pins, 2);
  EXPECT_EQ(report.figures.unused_holds, 3);
}

TEST_F(Audit, WhatAPowerCutLeavesIsNoDamageButIsMentioned) {
  build()[1].crash();
  const AuditReport report = audit();
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_THAT(report.notes, ElementsAre(HasSubstr("member1 was not stopped in good order")));
  EXPECT_THAT(report.figures, FieldsAre(4, 0, 0, 0));
}

TEST_F(Audit, AMissingMemberLeavesItIncomplete) {
  plans.erase(plans.begin() + 1);
  const AuditReport report = audit();
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_FALSE(report.is_complete());
  EXPECT_EQ(report.members.at(1).slot.name, "member1");
}

TEST_F(Audit, LeavesOutAFormerMemberWhoseGroupsHaveBeenGivenAway) {
  plans[2].grants[1] = DD_GRANT_OWN;
  Slots(build()[0].data).write(2, {});
  const AuditReport report = audit();
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_TRUE(report.is_complete());
  EXPECT_THAT(report.notes, ElementsAre(HasSubstr("member2 is no longer a member")));
}

TEST_F(Audit, NeitherAwaitsNorCountsAMemberThatIsBeingForgotten) {
  plans[2].grants[1] = DD_GRANT_OWN;
  Slots slots(build()[0].data);
  Slot slot = slots.read()[2];
  slot.state = DD_SLOT_FORGOTTEN;
  slots.write(2, slot);
  const AuditReport report = audit();
  EXPECT_EQ(report.damage.text(), "");
  EXPECT_TRUE(report.is_complete());
  EXPECT_THAT(report.notes, testing::Contains(HasSubstr("slot 2 is being forgotten")));
}

TEST_F(Audit, RefusesACopyOfAMemberAndAnotherClustersMember) {
  plans.push_back(plans[1]);
  EXPECT_THAT([&] { audit(); }, ThrowsMessage<Error>(HasSubstr("both hold the member in slot 1")));
  plans.back().cluster = 7;
  build();
  EXPECT_THAT([&] { audit(); }, ThrowsMessage<Error>(HasSubstr("no member of this cluster")));
}

// dedupctl, on the cluster saved as the files `shared`, `member0`, `member1` and `member2`.
class ClusterFiles : public Audit, protected Folder {
 protected:
  void save() {
    if (images.empty()) build();
    for (const Image& image : images) {
      save_device(image.metadata);
      save_device(image.data);
    }
    save_device(images[0].data);
  }

  const std::string check_all = "check shared --member member0 --member member1 --member member2";
};

TEST_F(ClusterFiles, CheckExitsWith0OnlyIfTheAuditIsCompleteAndFindsNothing) {
  save();
  const auto sound = json(0, check_all + " --member ./member2");
  EXPECT_EQ(sound["damaged"], false);
  EXPECT_EQ(sound["complete"], true);
  EXPECT_EQ(sound["data_blocks_used"], 4);
  for (const char* key : {"unowned_held_blocks", "unheld_pins", "unused_holds"}) {
    EXPECT_EQ(sound[key], 0) << key;
  }
  EXPECT_EQ(sound["members"][2]["cluster_blocks_borrowed"], 2);
  EXPECT_EQ(dedupctl(check_all), 0);
  EXPECT_THAT(output, AllOf(HasSubstr("member1"), HasSubstr("shared: No damage")));

  const auto partial = json(1, "check shared --member member0");
  EXPECT_EQ(partial["complete"], false);
  EXPECT_EQ(partial["members"][1]["damaged"], nullptr);
  EXPECT_EQ(dedupctl("check shared"), 1);
  EXPECT_THAT(output, HasSubstr("INCOMPLETE"));

  plans[2].grants[2] = DD_GRANT_OWN;
  build();
  save();
  EXPECT_EQ(json(1, check_all)["damage"][0]["kind"], "owners");
}

TEST_F(ClusterFiles, CheckNamesAWrongDevice) {
  save();
  EXPECT_THAT(json(1, "check member0 --member member1")["error"].get<std::string>(),
              HasSubstr("no cluster's shared device"));
  EXPECT_EQ(json(1, "check shared --member absent")["damaged"], nullptr);
  EXPECT_THAT(errors, HasSubstr("absent"));
  EXPECT_EQ(dedupctl("check shared --member member0 --metadata member1"), 2);
}

TEST_F(ClusterFiles, OneMemberIsCheckedAndRepairedWhileOthersUseTheSharedDevice) {
  build()[1].set_count(at(1, 5), 1);
  save();
  const FileDevice in_use(path("shared"), Access::kWrite);
  EXPECT_EQ(json(0, "check shared --metadata member0")["cluster_blocks_pinned"], 2);
  EXPECT_EQ(json(1, "check shared --metadata member1")["damaged"], true);
  EXPECT_EQ(dedupctl("repair shared --metadata member1"), 0) << errors;
  EXPECT_THAT(output, HasSubstr("dedupctl optimize"));
  EXPECT_EQ(json(0, "check shared --metadata member1")["groups"], 0);
}

TEST_F(ClusterFiles, InfoListsTheMembersAndTellsOwnSpaceFromBorrowed) {
  Slots(build()[0].data).write(9, {.state = DD_SLOT_LEFT, .name = "a\"\033", .host = {"far"}});
  save();
  const auto members = json(0, "info shared")["members"];
  ASSERT_EQ(members.size(), kMembers + 1);
  EXPECT_EQ(members[3]["name"], "a\"\033");
  EXPECT_EQ(members[3]["slot"], 9);
  EXPECT_EQ(dedupctl("info shared"), 0);
  EXPECT_THAT(output, testing::ContainsRegex(R"(9 +left +a"\\x1b +far)"));

  const auto member = json(0, "info shared --metadata member0");
  EXPECT_EQ(member["host"], Host::current().name);
  EXPECT_EQ(member["logical_blocks_mapped"], 4);
  EXPECT_EQ(member["data_blocks_used"], 3);
  EXPECT_EQ(member["data_blocks_total"], DD_GROUP_BLOCKS - 2048);
  EXPECT_EQ(member["cluster_blocks_borrowed"], 1);
  EXPECT_EQ(json(0, "info member2")["data_blocks_total"], 0);
  EXPECT_EQ(dedupctl("info shared --metadata member0"), 0);
  EXPECT_THAT(output, AllOf(HasSubstr("slot 0"), HasSubstr("active, on"), HasSubstr("borrows 4")));
}

TEST_F(ClusterFiles, FormatAndExportDoNotOverwriteTheSharedDevice) {
  save();
  const auto before = std::filesystem::last_write_time(path("shared"));
  for (const char* arguments : {"format shared", "format shared --metadata member0"}) {
    EXPECT_EQ(dedupctl(arguments), 1);
    EXPECT_THAT(errors, HasSubstr("a cluster's shared device")) << arguments;
  }
  EXPECT_EQ(dedupctl("format member1"), 1);
  EXPECT_THAT(errors, HasSubstr("a cluster's member"));
  Image plain({}, {});
  EXPECT_THAT([&] { ExportTarget(path("shared"), plain.volume(), true); },
              ThrowsMessage<Error>(HasSubstr("a cluster's shared device")));
  EXPECT_TRUE(before == std::filesystem::last_write_time(path("shared")));
}

}  // namespace
}  // namespace dedup
