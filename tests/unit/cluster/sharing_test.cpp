// SPDX-License-Identifier: GPL-2.0-or-later
// What a cluster does, one behaviour at a time.
#include <gmock/gmock.h>

#include <fstream>

#include "audit.hpp"
#include "cluster/listings.hpp"
#include "cluster/membership.hpp"
#include "disk/volume.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

constexpr uint64_t kImage = 600;

class Sharing : public testing::Test {
 protected:
  explicit Sharing(EtcdServer::Options options = {}) : server(std::move(options)) {
    a.supply();
    b.supply();
  }

  void share_an_image() {
    for (Node* node : {&a, &b}) {
      node->write_run(0, 1000, kImage);
      node->optimize();
    }
    ASSERT_EQ(b.volume.borrowed(), kImage);
  }

  EtcdServer server;
  Simulation simulation{server.url(), 12};
  Node& a = simulation.add_node();
  Node& b = simulation.add_node();
};

TEST_F(Sharing, ThreeHostsWithOneImageKeepOneCopyAndInTheEndNone) {
  Node& c = simulation.add_node();
  c.supply();
  for (Node* node : {&a, &b, &c}) node->write_run(node->member.slot, 1000, kImage);
  for (Node* node : {&a, &b, &c}) node->optimize();
  EXPECT_EQ(simulation.stored(), kImage);

  a.discard_all();
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(a.volume.pinned(), kImage);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, OfTwoOffersAtOnceTheEarlierWins) {
  for (Node* node : {&a, &b}) node->write_run(0, 1000, kImage);
  const Fault overtaken{0, precedes_transaction, [&](const Event&) { b.optimize(); }};
  EXPECT_EQ(run_with_fault(
                simulation, a, [&] { a.optimize(); }, overtaken)
                .danger,
            "");
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(a.volume.borrowed(), kImage);
  EXPECT_EQ(simulation.stored(), kImage);
}

TEST_F(Sharing, EqualFingerprintsOfOtherContentsLinkNothingAndLeaveNoHold) {
  a.write_run(0, 1000, 50);
  b.write_run(0, 1000 + kTwin, 50);
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(simulation.stored(), 100);
  EXPECT_EQ(b.volume.borrowed(), 0);
}

TEST_F(Sharing, AChunkThatIsOfferedBitByBitKeepsAllItsFingerprints) {
  constexpr uint64_t kOffers = cluster::kMostListings + 2;
  for (uint64_t i = 0; i < kOffers; ++i) {
    a.write_run(i, 1000 + i, 1);
    a.optimize();
  }
  b.write_run(0, 1000, kOffers);
  EXPECT_EQ(b.optimize().exchanged.linked, kOffers);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, TheLargestWithdrawalStaysWithinEtcdsLimits) {
  constexpr uint64_t kChunks = 2 * cluster::kTransactionChunks;
  a.volume.stride = cluster::kChunkBlocks;
  // Each round adds a listing to every chunk of a group.
  for (uint64_t round = 0; round < cluster::kMostListings; ++round) {
    a.write_run(round * cluster::kGroupChunks, 1000 * (round + 1), cluster::kGroupChunks);
    a.optimize();
  }
  const auto chunks =
      simulation.etcd.page(cluster::KeyRange::under(simulation.keys.chunks()), 1000);
  const auto is_full = [](const cluster::Record& record) {
    return cluster::Chunk::decode(record).listings.size() == cluster::kMostListings;
  };
  ASSERT_GE(std::ranges::count_if(chunks, is_full), kChunks);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, AnImportCostsEtcdInProportionToTheListingsHoweverTheyAreSpread) {
  constexpr uint64_t kListings = 2048;
  const pass::FingerprintKey key = cluster::current_key(a.member);
  {
    cluster::Turn turn(a.member);
    for (uint64_t made = 0; made < kListings;) {
      turn.transact([&](cluster::Transaction& transaction) {
        // As if those between had been withdrawn.
        for (uint64_t gap = made % 512 == 0 ? 100000 : 0; gap != 0; --gap) turn.next_listing();
        for (const uint64_t end = made + 64; made < end; ++made) {
          transaction.put(
              cluster::numbered(simulation.keys.index(a.member.slot), turn.next_listing().number),
              cluster::Listing{made, {{0, made}}, key.id()}.encode());
        }
        return true;
      });
    }
  }
  const cluster::View view = simulation.view();
  cluster::Catalog catalog(b.directory, simulation.memory, b.member, view.era(), key);
  const cluster::Traffic before = b.etcd.traffic();
  catalog.import(view, [] {});
  const uint64_t walked = b.etcd.traffic().keys_walked - before.keys_walked;
  const uint64_t requests = b.etcd.traffic().requests - before.requests;
  RecordProperty("keys_walked", std::to_string(walked));
  RecordProperty("requests", std::to_string(requests));
  EXPECT_LT(walked, 4 * kListings);
  EXPECT_LT(requests, kListings / 16);
  pass::CandidateLists lists;
  for (uint64_t made = 0; made < kListings; ++made) lists[made];
  catalog.look_up(lists);
  for (const auto& [made, candidates] : lists) {
    ASSERT_EQ(candidates, pass::Candidates{PhysicalBlock(made * cluster::kChunkBlocks)});
  }
}

TEST_F(Sharing, AMemberIsByDefaultNoLargerThanTheSharedDeviceCanHold) {
  const MemoryDevice metadata("metadata", dd_min_metadata_blocks(simulation.data.size()));
  const dd_header planned = cluster::plan_member(simulation.slots, metadata, {});
  b.leave();
  a.volume.cluster_free = 1ULL << 40;
  a.supply();
  EXPECT_LE(planned.super.logical_blocks, a.volume.room());
  EXPECT_GT(planned.super.logical_blocks, a.volume.room() / 10 * 9);
}

TEST_F(Sharing, NoCommandTouchesTheStampsOfTheMembersAge) {
  std::vector<Block> stamps(DD_SLOTS);
  for (Block& stamp : stamps) dd_stamp_write(&a.super, 7, stamp.data());
  const PhysicalBlock first(DD_FIRST_STAMP_BLOCK);
  simulation.device.write(first, std::as_bytes(std::span(stamps)));
  share_an_image();
  Node& c = simulation.add_node();
  EXPECT_TRUE(c.leave().vacated);
  b.leave();
  b.rejoin();
  cluster::take_over(b.slots, b.super, b.etcd, {"other", "machine"}, b.name);
  cluster::forget(a.member, b.member.slot);
  simulation.damage_slot(a.member.slot);
  a.optimize();
  std::vector<Block> after(DD_SLOTS);
  simulation.device.read(first, std::as_writable_bytes(std::span(after)));
  EXPECT_TRUE(after == stamps);
}

TEST_F(Sharing, AMemberIsNotJudgedByTheStampOfItsSlotsLastOwner) {
  Block stamp;
  dd_stamp_write(&b.super, 7, stamp.data());
  ASSERT_TRUE(b.leave().vacated);
  const dd_super& next = simulation.add_node().super;
  ASSERT_EQ(dd_stamp_block(&next), dd_stamp_block(&b.super));
  EXPECT_NE(dd_age_fault(dd_stamp_read(&b.super, stamp.data()), &b.super), nullptr);
  EXPECT_EQ(dd_age_fault(dd_stamp_read(&next, stamp.data()), &next), nullptr);
}

TEST_F(Sharing, TheLargestGrantStaysWithinEtcdsLimits) {
  Simulation large(server.url(), 140);
  Node& greedy = large.add_node();
  greedy.volume.cluster_free = 130 * kGroupBlocks * kBlockSize;
  EXPECT_GE(greedy.supply().groups.granted, 130);
  EXPECT_EQ(find_leak(large), "");
}

TEST_F(Sharing, AFullDeviceIsReportedAndServesAgainOnceSpaceIsReturned) {
  const uint64_t usual = std::exchange(a.volume.cluster_free, 1ULL << 40);
  EXPECT_TRUE(a.supply().groups.exhausted);
  Node& c = simulation.add_node();
  EXPECT_TRUE(c.supply().groups.exhausted);
  EXPECT_FALSE(c.volume.write(0, 1));
  a.volume.cluster_free = usual;
  EXPECT_GT(a.supply().groups.returned, 0);
  EXPECT_FALSE(c.supply().groups.exhausted);
  EXPECT_TRUE(c.volume.write(0, 1));
  EXPECT_EQ(settle(simulation), "");
}

TEST_F(Sharing, AWipeFreezesTheClusterUntilAllHaveRegistered) {
  share_an_image();
  server.wipe();
  a.discard_all();
  EXPECT_THAT(a.optimize().frozen.value_or(""), HasSubstr(b.name));
  EXPECT_EQ(a.volume.pinned(), kImage);
  EXPECT_FALSE(b.optimize().frozen);
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(a.volume.pinned(), kImage);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, WhatWasOfferedBeforeAWipeCanBeFoundAfterIt) {
  share_an_image();
  server.wipe();
  ASSERT_EQ(settle(simulation), "");
  a.optimize();
  Node& c = simulation.add_node();
  c.supply();
  c.write_run(0, 1000, kImage);
  EXPECT_EQ(c.optimize().exchanged.linked, kImage);
}

// The second restore brings back a head with a later revision than the hold's, but not the hold.
TEST_F(Sharing, ARestoreOfAnotherBranchOfHistoryIsNoticed) {
  a.write_run(0, 1000, kImage);
  a.optimize();
  server.save("older");
  for (int i = 0; i < 10; ++i)
    cluster::Turn(b.member).transact([](cluster::Transaction&) { return true; });
  server.save("newer");
  server.restore("older");
  b.write_run(0, 1000, kImage);
  ASSERT_EQ(b.optimize().exchanged.linked, kImage);
  server.restore("newer");
  a.discard_all();
  a.optimize();
  EXPECT_EQ(find_danger(simulation), "");
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, ALeaverCopiesHomeWhatItBorrowsAndHandsOverWhatItLends) {
  share_an_image();
  b.write_run(kImage, 5000, 100);
  b.optimize();
  a.write_run(kImage, 5000, 100);
  ASSERT_EQ(a.optimize().exchanged.linked, 100);
  EXPECT_FALSE(a.leave().vacated);
  EXPECT_THAT(a.volume.ledger(), testing::IsEmpty());
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(b.volume.borrowed(), 0);
  EXPECT_EQ(simulation.stored(), 2 * (kImage + 100));

  a.rejoin();
  a.optimize();
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(simulation.stored(), kImage + 100);
}

TEST_F(Sharing, AnEmptyLeaverGivesItsSlotToTheNextWhoJoins) {
  share_an_image();
  a.discard_all();
  EXPECT_TRUE(a.leave().vacated);
  Node& c = simulation.add_node();
  EXPECT_EQ(c.member.slot, a.member.slot);
  EXPECT_THAT([&] { a.optimize(); }, ThrowsMessage<Error>(HasSubstr("no longer a member")));
  c.supply();
  c.write_run(0, 1000, kImage);
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(simulation.stored(), kImage);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, ForgettingALostOwnerThawsTheClusterAndKeepsWhatOthersHold) {
  share_an_image();
  const unsigned slot = a.member.slot;
  simulation.nodes.erase(simulation.nodes.begin());
  server.wipe();
  EXPECT_TRUE(b.optimize().frozen);
  cluster::forget(b.member, slot);
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(b.volume.used(), kImage);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, ForgettingALostHolderFreesWhatItHeld) {
  share_an_image();
  const unsigned slot = b.member.slot;
  simulation.nodes.pop_back();
  cluster::forget(a.member, slot);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, ADamagedChunkOrHeadFreesNothingAndTheAdviceMendsIt) {
  share_an_image();
  a.discard_all();
  const cluster::Keys& keys = simulation.keys;
  const std::string root = "/dm-dedup/" + uuid_text(simulation.slots.label()) + "/";
  for (const std::string& prefix : {keys.chunks(), keys.heads()}) {
    cluster::Transaction damage;
    for (const cluster::Record& record :
         simulation.etcd.page(cluster::KeyRange::under(prefix), 100)) {
      damage.put(record.key, record.value.substr(0, record.value.size() - 1));
    }
    simulation.etcd.commit(damage);
    EXPECT_THAT([&] { a.optimize(); }, ThrowsMessage<Error>(HasSubstr("del --prefix " + root)))
        << prefix;
    server.control({"del", "--prefix", root});
    EXPECT_EQ(settle(simulation), "");
    EXPECT_EQ(a.volume.pinned(), kImage);
  }
}

TEST_F(Sharing, AForgetThatIsInterruptedBarsTheMemberAndCanBeRunAgain) {
  share_an_image();
  const auto forget = [&] { cluster::forget(b.member, a.member.slot); };
  // Each attempt comes one change further.
  for (size_t number = 0; !simulation.view().slots[a.member.slot].is_vacant(); ++number) {
    ASSERT_LT(number, 20);
    run_with_fault(simulation, b, forget, {number, follows_change, kill_daemon});
    EXPECT_THAT([&] { a.supply(); }, ThrowsMessage<Error>(HasSubstr("no longer a member")));
    EXPECT_THROW(a.rejoin(), Error);
  }
  simulation.nodes.erase(simulation.nodes.begin());
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, AHeadThatARestoreBringsBackReservesNoSlot) {
  server.save("early");
  ASSERT_TRUE(a.leave().vacated);
  ASSERT_TRUE(simulation.add_node().leave().vacated);
  server.restore("early");
  b.supply();
  EXPECT_EQ(simulation.add_node().member.slot, a.member.slot);
}

TEST_F(Sharing, ADamagedSlotHidesNoRestoreHoweverItIsMended) {
  for (const bool by_takeover : {false, true}) {
    a.write_run(0, 1000, kImage);
    a.optimize();
    server.save("offered");
    a.discard_all();
    a.collect();
    ASSERT_EQ(a.volume.pinned(), 0);
    simulation.damage_slot(a.member.slot);
    server.restore("offered");
    if (by_takeover) cluster::take_over(a.slots, a.super, a.etcd, a.host, a.host.name);
    a.supply();
    b.write_run(0, 1000, kImage);
    b.optimize();
    EXPECT_EQ(b.volume.borrowed(), 0) << by_takeover;
    EXPECT_EQ(find_danger(simulation), "");
    EXPECT_EQ(settle_and_empty(simulation), "");
  }
}

// Its next confirm would write that slot back as a vacant one.
TEST_F(Sharing, ATurnEndsRatherThanTakeInItsOwnDamagedSlot) {
  cluster::Turn turn(a.member);
  simulation.damage_slot(a.member.slot);
  EXPECT_THROW(turn.look_again(), cluster::Frozen);
  EXPECT_FALSE(turn.view().slots[a.member.slot].damaged);
}

TEST_F(Sharing, AStateFolderThatFailsDoesNotStopCollection) {
  share_an_image();
  b.discard_all();
  std::filesystem::remove_all(b.directory);
  std::ofstream(b.directory) << "no folder";
  EXPECT_THROW(b.run_round(), Error);
  EXPECT_EQ(b.volume.borrowed(), 0);
}

TEST_F(Sharing, AnAdopterIsNotFooledByAWipeThatIsUndoneBeforeItConfirms) {
  share_an_image();
  a.leave();
  Node& c = simulation.add_node();
  bool wiped = false;
  const auto is_moment = [&](const Event& event) {
    if (wiped) return event.kind == Event::kRead && event.done;
    if (event.kind != Event::kTransaction || !event.done) return false;
    server.save("granted");
    server.wipe();
    wiped = true;
    return false;
  };
  const Outcome outcome =
      run_with_fault(simulation, c, [&] { c.supply(); },
                     {0, is_moment, [&](const Event&) { server.restore("granted"); }});
  EXPECT_NE(outcome.struck, "");
  EXPECT_EQ(outcome.danger, "");
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sharing, AFullLedgerStopsOffersHoldsAndAdoptionsButNotTheSupply) {
  share_an_image();
  Node& c = simulation.add_node();
  c.supply();
  c.volume.ledger_is_full = true;
  for (const Content first : {5000, 1000}) {
    c.write_run(0, first, kImage);
    EXPECT_THAT(c.optimize().ledger_full.value_or(""), HasSubstr("dedupctl resize"));
    EXPECT_EQ(find_leak(simulation), "");
  }
  a.leave();
  c.volume.cluster_free *= 2;
  c.supply();
  EXPECT_GE(c.volume.room(), c.volume.cluster_free / kBlockSize);
  EXPECT_EQ(settle(simulation, Work::kCollect), "");
  c.volume.ledger_is_full = false;
  EXPECT_EQ(c.optimize().exchanged.linked, kImage);
}

TEST_F(Sharing, DuringARecountAMemberGetsSpaceAndGivesUpNothing) {
  share_an_image();
  b.discard_all();
  b.volume.set_awaiting_recount(true);
  ASSERT_FALSE(b.volume.write(0, 1));
  EXPECT_THAT([&] { b.collect(); }, ThrowsMessage<pass::Interrupted>(HasSubstr("recount")));
  EXPECT_EQ(b.volume.borrowed(), kImage);
  {
    cluster::Turn turn(b.member);
    cluster::supply(turn, 1);
  }
  EXPECT_TRUE(b.volume.write(0, 1));
  b.volume.set_awaiting_recount(false);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

class SmallQuota : public Sharing {
 protected:
  SmallQuota() : Sharing({.flags = {"--quota-backend-bytes=1000000"}}) {}
};

TEST_F(SmallQuota, StopsSharingWithAdviceThatMendsIt) {
  share_an_image();
  cluster::Transaction ballast;
  ballast.put("/ballast", std::string(100000, 'x'));
  uint64_t revision = 0;
  EXPECT_THROW(
      for (int i = 0; i < 1000; ++i) revision = simulation.etcd.commit(ballast).value_or(0),
      cluster::EtcdError);
  b.discard_all();
  a.write_run(0, 5000, kImage);
  for (Node* node : {&a, &b}) {
    EXPECT_THAT([&] { node->optimize(); },
                ThrowsMessage<cluster::EtcdError>(HasSubstr("alarm disarm")));
  }
  EXPECT_EQ(find_danger(simulation), "");
  server.control({"compact", "--physical", std::to_string(revision)});
  server.control({"defrag"});
  server.control({"alarm", "disarm"});
  EXPECT_EQ(settle_and_empty(simulation), "");
}

// The checks can fail.
using Audit = Sharing;

TEST_F(Audit, FindsTheDamageThatARestoreDoesIfSlotsAreNotWritten) {
  server.save("early");
  a.loses_slot_writes = b.loses_slot_writes = true;
  share_an_image();
  server.restore("early");
  a.collect();
  EXPECT_THAT(find_danger(simulation), HasSubstr("has not pinned"));
  a.discard_all();
  EXPECT_THAT(find_danger(simulation), HasSubstr("has lost its block 0"));
}

TEST_F(Audit, FindsLeaksAndASecondOwner) {
  share_an_image();
  EXPECT_EQ(find_leak(simulation), "");
  cluster::Transaction litter;
  litter.put(cluster::numbered(simulation.keys.index(0), 99));
  simulation.etcd.commit(litter);
  EXPECT_THAT(find_leak(simulation), HasSubstr("left over"));
  b.discard_all();
  EXPECT_THAT(find_leak(simulation), HasSubstr("holds"));
  b.collect();
  a.discard_all();
  EXPECT_THAT(find_leak(simulation), HasSubstr("pins"));
  b.member.ledger.set_grant(a.volume.groups().begin()->first, DD_GRANT_OWN);
  EXPECT_THAT(find_danger(simulation), HasSubstr("two owners"));
}

}  // namespace
}  // namespace dedup::sim
