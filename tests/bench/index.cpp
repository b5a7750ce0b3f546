// SPDX-License-Identifier: GPL-2.0-or-later
// Usage: dedup-index-scale FOLDER BLOCKS
// Runs the pass's lookups and updates natively, on a synthetic listing in which a random quarter of
// the blocks repeat earlier ones. Prints the blocks, the elapsed and the CPU milliseconds, the
// peak memory in KiB and the bytes on disk.
#include <fmt/format.h>
#include <malloc.h>
#include <sys/resource.h>

#include <chrono>
#include <sstream>

#include "pass/config.hpp"
#include "pass/sharer.hpp"
#include "pass/state.hpp"

namespace {

using namespace dedup;
using namespace dedup::pass;

// One to one, so no fingerprints collide.
uint64_t scramble(uint64_t value) {
  for (int round = 0; round < 3; ++round) value = (value ^ value >> 31) * 0x9e3779b97f4a7c15;
  return value ^ value >> 31;
}

uint64_t original_of(uint64_t block) {
  while (block != 0 && scramble(block) % 4 == 0) block = scramble(~block) % block;
  return block;
}

// Each logical block starts at the physical block of its own number.
std::string answer(const std::string& message, uint64_t blocks) {
  std::istringstream words(message);
  std::string verb;
  std::string reply;
  words >> verb;
  if (verb == "uuid") return "0";
  if (verb == "stats") return fmt::format("logical_blocks {}", blocks);
  if (uint64_t first = 0, count = 0; verb == "fingerprints" && words >> first >> count) {
    for (uint64_t at = first; at < first + count; ++at) {
      reply += fmt::format("{0} {0} 1 {1:x}\n", at, scramble(original_of(at)));
    }
    return reply + fmt::format("next {}\n", first + count);
  }
  for (uint64_t logical = 0, physical = 0, count = 0; words >> logical >> physical >> count;) {
    for (uint64_t i = 0; i < count; ++i)
      reply += original_of(logical + i) == physical + i ? 's' : 'd';
  }
  return reply;
}

void run(const std::filesystem::path& folder, uint64_t blocks) {
  const auto start = std::chrono::steady_clock::now();
  const Primitives volume("synthetic",
                          [&](const std::string& text) { return answer(text, blocks); });
  make_private_directory(folder);
  Index::erase(folder);
  uint64_t shared = 0;
  {
    Index index(folder, IndexMemory(Config().memory), FingerprintKey(draw_secret()));
    for (uint64_t number = 0; number * kRegionBlocks < blocks; ++number) {
      Region region;
      shared += share_region(volume, index, number, region, {.thresholds = {}, .everything = true})
                    .shared;
    }
    index.set_checkpoint(1);
  }
  const std::chrono::duration<double, std::milli> time = std::chrono::steady_clock::now() - start;
  uint64_t duplicates = 0;
  for (uint64_t block = 0; block < blocks; ++block) duplicates += original_of(block) != block;
  if (shared != duplicates) throw Error(fmt::format("{} of {} were found", shared, duplicates));
  uint64_t bytes = 0;
  for (const auto& file : std::filesystem::recursive_directory_iterator(folder / "index"))
    if (file.is_regular_file()) bytes += file.file_size();
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  const auto milliseconds = [](timeval spent) {
    return spent.tv_sec * 1000 + spent.tv_usec / 1000;
  };
  fmt::print("{} {:.0f} {} {} {}\n", blocks, time.count(),
             milliseconds(usage.ru_utime) + milliseconds(usage.ru_stime), usage.ru_maxrss, bytes);
}

}  // namespace

int main(int argc, char** argv) try {
  // As dedupd does.
  mallopt(M_ARENA_MAX, 2);
  if (argc != 3) throw UsageError("usage: dedup-index-scale FOLDER BLOCKS");
  run(argv[1], std::stoull(argv[2]));
} catch (const std::exception& error) {
  fmt::print(stderr, "dedup-index-scale: {}\n", error.what());
  return 1;
}
