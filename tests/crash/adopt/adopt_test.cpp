// SPDX-License-Identifier: GPL-2.0-or-later
// The tools' own adoption and reversal, under power cuts. ADOPT_TEST_SEED chooses other volumes and
// other cuts. With ADOPT_TEST_GOLDEN=FOLDER, a state of each stage is saved there.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include <filesystem>

#include "../../unit/offline/image.hpp"
#include "adopt/adoption.hpp"
#include "adopt/ending.hpp"
#include "adopt/layout.hpp"
#include "adopt/reversal.hpp"
#include "machine.hpp"
#include "offline/check.hpp"
#include "repair/repair.hpp"

namespace crash {
namespace {

using namespace dedup;

constexpr uint64_t kSmall = DD_MIN_DEVICE_BLOCKS;
constexpr size_t kExtMagic = 1080;

uint64_t test_seed() {
  const char* text = getenv("ADOPT_TEST_SEED");
  return text != nullptr ? std::stoull(text) : 1;
}

void require(bool condition, const std::string& fault) {
  if (!condition) throw std::logic_error(fault);
}

std::string refusal_of(const std::function<void()>& act) {
  try {
    act();
  } catch (const Error& error) {
    return error.what();
  }
  return "nothing";
}

#define EXPECT_REFUSED(act, part) \
  EXPECT_PRED_FORMAT2(testing::IsSubstring, part, refusal_of([&] { act; }))

// Enough of ext2 for libblkid. As there, the first sector is not the filesystem's.
Block filesystem_block(uint32_t blocks) {
  Block block = content_of(99);
  const auto set = [&](size_t offset, uint32_t value) { memcpy(&block[offset], &value, 4); };
  memset(&block[1024], 0, 1024);
  set(1024 + 4, blocks);
  set(1024 + 24, 2);
  set(kExtMagic, 0xef53);
  return block;
}

bool shows_filesystem(const Machine& machine) {
  return memcmp(&bytes_of(machine.data.at(0))[kExtMagic], "\x53\xef", 2) == 0;
}

// Has data around all that must move, and here and there between.
Machine filled_device(uint64_t content_blocks, bool split, bool has_filesystem = true) {
  const uint64_t blocks = adopt::device_blocks_needed(content_blocks, split);
  Machine machine{{"data", blocks}, {"metadata", split ? dd_min_metadata_blocks(blocks) : 0}};
  for (uint64_t block = 0; block < blocks; ++block) {
    if (block % DD_GROUP_BLOCKS < 400 || block % 61 == 0 || block / 4 == DD_BACKUP_SUPER_BLOCK / 4)
      machine.data.put(block, share(content_of(block + 1)));
  }
  if (has_filesystem) machine.data.put(0, share(filesystem_block(content_blocks)));
  for (uint64_t block = 0; block < content_blocks; ++block)
    machine.content.push_back(machine.data.at(block));
  return machine;
}

struct Plan {
  Shape shape{.data_blocks = kSmall, .logical_blocks = kSmall, .stride = 3};
  uint64_t mapped = 40;
  uint64_t spacing = 1;  // of the runs of eight that it maps
  unsigned shared_percent = 20;
  bool is_shuffled = true;
  bool has_filesystem = true;
};

void load(Disk& disk, const SparseDevice& device, Random& random) {
  // A free block holds anything.
  for (uint64_t block = DD_HEAD_BLOCKS; block < disk.blocks(); block += random.between(1, 100))
    disk.put(block, share(content_of(77)));
  if (disk.blocks() == 0) return;
  for (const auto& [block, bytes] : device.content) disk.put(block, share(bytes));
}

Machine machine_with(Image& image, bool split, uint64_t content_blocks, Random& random) {
  Machine machine{{"data", image.data.blocks()}, {"metadata", split ? image.metadata.blocks() : 0}};
  load(machine.data, image.data, random);
  load(machine.metadata, image.metadata, random);
  VolumeReader reader(image.volume());
  for (uint64_t logical = 0; logical < content_blocks; ++logical) {
    Block block;
    reader.read(LogicalBlock(logical), block);
    machine.content.push_back(share(block));
  }
  return machine;
}

// Shuffling the entries makes cycles, and leaves the counts as they are.
Machine used_volume(const Plan& plan, uint64_t seed) {
  Random random(seed, "volume");
  const uint64_t blocks = std::min(plan.shape.logical_blocks, plan.shape.data_blocks);
  Contents contents;
  for (uint64_t i = 0; i < plan.mapped; ++i) {
    const uint64_t number = random.percent(plan.shared_percent) ? random.below(i + 1) : i;
    contents[(i / 8 * 8 * plan.spacing + i % 8) % (blocks - 2)] = kNoisy + number;
  }
  contents[blocks - 2] = 1;
  Image image(plan.shape, contents);
  std::vector<uint64_t> entries;
  for (const auto& each : contents) entries.push_back(image.block_of(each.first));
  std::swap(entries.front(), entries.back());
  for (size_t i = entries.size() - 1; plan.is_shuffled && i > 1; --i)
    std::swap(entries[i], entries[random.between(1, i)]);
  auto entry = entries.begin();
  for (const auto& each : contents) image.set_entry(each.first, *entry++);
  if (plan.has_filesystem) {
    image.crash();
    image.data.content[entries.front()] = filesystem_block(blocks);
  }
  return machine_with(image, plan.shape.split, blocks, random);
}

void require_volume(Machine& machine) {
  const Volume volume(machine.data, machine.second());
  const std::string damage = check_volume(volume).damage.text();
  require(damage.empty(), damage);
  VolumeReader reader(volume);
  for (uint64_t logical = 0; logical < machine.content.size(); ++logical) {
    const uint64_t entry = reader.entry(LogicalBlock(logical));
    if (!dd_is_packed(entry) &&
        (entry != 0 ? machine.data.at(entry) : nullptr) == machine.content[logical]) {
      continue;
    }
    Block block;
    reader.read(LogicalBlock(logical), block);
    if (memcmp(&block, &bytes_of(machine.content[logical]), kBlockSize) != 0)
      require(false, fmt::format("The volume's block {} is wrong", logical));
  }
}

// An unfinished command may still have the first sector, and its stash.
void require_plain(Machine& machine, bool is_finished) {
  for (uint64_t block = 0; block < machine.content.size(); ++block) {
    const size_t from = block == 0 && !is_finished ? DD_SECTOR_SIZE : 0;
    if (machine.data.at(block) == machine.content[block] ||
        memcmp(&bytes_of(machine.data.at(block))[from], &bytes_of(machine.content[block])[from],
               kBlockSize - from) == 0) {
      continue;
    }
    require(!is_finished && adopt::read_stash(machine.data, block).has_value(),
            fmt::format("The device's block {} is wrong", block));
  }
}

void mount_and_write(Machine& machine, Random& random) {
  for (const uint64_t block : {0, 1, 257, 300, 6143}) {
    if (block >= machine.content.size() || adopt::read_stash(machine.data, block)) continue;
    const auto change = [value = static_cast<std::byte>(random.below(256))](const Bytes& bytes) {
      Block changed = bytes_of(bytes);
      changed[1500] = changed[3000] = value;
      return share(changed);
    };
    machine.content[block] = change(machine.content[block]);
    machine.data.put(block, change(machine.data.at(block)));
  }
}

void save_golden(Machine& machine, const char* folder) {
  const std::optional<adopt::Mark> mark = adopt::read_mark(machine.data);
  if (!mark && !adopt::find_final_stash(machine.data)) return;
  const std::string path =
      fmt::format("{}/{}-{}-{}{}", folder, !mark || mark->is_reversal() ? "unadopt" : "adopt",
                  machine.second() != nullptr ? "two" : "one",
                  mark ? std::to_string(static_cast<int>(mark->stage)) : "last",
                  !mark || mark->list == 0    ? ""
                  : mark->list == mark->stash ? "-stash"
                                              : "-list");
  if (!std::filesystem::create_directory(path)) return;
  machine.data.save(path + "/data.img");
  if (machine.second() != nullptr) machine.metadata.save(path + "/meta.img");
  Disk content("content", machine.content.size());
  for (uint64_t block = 0; block < content.blocks(); ++block)
    content.put(block, machine.content[block]);
  content.save(path + "/content.img");
}

// Whatever could be taken for sound must be, and a repair must leave the rest alone.
void meet_interrupted(Machine& machine, Random& random) {
  if (const char* folder = getenv("ADOPT_TEST_GOLDEN")) save_golden(machine, folder);
  if (refusal_of([&] { Volume(machine.data, machine.second()); }) == "nothing") {
    return require_volume(machine);
  }
  if (!adopt::read_mark(machine.data)) {
    require_plain(machine, false);
  } else {
    const DevicePair pair{machine.data,
                          machine.second() != nullptr ? machine.metadata : machine.data};
    const std::string refusal = refusal_of([&] { repair_volume(pair, {{}, true}); });
    require(refusal.find("was interrupted") != std::string::npos, "A repair says " + refusal);
  }
  if (!shows_filesystem(machine)) return;
  require_plain(machine, false);
  mount_and_write(machine, random);
}

void run_adopt(Machine& machine) {
  const HeaderProbe probe = probe_header(machine.data);
  if (probe.fault == nullptr && adopt::is_newly_adopted(probe.header.super))
    return machine.data.flush();
  adopt::Adoption(machine.data, machine.second(),
                  {.name = "v", .data_bytes = machine.content.size() * kBlockSize})
      .run();
}

void run_unadopt(Machine& machine, adopt::ReversalOptions options = {}) {
  options.zeroer = [&](PhysicalBlock first, uint64_t length) { machine.data.zero(first, length); };
  options.checkpoint_blocks = 3000;
  std::optional<adopt::Reversal> reversal;
  const std::string refusal =
      refusal_of([&] { reversal.emplace(machine.data, machine.second(), options); });
  if (reversal) return reversal->run();
  if (refusal.find("already finished") == std::string::npos) throw Error(refusal);
  machine.data.flush();
}

void require_unadopted(Machine& machine) {
  require_plain(machine, true);
  for (const Disk* disk : {&machine.data, &machine.metadata}) {
    require(disk->blocks() == 0 ||
                (probe_header(*disk).copies_with_magic == 0 && !has_volume_tables(*disk)),
            disk->name() + " still shows a volume");
  }
}

Search adopting() { return {run_adopt, meet_interrupted, require_volume}; }

Search unadopting(unsigned write_percent, const adopt::ReversalOptions& options = {}) {
  return {[=](Machine& machine) { run_unadopt(machine, options); }, meet_interrupted,
          require_unadopted, write_percent};
}

void expect_survival(const Machine& machine, const Search& search) {
  const Findings found = explore(machine, search, test_seed());
  EXPECT_EQ(found.fault, "") << "ADOPT_TEST_SEED=" << test_seed();
  EXPECT_GT(found.repeated, 0);
  fmt::print("{} states, {} of them after repeated cuts\n", found.states, found.repeated);
}

// Breaks the command at each flush in turn. Some matter only after an earlier run was killed.
void expect_missing_flushes_noticed(const Machine& machine, Search search,
                                    const char* first_letters) {
  std::string letters;
  search.write_percent = 0;
  search.skipped_flush = 1000;
  const unsigned flushes = explore(machine, search, 1).flushes;
  for (search.skipped_flush = 0; letters.size() < flushes; ++*search.skipped_flush)
    letters += explore(machine, search, 1).fault.empty() ? '-' : 'x';
  fmt::print("Noticed, by flush: {}\n", letters);
  EXPECT_TRUE(letters.starts_with(first_letters)) << letters;
  EXPECT_GE(std::ranges::count(letters, 'x') * 2, letters.size());
}

TEST(Adopt, SurvivesPowerCuts) { expect_survival(filled_device(7000, false), adopting()); }

TEST(Adopt, SurvivesPowerCutsWithAMetadataDevice) {
  expect_survival(filled_device(7000, true), adopting());
}

TEST(Adopt, SurvivesPowerCutsWhenTheRoomSpansATableArea) {
  Search search = adopting();
  search.write_percent = 20;
  expect_survival(filled_device(DD_GROUP_BLOCKS - 100, false, false), search);
}

TEST(Adopt, ItsSearchNoticesAMissingFlush) {
  expect_missing_flushes_noticed(filled_device(7000, false), adopting(), "-xxxxx");
}

TEST(Adopt, KeepsContentOfAnySizeBothWays) {
  for (const bool split : {false, true}) {
    for (const uint64_t blocks : {1, 255, 257, 384, 513, 6143, 6144, 32768, 32769, 32896, 270000}) {
      SCOPED_TRACE(blocks);
      Machine machine = filled_device(blocks, split);
      run_adopt(machine);
      require_volume(machine);
      const uint64_t written = machine.data.written + machine.metadata.written;
      if (blocks > 65536) {
        EXPECT_LT(written, blocks / 100);
      }
      run_unadopt(machine);
      require_unadopted(machine);
      // What never moved does not move back.
      if (blocks > 65536) {
        EXPECT_LT(machine.data.written + machine.metadata.written - written, blocks / 100);
      }
    }
  }
}

TEST(Adopt, RefusesBeforeItWrites) {
  Machine machine = filled_device(9000, false);
  const auto take = [&](const adopt::AdoptOptions& options) {
    adopt::Adoption(machine.data, nullptr, options).run();
  };
  const uint64_t all = machine.data.blocks() * kBlockSize;
  EXPECT_REFUSED(take({.data_bytes = 8999 * kBlockSize}), "cut off the end of its ext2");
  EXPECT_REFUSED(take({.data_bytes = all}), "lvextend -L +");
  EXPECT_REFUSED(take({.data_bytes = 2 * all}), "larger than the device");
  EXPECT_REFUSED(take({.logical_blocks = 8999}), "--size is below");
  Block unclean = filesystem_block(9000);
  unclean[1024 + 0x5c] = unclean[1024 + 0x60] = std::byte{4};
  machine.data.put(0, share(unclean));
  EXPECT_REFUSED(take({}), "was not unmounted");
  machine.data.put(0, nullptr);
  EXPECT_REFUSED(take({}), "No signature says where its data ends");
  EXPECT_REFUSED(take({.tail_bytes = 512}), fmt::format("If all {} are data", all + 512));
  EXPECT_EQ(machine.data.written, 0);

  SparseDevice failing("failing", kSmall);
  failing.unreadable.insert(300);
  EXPECT_REFUSED(adopt::Adoption(failing, nullptr, {.data_bytes = 8 << 20}), "unreadable");

  take({.data_bytes = 8 << 20});
  EXPECT_REFUSED(take({.data_bytes = 8 << 20}), "already holds a dedup volume");
  machine.data.put(0, nullptr);
  EXPECT_REFUSED(take({.data_bytes = 8 << 20}), "lost its first superblock");
}

TEST(Adopt, TellsABootSectorFromAPartitionTable) {
  std::vector<Block> head(DD_HEAD_BLOCKS);
  const auto put = [&](size_t offset, std::string_view bytes) {
    memcpy(&std::as_writable_bytes(std::span(head))[offset], bytes.data(), bytes.size());
  };
  const auto described = [&] {
    const adopt::Content content = adopt::examine_head(head, 1 << 20, DD_SECTOR_SIZE);
    return fmt::format("{} {} {}", content.type, content.size_is_known ? "is" : "reaches",
                       adopt::size_argument(content.least_bytes));
  };
  using std::string_view_literals::operator""sv;
  put(0, "\xeb\x52\x90NTFS    \0\x02\x08\0\0\0\0\0\0\0\xf8"sv);
  put(40, "\xff\xff\0\0\0\0\0\0\x04\0\0\0\0\0\0\0\x08\0\0\0\0\0\0\0\xf6"sv);
  put(446, "Press Ctrl+Alt+Del to restart");
  put(510, "\x55\xaa");
  EXPECT_EQ(described(), "ntfs is 32M") << "with its table of files far away";
  put(446, std::string(64, '\0'));
  for (const size_t record : {0, 3}) put((16 + record) * 1024, "FILE");
  EXPECT_EQ(described(), "ntfs is 32M");
  put(446, "\x80\0\0\0\x83\0\0\0\0\x08\0\0\0\0\x02\0"sv);
  EXPECT_EQ(described(), "ntfs reaches 65M");
  put(3, "mkfs.fat\0\x02\x04\x04\0\x02\0\x02\0\x80\xf8\x20\0"sv);
  put(54, "FAT16   ");
  EXPECT_PRED_FORMAT2(testing::IsSubstring, "reaches 65M", described());
  put(446, std::string(64, '\0'));
  EXPECT_EQ(described(), "vfat is 16M");
}

TEST(Adopt, TheRoomThatItAsksForIsEnough) {
  Random random(test_seed(), "sizes");
  for (int i = 0; i < 2000; ++i) {
    const bool split = random.percent(50);
    const uint64_t device = kSmall + random.below(uint64_t{1} << random.between(1, 39));
    const uint64_t most = adopt::most_content_blocks(device, split);
    ASSERT_LE(adopt::device_blocks_needed(most, split), device);
    ASSERT_GT(adopt::device_blocks_needed(most + 1024, split), device);
  }
}

TEST(Unadopt, SurvivesPowerCuts) {
  Plan plan{.mapped = 32, .spacing = 36};
  plan.shape.packed_below = 290;
  plan.shape.stride = 12;
  expect_survival(used_volume(plan, test_seed()), unadopting(100));
}

TEST(Unadopt, SurvivesPowerCutsWithAMetadataDevice) {
  Plan plan{.mapped = 32, .spacing = 36};
  plan.shape.packed_below = 290;
  plan.shape.stride = 12;
  plan.shape.split = true;
  expect_survival(used_volume(plan, test_seed()), unadopting(30));
}

TEST(Unadopt, SurvivesPowerCutsAmongCyclesWithLittleMemory) {
  Plan plan{.mapped = 640, .has_filesystem = false};
  plan.shape.stride = 1;
  plan.shape.logical_blocks = 7000;
  expect_survival(used_volume(plan, test_seed()), unadopting(1, {{.memory = 40000}}));
}

TEST(Unadopt, ItsSearchNoticesAMissingFlush) {
  expect_missing_flushes_noticed(used_volume({.spacing = 36}, 1), unadopting(0), "-x");
}

TEST(Unadopt, KeepsAnyContentThatFits) {
  Random random(test_seed(), "shapes");
  for (int i = 0; i < 24; ++i) {
    SCOPED_TRACE(i);
    Plan plan{.mapped = random.between(1, 2000),
              .spacing = random.between(1, 9),
              .shared_percent = random.one_of<unsigned>({0, 30, 90}),
              .is_shuffled = random.percent(50),
              .has_filesystem = random.percent(50)};
    plan.shape.split = random.percent(50);
    plan.shape.stride = random.between(1, 3);
    plan.shape.logical_blocks = random.one_of<uint64_t>({600, kSmall - 1, kSmall, 1 << 30});
    // The builder keeps packs apart only by its stride.
    if (random.percent(40)) {
      plan.shape.packed_below = 500;
      plan.shape.stride = 20;
      plan.mapped = plan.mapped % 350 + 1;
    }
    Machine machine = used_volume(plan, random.below(1000));
    run_unadopt(machine, {{.memory = random.one_of<uint64_t>({1, 100000, 1 << 28})}});
    require_unadopted(machine);
  }
}

TEST(Unadopt, NeedsLittleRoomAndWritesMostBlocksOnce) {
  for (const bool is_shuffled : {false, true}) {
    Plan plan{.mapped = 7700, .shared_percent = 0, .is_shuffled = is_shuffled};
    plan.shape.stride = 1;
    Machine machine = used_volume(plan, test_seed());
    run_unadopt(machine);
    require_unadopted(machine);
    EXPECT_LT(machine.data.written, plan.mapped * 3 / 2);
    fmt::print("{} blocks written for {}\n", machine.data.written, plan.mapped);
  }
}

TEST(Unadopt, RefusesBeforeItWrites) {
  const auto refusal = [](const Shape& shape, const Contents& contents,
                          const std::function<void(Image&)>& change,
                          std::optional<uint64_t> data_bytes = {}) {
    Image image(shape, contents);
    change(image);
    return refusal_of([&] { adopt::Reversal(image.data, nullptr, {{}, data_bytes}); });
  };
  const auto expect = [](const std::string& text, const char* part) {
    EXPECT_PRED_FORMAT2(testing::IsSubstring, part, text);
  };
  const auto as_it_is = [](Image&) {};
  const auto decay = [](Image& image) { image.data.content[image.block_of(900)] = content_of(9); };
  const Shape small{.data_blocks = kSmall, .stride = 20};
  const Contents some{{0, 1}, {900, 2}};
  expect(refusal(small, {{kSmall, 1}}, as_it_is), "does not fit");
  expect(refusal(small, some,
                 [](Image& image) {
                   image.crash();
                   image.data.content[image.block_of(0)] = filesystem_block(kSmall + 1);
                 }),
         "does not fit");
  expect(refusal(small, some, decay), "byte 3686400 is bad");
  expect(refusal(small, some, decay, 900 * kBlockSize), "nothing");
  expect(refusal(small, some, [](Image& image) { image.data.unreadable = {image.block_of(900)}; }),
         "is bad (unreadable)");
  expect(refusal(small, some, [](Image& image) { image.set_entry(901, DD_ENTRY_LOST); }),
         "is bad (lost)");
  expect(refusal(small, some, [](Image& image) { image.flip_bit(image.page_of(900)); }),
         "repair first");
  expect(refusal(small, some,
                 [](Image& image) {
                   image.edit_header(
                       [](dd_header& header) { header.super.incompat = DD_INCOMPAT_POOL; });
                 }),
         "A pool");

  Contents everywhere;
  for (uint64_t logical = 0; logical < kSmall; ++logical) everywhere[logical] = 1;
  expect(refusal(small, everywhere, as_it_is), "no hole");
  for (uint64_t logical = 0; logical < kSmall; ++logical) everywhere[logical] = logical + 1;
  everywhere.erase(kSmall - 1);
  expect(
      refusal({.data_blocks = kSmall, .stride = 5, .packed_below = kSmall}, everywhere, as_it_is),
      "too little room");

  Image member(MemberPlan{});
  EXPECT_REFUSED(adopt::Reversal(member.data, &member.metadata, {}), "cluster");
}

// Before each flush at which the stash is needed, something overwrites it.
TEST(Unadopt, EndsWithoutItsStashOnlyIfAllElseIsInPlace) {
  Machine running = used_volume({}, 1);
  unsigned ended = 0;
  unsigned refused = 0;
  running.data.before = [&](bool is_flush) {
    const std::optional<adopt::Mark> mark = adopt::read_mark(running.data);
    if (!is_flush || !mark || mark->stage != adopt::Stage::kEnding) return true;
    Machine machine = running;
    machine.data.before = nullptr;
    machine.content.at(mark->stash) = share(content_of(5));
    machine.data.put(mark->stash, machine.content[mark->stash]);
    adopt::Reversal reversal(machine.data, nullptr, {});
    if (!shows_filesystem(machine)) {
      EXPECT_REFUSED(reversal.run(), "has been overwritten");
      ++refused;
      return true;
    }
    reversal.run();
    EXPECT_TRUE(reversal.has_lost_first_sector());
    Block first = bytes_of(machine.content[0]);
    memset(first.data(), 0, DD_SECTOR_SIZE);
    machine.content[0] = share(first);
    require_unadopted(machine);
    ++ended;
    return true;
  };
  run_unadopt(running);
  EXPECT_GT(ended, 0);
  EXPECT_GT(refused, 0);
}

TEST(Adopt, LeavesAloneTheMetadataOfAVolumeThatHasRunSince) {
  Machine machine = filled_device(7000, true);
  std::optional<Disk> snapshot;
  dd_header header =
      adopt::Adoption(machine.data, &machine.metadata, {}).run([&] { snapshot = machine.data; });
  header.super.sequence = __cpu_to_le64(__le64_to_cpu(header.super.sequence) + 1);
  write_header(machine.metadata, header, 0);
  EXPECT_REFUSED(adopt::Adoption(*snapshot, &machine.metadata, {}), "is an old copy");
}

TEST(Unadopt, GoesOnOnlyWithItsOwnCommandAndDevices) {
  Plan plan;
  plan.shape.split = true;
  Machine machine = used_volume(plan, 1);
  Disk earlier = machine.metadata;
  EXPECT_REFUSED(
      adopt::Reversal(machine.data, &machine.metadata, {}).run([] { throw Error("stop"); }),
      "stop");
  EXPECT_REFUSED(adopt::Reversal(machine.data, &earlier, {}), "not the metadata device");
  EXPECT_REFUSED(adopt::Reversal(machine.data, nullptr, {}), "add --metadata");
  EXPECT_REFUSED(adopt::Reversal(machine.metadata, &machine.data, {}), "give it as --metadata");
  EXPECT_REFUSED(adopt::Reversal(machine.data, &machine.metadata, {{}, 4096}), "leave --data-size");
  EXPECT_REFUSED(adopt::Adoption(machine.data, &machine.metadata, {}), "unadopt again first");

  machine = filled_device(7000, false);
  EXPECT_REFUSED(
      adopt::Adoption(machine.data, nullptr, {.name = "v"}).run([] { throw Error("stop"); }),
      "stop");
  EXPECT_REFUSED(adopt::Adoption(machine.data, nullptr, {.name = "w"}), "adopt v data --data-size");
  EXPECT_REFUSED(adopt::Reversal(machine.data, nullptr, {}), "finish it first");
}

}  // namespace
}  // namespace crash
