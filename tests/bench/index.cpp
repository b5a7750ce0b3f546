// SPDX-License-Identifier: GPL-2.0-or-later
// Usage: dedup-index-scale FOLDER BLOCKS [INDEX_SPACE]
// Runs a pass natively, on a synthetic listing in which a random quarter of the blocks repeat
// earlier ones. Prints the blocks, the elapsed and the CPU milliseconds, the peak memory in KiB,
// the bytes on disk at the end and at their peak, and the number of parts.
#include <fmt/format.h>
#include <malloc.h>
#include <sys/resource.h>

#include <chrono>
#include <sstream>

#include "base/text.hpp"
#include "runner/pass.hpp"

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
class Synthetic {
 public:
  explicit Synthetic(uint64_t blocks) : is_shared_(blocks), used_(blocks) {}

  std::string answer(const std::string& message) {
    std::istringstream words(message);
    std::string verb;
    words >> verb;
    if (verb == "fingerprints") return list(words);
    if (verb == "share") return share(words);
    if (verb == "changed") return fmt::format("0 {0}\nnext {0}\n", is_shared_.size());
    if (verb == "stats") {
      return fmt::format(
          "logical_blocks {0}\ndata_blocks_total {0}\ndata_blocks_used {1}\nlow_space false\n",
          is_shared_.size(), used_);
    }
    if (verb == "get") {
      return "settle_seconds - - 0\nhot_reads - - 1\nsequential_percent - - 0\nprofile - - flash\n"
             "low_water_percent - - 10\n";
    }
    if (verb == "map") return fmt::format("next {}\n", is_shared_.size());
    if (verb == "secret" || verb == "member") return "none";
    if (verb == "heat") return "next 0";
    return verb == "cursor" ? "1 1" : "0";
  }

 private:
  std::string list(std::istream& words) const {
    uint64_t first = 0;
    uint64_t count = 0;
    words >> first >> count;
    std::string reply;
    for (uint64_t at = first; at < first + count; ++at) {
      const uint64_t original = original_of(at);
      reply +=
          fmt::format("{} {} 1 {:x}\n", at, is_shared_[at] ? original : at, scramble(original));
    }
    return reply + fmt::format("next {}\n", first + count);
  }

  std::string share(std::istream& words) {
    std::string reply;
    for (uint64_t logical = 0, physical = 0, count = 0; words >> logical >> physical >> count;) {
      for (; count != 0; --count, ++logical, ++physical) {
        const bool is_equal = original_of(logical) == physical;
        reply += is_equal ? 's' : 'd';
        if (!is_equal) continue;
        is_shared_[logical] = true;
        --used_;
      }
    }
    return reply;
  }

  std::vector<bool> is_shared_;
  uint64_t used_;
};

class DiskWatcher final : public Supervisor {
 public:
  explicit DiskWatcher(std::filesystem::path folder) : folder_(std::move(folder)) {}

  void step(Activity, uint64_t, uint64_t) override {
    if (++steps_ % 4 == 0) peak_ = std::max(peak_, index_bytes(folder_));
  }
  bool is_idle() override { return true; }
  void note(const std::string&) override {}
  uint64_t peak() const { return peak_; }

 private:
  std::filesystem::path folder_;
  uint64_t steps_ = 0;
  uint64_t peak_ = 0;
};

void run(const std::filesystem::path& root, uint64_t blocks, const Config& config) {
  const auto start = std::chrono::steady_clock::now();
  Synthetic synthetic(blocks);
  const Primitives volume("synthetic",
                          [&](const std::string& text) { return synthetic.answer(text); });
  const std::filesystem::path folder = root / fmt::format("state-{}", getpid());
  make_private_directory(folder);
  DiskWatcher watcher(folder);
  const PassReport report =
      run_pass(volume, folder, IndexMemory(config.memory), config, Mode::kAll, watcher);
  const std::chrono::duration<double, std::milli> time = std::chrono::steady_clock::now() - start;
  const uint64_t bytes = index_bytes(folder);
  std::filesystem::remove_all(folder);
  uint64_t duplicates = 0;
  for (uint64_t block = 0; block < blocks; ++block) duplicates += original_of(block) != block;
  if (report.shared_blocks != duplicates)
    throw Error(fmt::format("{} of {} were found", report.shared_blocks, duplicates));
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  const auto milliseconds = [](timeval spent) {
    return spent.tv_sec * 1000 + spent.tv_usec / 1000;
  };
  fmt::print("{} {:.0f} {} {} {} {} {}\n", blocks, time.count(),
             milliseconds(usage.ru_utime) + milliseconds(usage.ru_stime), usage.ru_maxrss, bytes,
             watcher.peak(), report.parts);
}

}  // namespace

int main(int argc, char** argv) try {
  // As dedupd does.
  mallopt(M_ARENA_MAX, 2);
  if (argc != 3 && argc != 4)
    throw UsageError("usage: dedup-index-scale FOLDER BLOCKS [INDEX_SPACE]");
  run(argv[1], std::stoull(argv[2]),
      {.index_space = argc == 4 ? parse_size(argv[3], "INDEX_SPACE") : kAutoSpace});
} catch (const std::exception& error) {
  fmt::print(stderr, "dedup-index-scale: {}\n", error.what());
  return 1;
}
