// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/rehash.hpp"

#include <gmock/gmock.h>

#include "folder.hpp"
#include "offline/check.hpp"
#include "offline/fingerprint.hpp"
#include "repair/repair.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

// With a metadata device, and without.
class Rehash : public testing::TestWithParam<bool>, protected Folder {
 protected:
  static constexpr uint64_t kDecayed = 3;
  static constexpr uint64_t kUnreadable = 4;
  static constexpr uint64_t kPrivate = 5;
  static constexpr uint64_t kStale = 59;
  static constexpr uint64_t kStored = 59;

  static Image sample(Hash hash) {
    Contents contents{{600, 1}};
    for (uint64_t logical = 1; logical <= kStored; ++logical) contents[logical] = logical;
    Image made({.split = GetParam(), .hash = hash, .stride = 131}, contents);
    made.start_and_stop();
    return made;
  }

  static RehashReport rehash(Image& subject) { return rehash_volume(subject.volume(), {}, 77); }
  static dd_super super_of(Image& subject) { return subject.volume().header().super; }

  static uint64_t stored_for(Image& subject, uint64_t logical) {
    const uint64_t block = subject.block_of(logical);
    const dd_page_id id =
        fingerprints_id(block / DD_GROUP_BLOCKS, block % DD_GROUP_BLOCKS / DD_FINGERPRINT_SLOTS);
    return dd_fingerprint_get(Metadata(subject.volume()).read_table(id).bytes.data(),
                              block % DD_FINGERPRINT_SLOTS);
  }

  void make_trouble() {
    image.data.content[image.block_of(kDecayed)][9] ^= std::byte{1};
    image.data.unreadable.insert(image.block_of(kUnreadable));
    image.make_fingerprint_private(image.block_of(kPrivate));
    const uint64_t block = image.block_of(kStale);
    image.data.content[block] = content_of(999);
    image.edit_descriptor(block / DD_GROUP_BLOCKS, [&](dd_descriptor& descriptor) {
      descriptor.fingerprints_stale = 1ULL << block % DD_GROUP_BLOCKS / DD_FINGERPRINT_SLOTS;
    });
  }

  static void expect_trouble(const VerifyReport& report) {
    EXPECT_THAT(listed(report.ranges),
                testing::ElementsAre(range(kDecayed, 1, Trouble::kMismatch),
                                     range(kUnreadable, 1, Trouble::kUnreadable)));
    EXPECT_EQ(report.matching_blocks, kStored - 3);
    EXPECT_EQ(report.unchecked_blocks(), 1);
  }

  static void expect_auto(Image& subject) {
    const Volume volume = subject.volume();
    for (const dd_header* header : {&volume.header(), &volume.data_header()}) {
      EXPECT_EQ(hash_of(header->super), Hash::kAuto);
      EXPECT_EQ(header->super.incompat, 0);
    }
    EXPECT_EQ(check_metadata(volume).damage.text(), "");
  }

  // Whatever state it is in, it shows no false damage, and a rehash brings it to the same end.
  static void expect_finishable(Image& cut) {
    EXPECT_EQ(check_metadata(cut.volume()).damage.text(), "");
    expect_trouble(verify_volume(cut.volume()));
    const bool is_marked = is_being_rehashed(super_of(cut));
    EXPECT_EQ(check_volume(cut.volume()).damage.has(DamageKind::kRehash), is_marked);
    EXPECT_EQ(rehash(cut).resumed, is_marked);
    expect_auto(cut);
    expect_trouble(verify_volume(cut.volume()));
    EXPECT_EQ(check_volume(cut.volume()).bad_blocks, 2);
    EXPECT_EQ(stored_for(cut, kPrivate),
              dd_fingerprint_private(fingerprint_of(DD_HASH_XXHASH64, content_of(kPrivate))));
  }

  // The state after each write, as a kill leaves it.
  std::vector<Image> states_of_a_rehash() {
    std::vector<Image> states{image};
    std::vector<SparseDevice::Event> log;
    image.data.log = image.metadata.log = &log;
    rehash(image);
    image.data.log = image.metadata.log = nullptr;
    for (const SparseDevice::Event& event : log) {
      if (!event.block) continue;
      Image next = states.back();
      (event.device == &image.data ? next.data : next.metadata)
          .write(PhysicalBlock(*event.block), event.content);
      states.push_back(std::move(next));
    }
    return states;
  }

  Image halfway() {
    const std::vector<Image> states = states_of_a_rehash();
    return states.at(states.size() / 2);
  }

  void expect_refusal(const std::string& words) {
    const Image before = image;
    EXPECT_THAT([&] { rehash(image); }, ThrowsMessage<Error>(HasSubstr(words)));
    EXPECT_TRUE(image.same_bytes(before));
  }

  static void repair(Image& subject) {
    Scratch scratch;
    RepairOptions options;
    options.undo_path = scratch.fresh();
    repair_volume(subject.devices(), options);
  }

  std::string save(Image& subject) const {
    save_device(subject.data);
    if (GetParam()) save_device(subject.metadata);
    return GetParam() ? "data --metadata metadata" : "data";
  }

  Image image = sample(Hash::kSha256);
};

TEST_P(Rehash, GivesEveryBlockItsNewFingerprintAndTheVolumeANewHistory) {
  image.edit_header([](dd_header& header) {
    header.super.history = 9;
    header.super.notes.secret[0] = 1;
  });
  rehash(image);
  expect_auto(image);
  expect_contents(image);
  for (const auto& [logical, content] : image.contents) {
    EXPECT_EQ(stored_for(image, logical), fingerprint_of(DD_HASH_XXHASH64, content_of(content)));
  }
  const dd_super super = super_of(image);
  EXPECT_EQ(super.history, 0);
  EXPECT_THAT(super.notes.secret, testing::Each(0));
  EXPECT_EQ(super.notes.checked_blocks, kStored);

  const Image before = image;
  EXPECT_FALSE(rehash(image).changed);
  EXPECT_TRUE(image.same_bytes(before));
}

TEST_P(Rehash, ABadBlockShowsEvenOnceTheRecordIsForgotten) {
  make_trouble();
  rehash(image);
  image.data.unreadable.clear();
  image.data.content.erase(image.block_of(kUnreadable));
  const dd_header rehashed = image.volume().header();
  image.edit_header([&](dd_header& header) {
    header = rehashed;
    header.super.notes = {};
  });
  EXPECT_EQ(verify_volume(image.volume()).mismatched_blocks, 2);
}

TEST_P(Rehash, FinishesAfterAKillAtAnyWrite) {
  make_trouble();
  std::vector<Image> states = states_of_a_rehash();
  EXPECT_GT(states.size(), 20);
  for (size_t writes = 0; writes < states.size(); ++writes) {
    SCOPED_TRACE(writes);
    expect_finishable(states[writes]);
  }
}

TEST_P(Rehash, FinishesAfterAPowerCutAtAnyFlush) {
  make_trouble();
  for (unsigned seed = 0; seed < 4; ++seed) {
    SCOPED_TRACE(seed);
    Image copy = image;
    for_each_power_cut(
        copy, seed, [&] { rehash(copy); }, expect_finishable);
  }
}

TEST_P(Rehash, FindsWhatDecaysWhileItIsInterrupted) {
  Image cut = halfway();
  ASSERT_NE(stored_for(cut, 1), fingerprint_of(DD_HASH_SHA256, content_of(1)));
  ASSERT_EQ(stored_for(cut, kStored), fingerprint_of(DD_HASH_SHA256, content_of(kStored)));
  for (const uint64_t logical : {uint64_t{1}, kStored})
    cut.data.content.erase(cut.block_of(logical));
  rehash(cut);
  EXPECT_EQ(check_volume(cut.volume()).bad_blocks, 2);
}

TEST_P(Rehash, ARepairInBetweenLeavesItUnfinished) {
  Image cut = halfway();
  cut.flip_bit(cut.table(counts_id(0, 0)));
  if (GetParam()) wipe_superblocks(cut.metadata);
  repair(cut);
  EXPECT_TRUE(rehash(cut).resumed);
  EXPECT_EQ(verify_volume(cut.volume()).matching_blocks, kStored);
}

TEST_P(Rehash, TakesAVanishedDeviceForNoDamage) {
  const Volume volume = image.volume();
  image.data.unreadable = {0, DD_BACKUP_SUPER_BLOCK, image.block_of(kUnreadable)};
  EXPECT_THAT([&] { rehash_volume(volume, {}, 77); },
              ThrowsMessage<Error>(HasSubstr("unfinished")));
  image.data.unreadable.clear();
  rehash(image);
  EXPECT_EQ(verify_volume(image.volume()).matching_blocks, kStored);
}

TEST_P(Rehash, PlainXxhash64OnlyGainsTheBit) {
  image = sample(Hash::kXxhash64);
  image.data.unreadable.insert(image.block_of(kUnreadable));
  for (Image& cut : states_of_a_rehash()) {
    EXPECT_EQ(super_of(cut).incompat, 0);
    EXPECT_FALSE(rehash(cut).data.has_value());
    expect_auto(cut);
    EXPECT_EQ(check_volume(cut.volume()).damage.text(), "");
  }
}

TEST_P(Rehash, RefusesAVolumeThatNeedsARecountOrARepair) {
  image.crash();
  expect_refusal("start it");
  image = sample(Hash::kSha256);
  image.flip_bit(image.page_of(1));
  expect_refusal("dedupctl repair");
  image = sample(Hash::kSha256);
  image.edit_header([](dd_header& header) { header.super.ro_compat = 1; });
  expect_refusal("newer");
}

TEST_P(Rehash, TheCommandReportsWhatItDidAndFound) {
  image.data.content.erase(image.block_of(kDecayed));
  Image cut = halfway();
  const std::string devices = save(cut);
  EXPECT_EQ(json(1, "check " + devices)["damage"][0]["kind"], "rehash");
  EXPECT_EQ(dedupctl("info " + devices), 0);
  EXPECT_THAT(output, HasSubstr("rehash again"));
  const nlohmann::json report = json(1, "rehash " + devices);
  EXPECT_EQ(report["previous_hash"], "sha256");
  EXPECT_EQ(report["resumed"], true);
  EXPECT_EQ(report["checked_blocks"], kStored);
  EXPECT_EQ(report["ranges"][0]["start"], kDecayed * kBlockSize);
  EXPECT_EQ(json(0, "info " + devices)["hash"], "auto");
  EXPECT_EQ(dedupctl("rehash " + devices), 0);
  EXPECT_THAT(output, HasSubstr("nothing to do"));
}

INSTANTIATE_TEST_SUITE_P(Devices, Rehash, testing::Bool());

TEST(RehashOfAPair, NoEarlierCopyOfOneDeviceFitsTheOther) {
  Image before({.split = true, .hash = Hash::kSha256}, {{1, 1}});
  Image after = before;
  rehash_volume(after.volume(), {}, 77);
  EXPECT_THAT([&] { Volume(before.data, &after.metadata); },
              ThrowsMessage<Error>(HasSubstr("data device is older")));
  EXPECT_THAT([&] { Volume(after.data, &before.metadata); },
              ThrowsMessage<Error>(HasSubstr("metadata device is older")));

  Scratch scratch;
  RepairOptions options;
  options.undo_path = scratch.fresh();
  options.accepted.different_ages = true;
  repair_volume({after.data, before.metadata}, options);
  const Volume taken(after.data, &before.metadata);
  EXPECT_EQ(hash_of(taken.data_header().super), Hash::kSha256);
  EXPECT_EQ(verify_volume(taken).matching_blocks, 1);
}

TEST(RehashOfAMember, IsRefusedWithTheReason) {
  Image member(MemberPlan{});
  EXPECT_THAT([&] { rehash_volume(member.volume(), {}, 77); },
              ThrowsMessage<Error>(HasSubstr("one hash")));
}

}  // namespace
}  // namespace dedup
