// SPDX-License-Identifier: GPL-2.0-or-later
// Changes the buffers of direct writes and reads while they are in flight, for races.sh. What such
// a write stores is undefined, but it must stay as it is, and must not leak into other blocks.
#include <atomic>
#include <cstdio>
#include <thread>

#include "base/error.hpp"
#include "script.hpp"
#include "sys/device.hpp"

namespace crash {
namespace {

using dedup::Block;
using dedup::PhysicalBlock;

constexpr unsigned kRounds = 60;

Block block_of(Content content) {
  Block block;
  for (uint64_t i = 0; i < kBlockSectors; i++)
    fill_sector(&block[i * kSectorSize], content * kBlockSectors + i);
  return block;
}

// Keeps changing `buffer` between two contents for as long as `transfer` runs.
template <typename Transfer>
void scribble_during(Block& buffer, const std::array<Block, 2>& contents, Transfer transfer) {
  std::atomic<unsigned> changes = 0;
  const std::jthread scribbler([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      buffer = contents[changes++ % 2];
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
  });
  while (changes == 0) std::this_thread::yield();
  transfer();
}

void require(const dedup::BlockDevice& volume, PhysicalBlock at, const Block& expected) {
  Block found;
  volume.read(at, found);
  if (found != expected) throw dedup::Error("block " + std::to_string(at.value()) + " is wrong");
}

void run_round(dedup::BlockDevice& volume, unsigned round) {
  const std::array<Block, 2> contents = {block_of(2 * round + 1), block_of(2 * round + 2)};
  const PhysicalBlock scribbled(3 * round);
  Block buffer = contents[0], stored;
  // Every other write goes in place.
  if (round % 2 != 0) volume.write(scribbled, block_of(1000 + round));
  scribble_during(buffer, contents, [&] { volume.write(scribbled, buffer); });
  volume.read(scribbled, stored);
  // Had one content been hashed and the other stored, one of these would link to the wrong bytes.
  for (unsigned i = 0; i < 2; i++) volume.write(scribbled + 1 + i, contents[i]);
  scribble_during(buffer, contents, [&] { volume.read(scribbled + 1, buffer); });
  for (unsigned i = 0; i < 2; i++) require(volume, scribbled + 1 + i, contents[i]);
  require(volume, scribbled, stored);
}

}  // namespace
}  // namespace crash

int main(int argc, char** argv) try {
  if (argc != 2) throw dedup::UsageError("usage: crash-scribble VOLUME");
  dedup::FileDevice volume(argv[1], dedup::Access::kWrite);
  for (unsigned round = 0; round < crash::kRounds; round++) crash::run_round(volume, round);
} catch (const std::exception& error) {
  std::fprintf(stderr, "crash-scribble: %s\n", error.what());
  return 1;
}
