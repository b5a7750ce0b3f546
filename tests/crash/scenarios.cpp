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

constexpr uint64_t kManyGroupsBlocks = uint64_t{2} * DD_DIRECTORY_GROUPS * DD_GROUP_BLOCKS;
// A growing volume starts with as many groups as the smallest metadata device has stripes.
constexpr uint64_t kGroupsBeforeGrowth = (DD_MIN_DEVICE_BLOCKS - DD_HEAD_BLOCKS) / DD_STRIPE_BLOCKS;
constexpr uint64_t kLogicalBeforeGrowth = kDenseStart + 2 * DD_MIN_DEVICE_BLOCKS;

dd_geometry sizes_for(uint64_t logical_blocks, uint64_t data_blocks, bool split = true) {
  return {logical_blocks, data_blocks, split ? dd_min_metadata_blocks(data_blocks) : 0};
}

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

  void clone(uint64_t from, uint64_t to, uint64_t blocks) {
    script_.operations.push_back(
        {Action::kClone, to * kBlockSectors, blocks * kBlockSectors, {}, from * kBlockSectors});
  }
  // Mostly among the blocks that writers collide in, and at times into new map pages.
  void clone_some() {
    const uint64_t from = pick_block(0), to = pick_block(15);
    const uint64_t blocks = random_.between(1, random_.percent(10) ? 300 : 12);
    if (from != to) clone(from, to, std::min(blocks, std::max(from, to) - std::min(from, to)));
  }
  // Only a later phase may use the new logical space.
  void grow(const dd_geometry& sizes) { resize(Action::kGrow, sizes); }
  void resize(Action action, const dd_geometry& sizes) {
    script_.operations.push_back({.action = action, .sizes = sizes});
  }
  void stay_below(uint64_t logical_blocks) { limit_ = logical_blocks; }

  // A block that needs new map pages from `level` down.
  uint64_t far_block(unsigned level) {
    const uint64_t span = uint64_t{1} << (DD_MAP_SHIFT * (level + 2));
    return far_.emplace_back(random_.below(std::min<uint64_t>(span, limit_ - 512)));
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
  uint64_t limit_ = DD_MAX_LOGICAL_BLOCKS;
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

void fill_smallest(Author& author) {
  author.mix(40, 0);
  for (uint64_t block = 0; block < DD_MIN_DEVICE_BLOCKS; block += 256) {
    author.write_fresh(kDenseStart + block, 256);
    if (block % 2048 == 0) author.flush();
  }
  author.end_phase(1);
}

Script overfull(Random& random) {
  Author author(random);
  fill_smallest(author);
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
  const std::string restless = "memory 4M lazy_delay_ms 40 commit_interval_ms 15 ";
  return {{.name = "select-hdd",
           .script = copies,
           .settings = restless + "profile hdd threshold 4 icache_interval 16",
           .flush_delay_ms = 4,
           .exercises = {"category_1_requests", "category_2_requests", "category_3_requests"},
           .power_cuts = 1,
           .kernel_deaths = 1},
          {.name = "select-flash-samples",
           .script = copies,
           .split = true,
           .hash = Hash::kXxhash64,
           .settings = restless + "profile flash index_percent 0 discard_passdown on",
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
           .settings = "profile hdd threshold 8 commit_interval_ms 600000",
           .write_delay_ms = 2,
           .exercises = counters,
           .kernel_deaths = 1}};
}

// Both ends of the clones are overwritten and discarded. Half of the hot blocks are protected, so
// that they are copied.
Script clones(Random& random) {
  Author author(random);
  author.background(Action::kProtect, kDenseStart, kHotBlocks / 2);
  author.write_fresh(kDenseStart, Author::kOldContents);
  author.end_phase(1);
  for (unsigned i = 0; i < 70; i++) {
    author.clone_some();
    author.mix(4, 2);
  }
  return author.finish(4);
}

// Each step is taken under load, and what it adds is used at once.
Script growth(Random& random) {
  Author author(random);
  author.stay_below(kLogicalBeforeGrowth);
  author.write_fresh(kDenseStart, Author::kOldContents);
  const uint64_t first_blocks = kGroupsBeforeGrowth * DD_GROUP_BLOCKS;
  for (const dd_geometry& sizes :
       {sizes_for(uint64_t{1} << 30, first_blocks), sizes_for(uint64_t{1} << 30, kManyGroupsBlocks),
        sizes_for(DD_MAX_LOGICAL_BLOCKS, kManyGroupsBlocks)}) {
    author.mix(50, 40);
    author.clone_some();
    author.grow(sizes);
    author.mix(20, 40);
    author.end_phase(4);
    author.stay_below(sizes.logical_blocks);
    author.write(sizes.logical_blocks - 1, author.fresh(), Action::kWriteFua);
  }
  author.mix(60, 40);
  return author.finish(4);
}

// The only group is full, and gets longer.
Script growth_when_full(Random& random) {
  Author author(random);
  author.stay_below(kLogicalBeforeGrowth);
  fill_smallest(author);
  author.mix(20, 10);
  author.grow(sizes_for(DD_MAX_LOGICAL_BLOCKS, 2 * DD_MIN_DEVICE_BLOCKS));
  author.mix(20, 10);
  author.end_phase(3);
  author.stay_below(DD_MAX_LOGICAL_BLOCKS);
  for (uint64_t i = 0; i < 4; i++) author.write_fresh(i * 256, 256);
  author.mix(60, 20);
  return author.finish(3);
}

std::vector<Scenario> changing_scenarios() {
  const std::string restless = "commit_interval_ms 15 lazy_delay_ms 40 discard_passdown on";
  const std::vector<std::string> counters{"blocks_cloned", "blocks_copied_on_write",
                                          "blocks_written_in_place"};
  return {{.name = "clone",
           .script = clones,
           .settings = restless,
           .flush_delay_ms = 4,
           .exercises = counters,
           .power_cuts = 1},
          {.name = "clone-split",
           .script = clones,
           .split = true,
           .settings = "policy off commit_interval_ms 600000",
           .write_delay_ms = 2,
           .exercises = counters,
           .kernel_deaths = 1},
          {.name = "grow-split",
           .script = growth,
           .shape = Shape::kGrowsToManyGroups,
           .split = true,
           .settings = restless,
           .power_cuts = 2,
           .kernel_deaths = 1},
          {.name = "grow-full",
           .script = growth_when_full,
           .shape = Shape::kGrowsFromSmallest,
           .settings = restless + " when_full error",
           .exercises = {"no_space_errors"},
           .power_cuts = 1}};
}

// Packs are made, shared, cloned, made again, unpacked and freed, beside writes to their blocks.
Script packing(Random& random) {
  Author author(random);
  author.write_fresh(kDenseStart, Author::kOldContents);
  author.end_phase(1);
  for (unsigned i = 0; i < 24; i++) {
    const uint64_t block = kDenseStart + random.below(random.percent(50) ? kHotBlocks : 200);
    author.background(i % 6 == 5 ? Action::kUnpack : Action::kPack, block, random.between(8, 100));
    author.write_old_run();
    author.mix(5, 2);
    if (i % 3 == 0) author.background(Action::kShare, kDenseStart, kDenseBlocks);
    if (i % 4 == 1) author.clone_some();
    if (i % 8 == 7) author.discard(block, 64);
  }
  return author.finish(4);
}

// Nothing else makes the commit flush the data, and the feature bit comes and goes.
Script packs_alone(Random& random) {
  Author author(random);
  author.write_fresh(0, 40);
  author.flush();
  for (const Action action : {Action::kPack, Action::kPack, Action::kUnpack, Action::kPack}) {
    author.background(action, 0, 40);
    author.flush();
  }
  return author.finish(1);
}

// Packs take the reserve, and then the blocks that they have freed.
Script packing_when_full(Random& random) {
  Author author(random);
  fill_smallest(author);
  for (uint64_t i = 0; i < 4; i++) {
    author.background(Action::kPack, kDenseStart + i * 256, 256);
    author.mix(15, 0);
    author.write_fresh(kDenseStart + DD_MIN_DEVICE_BLOCKS + i * 64, 64);
  }
  return author.finish(2);
}

std::vector<Scenario> packing_scenarios() {
  const std::string restless = "compression on commit_interval_ms 15 lazy_delay_ms 40";
  const std::string still = "compression on commit_interval_ms 600000 lazy_delay_ms 600000";
  const std::vector<std::string> counters{"background_blocks_packed", "background_blocks_moved",
                                          "packs_decompressed"};
  return {{.name = "pack",
           .script = packing,
           .settings = restless + " profile flash check_reads on discard_passdown on",
           .flush_delay_ms = 4,
           .exercises = counters,
           .power_cuts = 1,
           .kernel_deaths = 1},
          {.name = "pack-alone-split",
           .script = packs_alone,
           .split = true,
           .settings = still,
           .exercises = counters,
           .power_cuts = 1},
          {.name = "pack-full",
           .script = packing_when_full,
           .shape = Shape::kSmallest,
           .settings = restless + " when_full error",
           .exercises = {"background_blocks_packed", "no_space_errors"}},
          {.name = "mutant-unflushed-pack",
           .script = packs_alone,
           .split = true,
           .settings = still,
           .mutant = "unflushed-pack"}};
}

dd_geometry shrunken(uint64_t logical_blocks, uint64_t data_blocks) {
  return {logical_blocks, data_blocks, dd_min_metadata_blocks(kManyGroupsBlocks)};
}

// Shared blocks, packs and map pages move under load. The first limit parts a group that is in use
// and drops a directory page, and the second drops descriptors. Then it all comes back.
Script shrinking(Random& random) {
  constexpr uint64_t kLogical = (uint64_t{1} << 30) + 100;
  constexpr uint64_t kWithinGroup = (DD_DIRECTORY_GROUPS - 1) * DD_GROUP_BLOCKS + 250;
  Author author(random);
  const uint64_t beyond = kLogical + 1 + random.below(DD_MAX_LOGICAL_BLOCKS / 2);
  author.stay_below(kLogical);
  author.write_fresh(kDenseStart, Author::kOldContents);
  author.write(beyond, author.fresh());
  author.write(kLogical, author.fresh());
  author.clone(kDenseStart, 5000, Author::kOldContents);
  author.background(Action::kPack, kDenseStart + 10, 70);
  author.clone(kDenseStart, 9000, 100);
  author.mix(30, 40);
  author.end_phase(1);
  author.resize(Action::kEvacuate, shrunken(0, kWithinGroup));
  for (unsigned i = 0; i < 8; i++) {
    author.clone_some();
    author.write_old_run();
    author.mix(6, 20);
  }
  author.discard(beyond, 1);
  author.discard(kLogical, 1);
  author.end_phase(4);
  for (const uint64_t blocks : {kWithinGroup, uint64_t{DD_MIN_DEVICE_BLOCKS}}) {
    author.resize(Action::kShrink, shrunken(kLogical, blocks));
    author.mix(50, 20);
    author.end_phase(3);
  }
  author.resize(Action::kEvacuate, shrunken(0, 0));
  author.grow(shrunken(DD_MAX_LOGICAL_BLOCKS, kManyGroupsBlocks));
  author.end_phase(1);
  author.mix(40, 40);
  return author.finish(3);
}

// Pages of every level move, some with entries that no commit has taken up.
Script moved_pages(Random& random) {
  Author author(random);
  for (unsigned i = 0; i < 2 * DD_MAP_ROOT_LEVEL; i++) {
    author.write(author.far_block(i % DD_MAP_ROOT_LEVEL), author.fresh());
    if (i == DD_MAP_ROOT_LEVEL) author.flush();
  }
  author.resize(Action::kShrink, shrunken(DD_MAX_LOGICAL_BLOCKS, DD_MIN_DEVICE_BLOCKS));
  return author.finish(1);
}

std::vector<Scenario> shrinking_scenarios() {
  const std::string restless = "compression on commit_interval_ms 15 lazy_delay_ms 40";
  const std::string still = "commit_interval_ms 600000 lazy_delay_ms 600000";
  const std::vector<std::string> counters{"background_blocks_moved", "background_blocks_packed"};
  return {{.name = "shrink",
           .script = shrinking,
           .settings = restless + " discard_passdown on",
           .flush_delay_ms = 2,
           .exercises = counters,
           .power_cuts = 1,
           .kernel_deaths = 1,
           .shrinks = true},
          {.name = "shrink-split",
           .script = shrinking,
           .split = true,
           .settings = restless + " profile flash",
           .exercises = counters,
           .power_cuts = 1,
           .shrinks = true},
          {.name = "shrink-pages", .script = moved_pages, .settings = still},
          {.name = "mutant-shrink-early-parent",
           .script = moved_pages,
           .settings = still,
           .mutant = "shrink-early-parent"}};
}

// Pages of every level become empty, and are made again, while data takes the blocks that they had.
Script emptied_pages(Random& random) {
  Author author(random);
  std::vector<uint64_t> places(10);
  for (unsigned i = 0; i < places.size(); i++) places[i] = author.far_block(i % DD_MAP_ROOT_LEVEL);
  for (unsigned i = 0; i < 120; i++) {
    const uint64_t place = random.one_of(places);
    random.percent(50) ? author.write(place, author.fresh()) : author.discard(place, 1);
    if (random.percent(25)) author.flush();
    if (random.percent(20)) author.add(Action::kPause, 25);
  }
  return author.finish(3);
}

// The only blocks that are free for new data are those of pages that have just been emptied.
Script reused_pages(Random& random) {
  constexpr uint64_t kPlaces = 24, kApart = uint64_t{1} << 27;
  Author author(random);
  for (uint64_t i = 1; i <= kPlaces; i++) author.write(i * kApart, author.fresh());
  fill_smallest(author);
  for (uint64_t i = 0; i < 256; i++) author.write_fresh(kDenseStart - 256 + i, 1);
  for (uint64_t i = 1; i <= kPlaces; i++) {
    author.discard(i * kApart, 1);
    author.write_fresh(kDenseStart - 512 + 4 * i, 4);
    if (i % 2 == 0) author.flush();
  }
  return author.finish(1);
}

std::vector<Scenario> pruning_scenarios() {
  const std::string restless = "memory 4M commit_interval_ms 8 lazy_delay_ms 40";
  return {{.name = "prune",
           .script = emptied_pages,
           .settings = restless + " discard_passdown on",
           .flush_delay_ms = 2,
           .exercises = {"map_pages_freed"},
           .power_cuts = 1,
           .kernel_deaths = 1},
          {.name = "prune-split",
           .script = emptied_pages,
           .split = true,
           .settings = restless,
           .exercises = {"map_pages_freed"},
           .power_cuts = 1},
          {.name = "prune-full",
           .script = reused_pages,
           .shape = Shape::kSmallest,
           .settings = "when_full error",
           .exercises = {"map_pages_freed", "no_space_errors"}},
          {.name = "mutant-early-page-free",
           .script = emptied_pages,
           .settings = restless + " discard_passdown on",
           .flush_delay_ms = 2,
           .mutant = "early-page-free"}};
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
       .settings = restless + " discard_passdown on",
       .exercises = {"blocks_deduplicated", "blocks_written_in_place", "blocks_passed_down"},
       .power_cuts = 2,
       .kernel_deaths = 1},
      {.name = "two-devices",
       .script = mixed,
       .split = true,
       // Every match is a candidate, and is read back first.
       .hash = Hash::kXxhash64,
       .settings = restless + " policy full discard_passdown on",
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
       .hash = Hash::kSha256,
       .settings = restless + " profile flash persistence strong",
       .exercises = every_path,
       .kernel_deaths = 1},
      {.name = "slow-writes",
       .script = mixed,
       .hash = Hash::kXxhash64,
       .settings = "profile flash discard_passdown off",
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

dd_geometry Scenario::formatted_sizes() const {
  if (!grows()) return largest_sizes();
  const uint64_t blocks = shape == Shape::kGrowsFromSmallest
                              ? DD_MIN_DEVICE_BLOCKS
                              : kGroupsBeforeGrowth * DD_GROUP_BLOCKS;
  return sizes_for(kLogicalBeforeGrowth, blocks, split);
}

dd_geometry Scenario::largest_sizes() const {
  uint64_t blocks = kManyGroupsBlocks;
  if (shape == Shape::kSmallest) blocks = DD_MIN_DEVICE_BLOCKS;
  if (shape == Shape::kGrowsFromSmallest) blocks = 2 * DD_MIN_DEVICE_BLOCKS;
  return sizes_for(DD_MAX_LOGICAL_BLOCKS, blocks, split);
}

uint64_t Scenario::first_group() const {
  return (shape == Shape::kGrowsToManyGroups ? kGroupsBeforeGrowth : DD_DIRECTORY_GROUPS) - 1;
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
  std::ranges::move(changing_scenarios(), std::back_inserter(scenarios));
  std::ranges::move(packing_scenarios(), std::back_inserter(scenarios));
  std::ranges::move(shrinking_scenarios(), std::back_inserter(scenarios));
  std::ranges::move(pruning_scenarios(), std::back_inserter(scenarios));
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

Script recovery_script(Random& random, const Scenario& scenario, dd_geometry sizes) {
  Author author(random, Content{1} << 24);
  author.stay_below(sizes.logical_blocks);
  for (unsigned i = 0; i < 12; i++) {
    author.add(Action::kProbeRecount);
    author.mix(10, 5);
    author.write_old_run();
  }
  if (scenario.shrinks) {
    sizes.data_blocks = DD_MIN_DEVICE_BLOCKS;
    author.resize(Action::kShrink, sizes);
    author.mix(20, 5);
  }
  return author.finish(3);
}

}  // namespace crash
