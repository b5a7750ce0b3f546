// SPDX-License-Identifier: GPL-2.0-or-later
// The disk model, in its own time.
#include "disk/drive.hpp"

#include <gtest/gtest.h>

#include <deque>
#include <functional>
#include <random>

namespace disk {
namespace {

// The seconds that so many commands take, `depth` at a time, from a host that answers in 0.1 ms.
double run(unsigned count, unsigned depth, uint64_t bytes, bool write,
           const std::function<uint64_t(uint64_t)>& offset) {
  Drive drive;
  std::deque<Command> commands;
  std::list<const Command*> queue;
  for (unsigned served = 0; served < count; ++served) {
    while (queue.size() < depth && commands.size() < count) {
      commands.push_back({offset(commands.size()), bytes, write, drive.free_at() + 1e-4});
      queue.push_back(&commands.back());
    }
    drive.serve(queue);
  }
  return drive.free_at();
}

double random_reads(unsigned depth) {
  std::mt19937_64 random(1);
  return run(4096, depth, 512, false, [&](uint64_t) { return random() % (kCapacity - 512); });
}

double sequence(uint64_t start, unsigned depth, bool write) {
  return run(128, depth, 1 << 17, write, [=](uint64_t i) { return start + (i << 17); });
}

// Hitachi's Deskstar 7K500 specification, section 4.4.5. Its typical times are 105% of the
// mechanical ones.
TEST(Drive, MatchesTheDataSheet) {
  // The sheet counts an average seek to the start, where the head of a new Drive already is.
  EXPECT_NEAR((0.0082 + sequence(1 << 20, 1, false)) * 1.05, 0.29, 0.29 * 0.05);
  EXPECT_NEAR(sequence(kCapacity - (1 << 24), 1, false) * 1.05, 0.59, 0.59 * 0.05);
  EXPECT_NEAR(random_reads(1) * 1.05, 55.5, 55.5 * 0.05);
}

TEST(Drive, ReordersAQueue) {
  const double gain = random_reads(1) / random_reads(16);
  EXPECT_GT(gain, 1.5);
  EXPECT_LT(gain, 2.5);
}

TEST(Drive, AWriteThatIsNotQueuedInTimeLosesATurn) {
  EXPECT_NEAR(sequence(0, 4, true), sequence(0, 4, false), 0.02);
  EXPECT_NEAR(sequence(0, 1, true) - sequence(0, 4, true), 127 / 120.0, 0.02);
  EXPECT_NEAR(run(120, 1, 4096, true, [](uint64_t) { return 0; }), 1, 0.01);
}

TEST(Drive, AFarCommandIsNotStarved) {
  Drive drive;
  const Command far{kCapacity - 4096, 4096, false, 0};
  std::deque<Command> near{{0, 4096, false, 0}};
  std::list<const Command*> queue{&near.back(), &far};
  do {
    ASSERT_LT(drive.free_at(), 0.6);
    queue.push_back(&near.emplace_back(Command{near.size() * 4096, 4096, false, drive.free_at()}));
  } while (drive.serve(queue) != &far);
  EXPECT_GT(drive.free_at(), 0.5);
}

}  // namespace
}  // namespace disk
