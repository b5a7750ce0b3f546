// SPDX-License-Identifier: GPL-2.0-or-later
// No plain fingerprint leaves the volumes, and those that release 0.1 left in etcd go.
#include <gmock/gmock.h>

#include <cstring>
#include <set>

#include "audit.hpp"
#include "cluster/listings.hpp"
#include "cluster/membership.hpp"
#include "disk/volume.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

// With a block in each chunk, they take two batches of an import.
constexpr uint64_t kOffered = 36;
constexpr Content kFirstOffered = 1000;

// How often the bytes have a plain fingerprint of the contents in use here, in either byte order.
size_t count_plain(const std::string& bytes) {
  static const std::set<uint64_t> kPlain = [] {
    std::set<uint64_t> all;
    for (uint64_t i = 0; i < 3 * kOffered; ++i) all.insert(fingerprint_of(kFirstOffered + i));
    return all;
  }();
  size_t found = 0;
  for (size_t at = 0; at + 7 <= bytes.size(); ++at) {
    uint64_t word = 0;
    std::memcpy(&word, bytes.data() + at, 7);
    found += kPlain.count(word) + kPlain.count(__builtin_bswap64(word) >> 8);
  }
  return found;
}

// The lender has offered its blocks, and the holder has linked to half of them.
struct Lending {
  explicit Lending(const EtcdServer& server) : simulation(server.url(), 8) {
    lender.volume.stride = cluster::kChunkBlocks;
    for (Node* node : {&lender, &holder}) {
      node->supply();
      node->write_run(0, kFirstOffered, node == &lender ? kOffered : kOffered / 2);
      node->optimize();
    }
  }

  std::map<std::string, std::string> records() {
    std::map<std::string, std::string> all;
    for (const std::string& prefix : {simulation.keys.heads(), simulation.keys.data()}) {
      simulation.etcd.scan(cluster::KeyRange::under(prefix),
                           [&](const cluster::Record& record) { all[record.key] = record.value; });
    }
    return all;
  }

  static bool is_listing(const std::string& key) { return key.find("/index/") != key.npos; }

  // The grants, pins and holds.
  std::map<std::string, std::string> claims() {
    std::map<std::string, std::string> all = records();
    std::erase_if(all, [&](const auto& entry) {
      return is_listing(entry.first) || entry.first.starts_with(simulation.keys.heads());
    });
    return all;
  }

  size_t plain_in_etcd() {
    size_t found = 0;
    for (const auto& [key, value] : records()) found += count_plain(key + value);
    return found;
  }

  void set_secret(const Secret& secret) {
    dd_header label = probe_header(simulation.device).header;
    std::ranges::copy(secret, label.super.notes.secret);
    for (const unsigned copy : {0, 1}) write_header(simulation.device, label, copy);
  }

  // Makes the member's listings what release 0.1 would have written, and its catalog of no use.
  void downgrade(const Node& node) {
    cluster::Transaction transaction;
    for (const auto& [key, value] : records()) {
      if (!key.starts_with(simulation.keys.index(node.member.slot))) continue;
      cluster::Listing listing = cluster::Listing::decode({key, value, 1, 1});
      listing.key_id.reset();
      for (auto& [place, fingerprint] : listing.fingerprints) {
        fingerprint =
            fingerprint_of(simulation.data[listing.chunk * cluster::kChunkBlocks + place]);
      }
      transaction.put(key, listing.encode());
    }
    simulation.etcd.commit(transaction);
    cluster::Catalog::erase(node.directory);
  }

  void downgrade_all() {
    downgrade(lender);
    downgrade(holder);
    set_secret({});
  }

  // How many of the lender's contents a new member finds.
  uint64_t found_by_newcomer() {
    Node& node = simulation.add_node(DD_REGION_BLOCKS);
    node.supply();
    node.write_run(0, kFirstOffered, kOffered);
    node.optimize();
    return node.volume.borrowed();
  }

  void expect_upgraded() {
    EXPECT_EQ(plain_in_etcd(), 0);
    EXPECT_EQ(found_by_newcomer(), kOffered);
    EXPECT_EQ(simulation.view().era().number, 1);
    EXPECT_EQ(find_danger(simulation), "");
    EXPECT_EQ(find_leak(simulation), "");
  }

  Simulation simulation;
  Node& lender = simulation.add_node(DD_REGION_BLOCKS);
  Node& holder = simulation.add_node(DD_REGION_BLOCKS);
};

class Secrecy : public testing::Test {
 protected:
  EtcdServer server;
  Lending stage{server};
};

TEST_F(Secrecy, NeitherEtcdNorAStateFolderHasAPlainFingerprintOrTheSecret) {
  const Secret secret = stage.simulation.slots.secret();
  const std::string part(secret.begin(), secret.begin() + 8);
  EXPECT_EQ(stage.holder.volume.borrowed(), kOffered / 2);
  stage.expect_upgraded();
  for (const auto& [key, value] : stage.records()) EXPECT_EQ(value.find(part), value.npos) << key;
  for (const auto& node : stage.simulation.nodes) {
    for (const auto& file : std::filesystem::recursive_directory_iterator(node->directory)) {
      const std::string bytes = file.is_regular_file() ? read_text(file.path()) : "";
      EXPECT_EQ(count_plain(bytes), 0) << file.path();
      EXPECT_EQ(bytes.find(part), bytes.npos) << file.path();
    }
  }
}

TEST_F(Secrecy, EachClusterIsMadeWithASecretOfItsOwn) {
  const auto secret_of = [](const Simulation& made) {
    return std::to_array(made.slots.label().notes.secret);
  };
  EXPECT_NE(secret_of(stage.simulation), secret_of(Simulation(server.url(), 2)));
}

TEST_F(Secrecy, OneIdleMemberKeysTheListingsOfThoseThatAreStopped) {
  stage.downgrade_all();
  ASSERT_EQ(stage.plain_in_etcd(), kOffered);
  const auto claims = stage.claims();
  EXPECT_FALSE(stage.simulation.add_node().optimize().frozen);
  std::map<std::string, std::string> after = stage.claims();
  std::erase_if(after, [&](const auto& entry) { return !claims.contains(entry.first); });
  EXPECT_EQ(after, claims);
  stage.expect_upgraded();
}

TEST_F(Secrecy, WhatAMemberListedBeforeItsOwnUpgradeIsKeyedThen) {
  stage.downgrade_all();
  stage.holder.optimize();
  stage.downgrade(stage.lender);
  stage.lender.optimize();
  stage.expect_upgraded();
}

TEST_F(Secrecy, WhatAMemberListedThatWasNeverUpgradedIsKeyedOnceItIsForgotten) {
  Node& late = stage.simulation.add_node();
  late.supply();
  late.write_run(0, kFirstOffered + kOffered, kOffered);
  late.optimize();
  stage.downgrade(late);
  ASSERT_EQ(stage.plain_in_etcd(), kOffered);
  cluster::forget(stage.holder.member, late.member.slot);
  stage.holder.optimize();
  EXPECT_EQ(stage.plain_in_etcd(), 0);
}

// It rewrites a listing on the condition that the chunk is unchanged.
TEST_F(Secrecy, AWithdrawalThatTheReleaseHadPreparedCannotUndoTheKeying) {
  stage.downgrade_all();
  const uint64_t chunk = stage.lender.volume.physical(kOffered - 1) / cluster::kChunkBlocks;
  cluster::Transaction late;
  late.expect(stage.simulation.etcd.get(cluster::numbered(stage.simulation.keys.chunks(), chunk)));
  stage.holder.optimize();
  EXPECT_FALSE(stage.simulation.etcd.commit(late));
}

TEST_F(Secrecy, PlainListingsThatARestoreBringsBackAreDropped) {
  stage.downgrade_all();
  server.save("plain");
  stage.holder.optimize();
  server.restore("plain");
  stage.holder.optimize();
  EXPECT_EQ(stage.plain_in_etcd(), 0);
  EXPECT_EQ(settle(stage.simulation), "");
}

TEST_F(Secrecy, ASnapshotHasNoneOnceEtcdIsCompactedAndDefragmented) {
  const auto plain_in_snapshot = [&] {
    const std::string path = stage.simulation.folder / "snapshot";
    server.control({"snapshot", "save", path});
    return count_plain(read_text(path));
  };
  stage.downgrade_all();
  stage.holder.optimize();
  EXPECT_GE(plain_in_snapshot(), kOffered);
  const uint64_t revision = stage.simulation.etcd.commit({}).value_or(0);
  server.control({"compact", "--physical", std::to_string(revision)});
  server.control({"defrag"});
  EXPECT_EQ(plain_in_snapshot(), 0);
}

TEST_F(Secrecy, UnderANewSecretAllIsOfferedAgain) {
  stage.set_secret(draw_secret());
  stage.holder.optimize();
  EXPECT_EQ(stage.holder.volume.borrowed(), kOffered / 2);
  EXPECT_EQ(stage.lender.optimize().exchanged.offered, kOffered);
  stage.expect_upgraded();
}

// The holder upgrades the cluster, and is struck at each moment in turn.
void strike_an_upgrade(bool (*suits)(const Event&),
                       const std::function<void(Lending&, const Event&)>& strike) {
  const EtcdServer server;
  for (size_t number = 0; !testing::Test::HasFailure(); ++number) {
    Lending stage(server);
    stage.downgrade_all();
    const Outcome outcome =
        run_with_fault(stage.simulation, stage.holder, [&] { stage.holder.run_round(); },
                       {number, suits, [&](const Event& event) { strike(stage, event); }});
    SCOPED_TRACE(testing::Message() << "moment " << number << ": " << outcome.struck);
    EXPECT_EQ(outcome.danger, "");
    if (outcome.struck.empty()) {
      EXPECT_GT(number, 4);
      break;
    }
    for (Node* node : {&stage.holder, &stage.lender}) node->optimize();
    EXPECT_EQ(stage.holder.volume.borrowed(), kOffered / 2);
    stage.expect_upgraded();
  }
}

TEST(Upgrade, CanBeKilledAtEveryStep) {
  strike_an_upgrade(follows_change, [](Lending&, const Event& event) { kill_daemon(event); });
}

// Before the label's two writes, this leaves the lender's listings under a secret that is lost.
TEST(Upgrade, CanBeOvertakenByAnotherAtEveryStep) {
  strike_an_upgrade(precedes_change, [](Lending& stage, const Event&) { stage.lender.optimize(); });
}

}  // namespace
}  // namespace dedup::sim
