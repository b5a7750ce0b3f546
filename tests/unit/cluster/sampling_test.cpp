// SPDX-License-Identifier: GPL-2.0-or-later
// A cluster whose catalog has only samples of the fingerprints.
#include <gmock/gmock.h>

#include "audit.hpp"
#include "cluster/listings.hpp"
#include "cluster/membership.hpp"
#include "cluster/neighbours.hpp"
#include "disk/volume.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

using cluster::kChunkBlocks;

constexpr uint64_t kVolumeChunks = 16;
constexpr uint64_t kLong = 4 * kChunkBlocks;

class Sampling : public testing::Test {
 protected:
  Node& add_node() {
    Node& node = simulation.add_node(kVolumeChunks * kChunkBlocks);
    node.supply();
    return node;
  }

  static cluster::Exchanged show(Node& node, std::span<const Content> contents, uint64_t at = 0) {
    node.write_all(at, contents);
    return node.optimize().exchanged;
  }

  std::vector<cluster::Record> bundles() {
    return simulation.etcd.page(cluster::KeyRange::under(simulation.keys.data() + "index/"), 1000);
  }

  size_t fingerprints_in_etcd() {
    size_t count = 0;
    for (const cluster::Record& record : bundles()) {
      for (const auto& part : cluster::Bundle::decode(record).listings)
        count += part.second.fingerprints.size();
    }
    return count;
  }

  EtcdServer server;
  Simulation simulation{server.url(), 12, CatalogKind::kSampled};
  Node& a = add_node();
  Node& b = add_node();
  const std::vector<Content> image = simulation.contents(1000, kLong, 64);
};

TEST_F(Sampling, AnImageIsStoredOnceThoughEtcdHasOnlyItsKeyedSamples) {
  show(a, image);
  EXPECT_EQ(show(b, image, 7).linked, kLong);
  EXPECT_EQ(simulation.stored(), kLong);
  EXPECT_EQ(fingerprints_in_etcd(), kLong / 64);
  ASSERT_EQ(bundles().size(), 1);
  uint64_t keyed = fingerprint_of(image[0]);
  cluster::current_key(a.member).apply({&keyed, 1});
  const cluster::Listing first = cluster::Bundle::decode(bundles()[0]).listings.begin()->second;
  EXPECT_EQ(first.fingerprints.begin()->second, keyed);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sampling, OneSampleLeadsBothWaysThroughChunksThatHaveNone) {
  std::vector<Content> run = simulation.contents(1000, kLong, kLong);
  std::swap(run[0], run[kLong / 2]);
  show(a, run);
  ASSERT_EQ(fingerprints_in_etcd(), 1);
  const cluster::Exchanged exchanged = show(b, run);
  EXPECT_EQ(exchanged.linked, kLong);
  EXPECT_EQ(exchanged.searched, kLong);
}

TEST_F(Sampling, EachReadCountsAgainstTheRateBeforeTheNextChunkIsRead) {
  show(a, image);
  uint64_t blocks_read = 0;
  b.on_data_read = [&](PhysicalBlock, uint64_t blocks) {
    EXPECT_EQ(b.blocks_counted, blocks_read);
    blocks_read += blocks;
  };
  EXPECT_EQ(show(b, image).searched, kLong);
  EXPECT_EQ(b.blocks_counted, kLong);
}

TEST_F(Sampling, WhatHasNoSampleIsNeitherReadNorShared) {
  const std::vector<Content> run = simulation.contents(1000, 100, 0);
  show(a, run);
  EXPECT_EQ(show(b, run).searched, 0);
  EXPECT_EQ(simulation.stored(), 200);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sampling, WhatWasFoundOnceIsFoundAgainWithoutASample) {
  show(a, image);
  show(b, image);
  const cluster::Exchanged again = show(b, std::span(image).subspan(1, 10), 2 * kLong);
  EXPECT_EQ(again.searched, 0);
  EXPECT_EQ(simulation.stored(), kLong);
}

TEST_F(Sampling, ScatteredDuplicatesCostABoundedNumberOfReads) {
  const std::vector<Content> large = simulation.contents(1000, kVolumeChunks * kChunkBlocks, kLong);
  show(a, large);
  std::vector<Content> scattered;
  for (size_t i = 0; i < large.size(); i += kChunkBlocks / 2) scattered.push_back(large[i]);
  const cluster::Exchanged exchanged = show(b, scattered);
  EXPECT_EQ(exchanged.searched, cluster::kSpareChunks * kChunkBlocks);
  EXPECT_EQ(exchanged.linked, 2 * cluster::kSpareChunks);
}

TEST_F(Sampling, OnlyOffersAreFound) {
  show(a, image);
  const uint64_t withdrawn = a.volume.physical(1);
  a.write_run(1, 0, 1);
  a.collect();
  // A real device keeps what was freed.
  simulation.data[withdrawn] = image[1];
  cluster::Search search{.leads = {{withdrawn / kChunkBlocks, 1}}};
  const pass::FingerprintKey key = cluster::current_key(b.member);
  std::array sought{fingerprint_of(image[1]), fingerprint_of(image[2])};
  key.apply(sought);
  search.sought.insert(sought.begin(), sought.end());
  EXPECT_THAT(cluster::search_neighbours(b.member, key, search, [](uint64_t) {}).blocks,
              testing::ElementsAre(testing::Pair(sought[1], PhysicalBlock(withdrawn + 1))));
}

TEST_F(Sampling, ABlockThatIsFreedAfterItWasReadIsNotLinkedTo) {
  show(a, image);
  b.write_all(0, image);
  const Fault freed{0, precedes_transaction, [&](const Event&) {
                      a.write_run(0, 0, kLong / 2);
                      a.collect();
                      a.write_run(0, 900000, kLong / 2);
                    }};
  const Outcome outcome = run_with_fault(
      simulation, b, [&] { b.optimize(); }, freed);
  EXPECT_EQ(outcome.danger, "");
  EXPECT_EQ(b.volume.borrowed(), kLong / 2);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sampling, AChunkThatCannotBeReadCostsOnlyItsSavings) {
  show(a, image);
  b.on_data_read = [&](PhysicalBlock first, uint64_t) {
    if (first.value() == a.volume.physical(kChunkBlocks)) throw Error("Cannot read it");
  };
  EXPECT_EQ(show(b, image).linked, kLong - kChunkBlocks + kChunkBlocks / 64);
}

TEST_F(Sampling, OfTwoOffersAtOnceTheEarlierWins) {
  for (Node* node : {&a, &b}) node->write_all(0, image);
  const Fault overtaken{0, precedes_transaction, [&](const Event&) { b.optimize(); }};
  const Outcome outcome = run_with_fault(
      simulation, a, [&] { a.optimize(); }, overtaken);
  EXPECT_EQ(outcome.danger, "");
  EXPECT_EQ(settle(simulation), "");
  EXPECT_EQ(a.volume.borrowed(), kLong);
  EXPECT_EQ(simulation.stored(), kLong);
}

TEST_F(Sampling, ChunksThatAreOfferedBitByBitKeepAllTheirSamples) {
  constexpr uint64_t kOffers = cluster::kMostListings + 2;
  const std::vector<Content> samples =
      simulation.contents(1000, kOffers * cluster::kGroupChunks, 1);
  a.volume.stride = kChunkBlocks;
  for (uint64_t first = 0; first < samples.size(); first += cluster::kGroupChunks)
    show(a, std::span(samples).subspan(first, cluster::kGroupChunks), first);
  EXPECT_EQ(fingerprints_in_etcd(), samples.size());
  EXPECT_EQ(find_leak(simulation), "");
  a.write_run(0, 0, samples.size() / 2 + 5);
  EXPECT_EQ(settle(simulation, Work::kCollect), "");
  EXPECT_EQ(fingerprints_in_etcd(), samples.size() / 2 - 5);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sampling, ItOutlastsAWipeOfEtcd) {
  show(a, image);
  server.wipe();
  ASSERT_EQ(settle(simulation), "");
  a.optimize();
  EXPECT_EQ(fingerprints_in_etcd(), kLong / 64);
  EXPECT_EQ(show(b, image).linked, kLong);
}

TEST_F(Sampling, UnderANewSecretOtherSamplesReplaceTheOld) {
  show(a, image);
  dd_header label = probe_header(simulation.device).header;
  std::ranges::fill(label.super.notes.secret, 2);
  for (const unsigned copy : {0, 1}) write_header(simulation.device, label, copy);
  b.optimize();
  EXPECT_EQ(fingerprints_in_etcd(), 0);
  a.optimize();
  EXPECT_EQ(show(b, image).linked, kLong);
  EXPECT_EQ(settle_and_empty(simulation), "");
}

TEST_F(Sampling, AClusterChangesItsCatalogAndKeepsWhatItShares) {
  show(a, image);
  show(b, image);
  for (const CatalogKind kind : {CatalogKind::kExact, CatalogKind::kSampled}) {
    cluster::change_catalog(simulation.device, simulation.etcd, kind);
    EXPECT_TRUE(a.optimize().frozen);
    EXPECT_FALSE(b.optimize().frozen);
    a.optimize();
    EXPECT_EQ(find_leak(simulation), "");
    EXPECT_EQ(b.volume.borrowed(), kLong);
    EXPECT_EQ(fingerprints_in_etcd(), kind == CatalogKind::kExact ? kLong : kLong / 64);
  }
  EXPECT_EQ(show(add_node(), image).linked, kLong);
}

// Listing::decode is what read these keys before there were samples.
TEST_F(Sampling, AnOlderDaemonIsToldToUpgrade) {
  show(a, image);
  EXPECT_THAT([&] { cluster::Listing::decode(bundles().at(0)); },
              testing::ThrowsMessage<Error>(testing::HasSubstr("upgrade this host")));
}

TEST(Catalog, IsByDefaultSampledOnlyOnALargeDevice) {
  const auto planned = [](uint64_t blocks, std::optional<CatalogKind> kind) {
    return catalog_of(
        cluster::plan_cluster(MemoryDevice("shared", blocks), Hash::kAuto, kind).super);
  };
  EXPECT_EQ(planned(kMostExactBlocks, {}), CatalogKind::kExact);
  EXPECT_EQ(planned(kMostExactBlocks + kGroupBlocks, {}), CatalogKind::kSampled);
  EXPECT_EQ(planned(2 * kMostExactBlocks, CatalogKind::kExact), CatalogKind::kExact);
}

}  // namespace
}  // namespace dedup::sim
