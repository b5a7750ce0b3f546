// SPDX-License-Identifier: GPL-2.0-or-later
// A round reads only the records that it may have to change, unless a step was interrupted.
#include <gtest/gtest.h>

#include "audit.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

// Each lies in a chunk of its own.
constexpr uint64_t kLent = 60;

class Tidiness : public testing::Test {
 protected:
  Tidiness() {
    owner.volume.stride = cluster::kChunkBlocks;
    for (Node* node : {&owner, &holder}) {
      node->supply();
      node->write_run(0, 1000, kLent);
      node->optimize();
    }
  }

  static uint64_t traffic_of_round(Node& node, pass::Mode mode) {
    const uint64_t before = node.etcd.traffic().bytes;
    node.run_round(mode);
    return node.etcd.traffic().bytes - before;
  }

  // As an interrupted hold leaves it: etcd has the holder, and the ledger does not.
  void drop_a_hold_unseen() {
    cluster::BlockSet block;
    block.add(PhysicalBlock(holder.volume.physical(0)));
    holder.write_run(0, 0, 1);
    ASSERT_EQ(holder.member.ledger.release(block).blocks(), 1);
  }

  EtcdServer server;
  Simulation simulation{server.url(), 6};
  Node& owner = simulation.add_node();
  Node& holder = simulation.add_node();
};

TEST_F(Tidiness, ARoundWithNothingToDoReadsNoChunk) {
  constexpr uint64_t kChunkBytes = 150;
  for (Node* node : {&owner, &holder}) {
    const uint64_t idle = traffic_of_round(*node, pass::Mode::kAsked);
    EXPECT_GT(traffic_of_round(*node, pass::Mode::kAll), idle + kLent * kChunkBytes);
  }
}

TEST_F(Tidiness, WhatIsNoLongerUsedIsFreedAtOnce) {
  for (Node* node : {&holder, &owner}) {
    node->write_run(0, 0, kLent / 2);
    node->run_round(pass::Mode::kAsked);
  }
  EXPECT_EQ(simulation.stored(), kLent / 2);
  EXPECT_EQ(find_leak(simulation), "");
}

TEST_F(Tidiness, TheRoundAfterAnInterruptedOneFinishesItsStep) {
  holder.write_run(0, 0, 1);
  run_with_fault(simulation, holder, [&] { holder.run_round(pass::Mode::kAsked); },
                 {0, follows_change, kill_daemon});
  ASSERT_NE(find_leak(simulation), "");
  holder.run_round(pass::Mode::kAsked);
  EXPECT_EQ(find_leak(simulation), "");
}

// The mark's removal may not have reached the disk.
TEST_F(Tidiness, SoDoesTheRoundAfterACrash) {
  drop_a_hold_unseen();
  holder.volume.crash();
  holder.run_round(pass::Mode::kAsked);
  EXPECT_EQ(find_leak(simulation), "");
}

TEST_F(Tidiness, WhatNoRoundKnowsOfIsFoundWithinOneRotation) {
  drop_a_hold_unseen();
  ASSERT_NE(find_leak(simulation), "");
  for (uint64_t i = 0; i < cluster::Collector::kRotation; ++i)
    holder.run_round(pass::Mode::kRoutine);
  EXPECT_EQ(find_leak(simulation), "");
}

TEST_F(Tidiness, AnOldReadingOfAChunkNeverOverwritesANewerOne) {
  const uint64_t offered = owner.volume.physical(0) / cluster::kChunkBlocks;
  // One that exists, and one in the middle of a run of missing ones.
  for (const uint64_t chunk : {offered, 5 * cluster::kGroupChunks}) {
    cluster::BlockSet around;
    for (const uint64_t number : {chunk - 1, chunk, chunk + 1})
      around.add(number, cluster::Mask(1));
    const std::vector<cluster::ChunkEdit> old = cluster::read_chunks(owner.member, around);
    cluster::BlockSet one;
    one.add(chunk, cluster::Mask(1));
    const auto enter = [](unsigned slot) {
      return [slot](std::vector<cluster::ChunkEdit>& edits, cluster::Transaction&) {
        for (cluster::ChunkEdit& edit : edits) edit.chunk.holders[slot].set(0);
      };
    };
    cluster::Turn(holder.member).edit_chunks(one, enter(7));
    cluster::Turn(owner.member).edit_chunks(around, enter(8), old);
    const cluster::Chunk now = cluster::read_chunks(owner.member, one).at(0).chunk;
    EXPECT_TRUE(now.holders.contains(7) && now.holders.contains(8)) << chunk;
  }
}

}  // namespace
}  // namespace dedup::sim
