// SPDX-License-Identifier: GPL-2.0-or-later
#include "scenarios.hpp"

#include <dm-dedup/layout.h>

#include <algorithm>
#include <numeric>

namespace crash {
namespace {

// Writers collide in the hot blocks. The dense ones span a few leaves, on both sides of the first
// GiB's end, where allocation changes to another group.
constexpr uint64_t kHotBlocks = 24;
constexpr uint64_t kDenseBlocks = 1100;
constexpr uint64_t kDenseStart = (uint64_t{1} << 18) - kDenseBlocks / 2;

class Author {
 public:
  static constexpr Content kOldContents = 280;

  explicit Author(Random& random, Content first = 1)
      : random_(random), first_(first), next_(first) {}

  Content fresh() { return next_++; }
  void add(Action action, uint64_t count = 0) { script_.operations.push_back({action, 0, count}); }
  void flush() { add(Action::kFlush); }
  void write(uint64_t block, Content content, Action action = Action::kWrite) {
    script_.operations.push_back({action, block * kBlockSectors, kBlockSectors, {content}});
  }
  void write_fresh(uint64_t block, uint64_t blocks) {
    std::vector<Content> contents(blocks);
    std::ranges::generate(contents, [this] { return fresh(); });
    script_.operations.push_back(
        {Action::kWrite, block * kBlockSectors, blocks * kBlockSectors, std::move(contents)});
  }
  // Repeats a run of the first contents that a volume's first script wrote, at times with a gap.
  void write_old_run() {
    std::vector<Content> contents(random_.between(1, 16));
    std::iota(contents.begin(), contents.end(), 1 + random_.below(kOldContents - contents.size()));
    if (random_.percent(50)) contents[random_.below(contents.size())] = fresh();
    script_.operations.push_back({Action::kWrite, pick_block(0) * kBlockSectors,
                                  contents.size() * kBlockSectors, std::move(contents)});
  }
  void background(Action action, uint64_t block, uint64_t blocks) {
    script_.operations.push_back({action, block * kBlockSectors, blocks * kBlockSectors});
  }
  void discard(uint64_t block, uint64_t blocks) {
    script_.operations.push_back({Action::kDiscard, block * kBlockSectors, blocks * kBlockSectors});
  }

  // A block that needs new map pages from `level` down.
  uint64_t far_block(unsigned level) {
    const uint64_t span = uint64_t{1} << (DD_MAP_SHIFT * (level + 2));
    return far_.emplace_back(random_.below(std::min<uint64_t>(span, DD_MAX_LOGICAL_BLOCKS - 512)));
  }

  void mix(unsigned operations, unsigned far_percent) {
    for (unsigned i = 0; i < operations; i++) add_random(far_percent);
  }
  void end_phase(unsigned threads) { script_.end_phase(threads); }
  Script finish(unsigned threads) {
    end_phase(threads);
    return std::move(script_);
  }

 private:
  uint64_t pick_block(unsigned far_percent) {
    if (!random_.percent(far_percent))
      return kDenseStart + random_.below(random_.percent(50) ? kHotBlocks : kDenseBlocks);
    if (!far_.empty() && random_.percent(30)) return random_.one_of(far_);
    return far_block(random_.below(DD_MAP_ROOT_LEVEL));
  }

  // Recent contents are the ones still in flight, unflushed, or just being freed.
  Content pick_content() {
    const uint64_t draw = random_.below(100), known = next_ - first_;
    if (draw < 8) return 0;
    if (draw < 55 || known == 0) return fresh();
    return next_ - 1 - random_.below(draw < 85 ? std::min<uint64_t>(known, 12) : known);
  }

  void add_random(unsigned far_percent) {
    const uint64_t draw = random_.below(100);
    if (draw < 9) return flush();
    if (draw < 11) return add(Action::kPause, random_.between(5, 40));
    Operation operation{Action::kWrite, pick_block(far_percent) * kBlockSectors, kBlockSectors};
    if (draw < 28) operation.action = draw < 21 ? Action::kDiscard : Action::kWriteFua;
    const uint64_t size = random_.below(200);
    if (size < 40) {
      operation.sector += random_.below(kBlockSectors);
      operation.count = random_.between(1, 20);
    } else if (size < 80) {
      operation.count *= random_.between(2, 12);
    } else if (size == 80) {
      operation.count *= random_.between(200, 300);
    }
    const uint64_t end = operation.sector % kBlockSectors + operation.count;
    for (uint64_t at = 0; operation.action != Action::kDiscard && at < end; at += kBlockSectors)
      operation.contents.push_back(pick_content());
    script_.operations.push_back(std::move(operation));
  }

  Random& random_;
  Content first_;
  Content next_;
  std::vector<uint64_t> far_;
  Script script_;
};

Script mixed(Random& random) {
  Author author(random);
  author.write_fresh(kDenseStart, 280);
  author.mix(250, 8);
  author.end_phase(4);
  // Long enough for idle groups to close.
  author.add(Action::kPause, 250);
  author.end_phase(1);
  author.mix(250, 8);
  return author.finish(4);
}

// More map pages than the smallest cache holds.
Script scattered(Random& random) {
  Author author(random);
  author.mix(450, 85);
  return author.finish(4);
}

Script overfull(Random& random) {
  Author author(random);
  author.mix(40, 0);
  for (uint64_t block = 0; block < DD_MIN_DEVICE_BLOCKS; block += 256) {
    author.write_fresh(kDenseStart + block, 256);
    if (block % 2048 == 0) author.flush();
  }
  author.end_phase(1);
  for (uint64_t i = 0; i < 32; i++) author.write_fresh(DD_MIN_DEVICE_BLOCKS + i * 8, 8);
  author.mix(250, 10);
  return author.finish(3);
}

// Runs of old data are copied while the originals are overwritten and discarded.
Script copies(Random& random) {
  constexpr uint64_t kOriginals = 5000;
  Author author(random);
  author.write_fresh(kOriginals, Author::kOldContents);
  author.flush();
  author.add(Action::kPause, 250);
  author.end_phase(1);
  for (unsigned i = 0; i < 100; i++) {
    author.write_old_run();
    const uint64_t original = kOriginals + random.below(Author::kOldContents);
    i % 3 == 0 ? author.discard(original, 2) : author.write_fresh(original, 1);
    author.mix(2, 4);
  }
  return author.finish(4);
}

// With no index, every duplicate is found through stored fingerprints.
std::vector<Scenario> selective_scenarios() {
  const std::string select = "policy select memory 4M lazy_delay_ms 40 commit_interval_ms 15 ";
  return {{.name = "select-hdd",
           .script = copies,
           .hash = DD_HASH_SHA256,
           .settings = select + "profile hdd threshold 4 icache_interval 16",
           .flush_delay_ms = 4,
           .exercises = {"category_1_requests", "category_2_requests", "category_3_requests"},
           .power_cuts = 1,
           .kernel_deaths = 1},
          {.name = "select-flash-samples",
           .script = copies,
           .split = true,
           .settings = select + "profile flash index_percent 0 discard_passdown on",
           .exercises = {"blocks_found_by_sample", "blocks_written_in_place"},
           .power_cuts = 1,
           .kernel_deaths = 1}};
}

// Blocks are shared and moved while both ends are overwritten and discarded.
Script background_work(Random& random) {
  Author author(random);
  author.write_fresh(kDenseStart, Author::kOldContents);
  author.end_phase(1);
  for (unsigned i = 0; i < 40; i++) {
    author.write_old_run();
    author.mix(4, 2);
    author.background(Action::kShare, kDenseStart,
                      i % 4 == 0 ? kDenseBlocks : Author::kOldContents);
    author.mix(2, 2);
    if (i % 2 == 0)
      author.background(Action::kMove, kDenseStart + random.below(2 * kHotBlocks),
                        random.between(1, 20));
  }
  return author.finish(4);
}

std::vector<Scenario> background_scenarios() {
  const std::vector<std::string> counters{"background_blocks_shared", "background_blocks_moved",
                                          "blocks_copied_on_write", "blocks_written_in_place"};
  return {{.name = "background",
           .script = background_work,
           .settings = "policy off commit_interval_ms 15 lazy_delay_ms 40 discard_passdown on",
           .flush_delay_ms = 4,
           .exercises = counters,
           .power_cuts = 1},
          {.name = "background-select-split",
           .script = background_work,
           .split = true,
           .settings = "policy select profile hdd threshold 8 commit_interval_ms 600000",
           .write_delay_ms = 2,
           .exercises = counters,
           .kernel_deaths = 1}};
}

// If a page and its parent went out in one step, only the parent could survive.
Script new_pages(Random& random) {
  Author author(random);
  for (unsigned i = 0; i < 2 * DD_MAP_ROOT_LEVEL; i++) {
    author.write(author.far_block(i % DD_MAP_ROOT_LEVEL), author.fresh());
    author.flush();
  }
  return author.finish(1);
}

// The commit of the link allocates nothing, yet needs the data that was written in place.
Script link_to_overwrite(Random& random) {
  Author author(random);
  author.write_fresh(0, 8);
  author.flush();
  for (uint64_t block = 0; block < 8; block++) {
    const Content content = author.fresh();
    author.write(block, content);
    author.write(100 + block, content, block % 2 == 0 ? Action::kWriteFua : Action::kWrite);
    if (block % 2 != 0) author.flush();
  }
  return author.finish(1);
}

// The map on disk still shares a block that the map in memory has left to one owner.
Script overwrite_after_unshare(Random& random) {
  Author author(random);
  for (uint64_t block = 0; block < 8; block++) {
    const Content content = author.fresh();
    author.write(block, content);
    author.write(100 + block, content);
  }
  author.flush();
  for (uint64_t block = 0; block < 8; block++) {
    author.discard(100 + block, 1);
    author.write(block, author.fresh());
    author.flush();
  }
  return author.finish(1);
}

// A flush or FUA covers a duplicate, and a write in place under an entry not yet committed.
Script writes_without_allocation(Random& random) {
  Author author(random);
  for (uint64_t block = 0; block < 12; block += 3) {
    const Content content = author.fresh();
    author.write(block, content);
    author.write(block + 1, content, Action::kWriteFua);
    author.write(block + 2, author.fresh());
    author.write(block + 2, author.fresh(), Action::kWriteFua);
    author.write(block + 2, author.fresh());
    author.flush();
  }
  return author.finish(1);
}

std::vector<Scenario> random_scenarios() {
  const std::vector<std::string> every_path = {"blocks_written_new", "blocks_written_in_place",
                                               "blocks_deduplicated", "blocks_zero"};
  const std::string restless = "memory 4M lazy_delay_ms 40 commit_interval_ms 15";
  return {
      {.name = "one-device",
       .script = mixed,
       .hash = DD_HASH_SHA256,
       .settings = restless + " discard_passdown on",
       .exercises = {"blocks_deduplicated", "blocks_written_in_place", "blocks_passed_down"},
       .power_cuts = 2,
       .kernel_deaths = 1},
      {.name = "two-devices",
       .script = mixed,
       .split = true,
       .settings = restless + " discard_passdown on",
       .flush_delay_ms = 4,
       .exercises = {"blocks_compared", "blocks_written_in_place", "blocks_passed_down"},
       .power_cuts = 2,
       .kernel_deaths = 1},
      {.name = "one-device-strong",
       .script = mixed,
       .settings = "persistence strong lazy_delay_ms 0 discard_passdown off",
       .exercises = every_path,
       .power_cuts = 1},
      {.name = "two-devices-strong",
       .script = mixed,
       .split = true,
       .hash = DD_HASH_SHA256,
       .settings = restless + " persistence strong",
       .exercises = every_path,
       .kernel_deaths = 1},
      {.name = "slow-writes",
       .script = mixed,
       .settings = "discard_passdown off",
       .write_delay_ms = 4,
       .flush_delay_ms = 4,
       .exercises = every_path,
       .power_cuts = 1,
       .kernel_deaths = 1},
      {.name = "scattered",
       .script = scattered,
       .split = true,
       .settings = restless,
       .exercises = {"metadata_blocks_read"},
       .power_cuts = 1},
      {.name = "full",
       .script = overfull,
       .shape = Shape::kSmallest,
       .settings = restless + " when_full error",
       .exercises = {"no_space_errors"},
       .power_cuts = 1,
       .kernel_deaths = 1},
  };
}

}  // namespace

uint64_t Scenario::data_blocks() const {
  if (shape == Shape::kSmallest) return DD_MIN_DEVICE_BLOCKS;
  return uint64_t{2} * DD_DIRECTORY_GROUPS * DD_GROUP_BLOCKS;
}

std::vector<Scenario> all_scenarios() {
  // Only the script may cause a commit.
  const std::string still = "commit_interval_ms 600000 lazy_delay_ms 600000";
  const std::vector<Scenario> directed = {
      {.name = "new-pages", .script = new_pages, .settings = still},
      {.name = "link-to-overwrite",
       .script = link_to_overwrite,
       .settings = still,
       .exercises = {"blocks_written_in_place", "blocks_deduplicated"}},
      {.name = "overwrite-after-unshare",
       .script = overwrite_after_unshare,
       .settings = still,
       .exercises = {"blocks_deduplicated"}},
      {.name = "writes-without-allocation",
       .script = writes_without_allocation,
       .settings = still,
       .exercises = {"blocks_written_in_place", "blocks_deduplicated"}},
  };
  std::vector<Scenario> scenarios = random_scenarios();
  std::ranges::move(selective_scenarios(), std::back_inserter(scenarios));
  std::ranges::move(background_scenarios(), std::back_inserter(scenarios));
  for (Scenario scenario : directed) {
    scenarios.push_back(scenario);
    scenario.name += "-split";
    scenario.split = true;
    scenarios.push_back(scenario);
  }
  // The ordinary random workload must be enough to expose each.
  for (const std::string mutant : {"no-first-flush", "early-free", "unopened-group"}) {
    scenarios.push_back({.name = "mutant-" + mutant,
                         .script = mixed,
                         .settings = still + " discard_passdown on",
                         .flush_delay_ms = 4,
                         .mutant = mutant});
  }
  return scenarios;
}

Script recovery_script(Random& random) {
  Author author(random, Content{1} << 24);
  for (unsigned i = 0; i < 12; i++) {
    author.add(Action::kProbeRecount);
    author.mix(10, 5);
    author.write_old_run();
  }
  return author.finish(3);
}

}  // namespace crash
