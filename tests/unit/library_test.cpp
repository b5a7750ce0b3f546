// SPDX-License-Identifier: GPL-2.0-or-later
// tools/lib, on devices in memory and on replies as the module gives them.
#include <fmt/format.h>
#include <gmock/gmock.h>
#include <pty.h>
#include <sys/sysmacros.h>

#include <fstream>
#include <random>

#include "admin/named_ranges.hpp"
#include "admin/setup.hpp"
#include "base/span_set.hpp"
#include "base/text.hpp"
#include "disk/formatter.hpp"
#include "disk/volume.hpp"
#include "report/report.hpp"
#include "report/stats_report.hpp"
#include "sparse_device.hpp"
#include "statistics.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

std::string refusal(const std::function<void()>& attempt) {
  try {
    attempt();
  } catch (const Error& error) {
    return error.what();
  }
  return "accepted";
}

std::string pairing(SparseDevice& data, SparseDevice* metadata) {
  return refusal([&] { Volume(data, metadata).geometry(); });
}

bool has_its_tables(const Volume& volume) {
  const auto is_sound = [&](uint64_t block, dd_page_id id) {
    Block page;
    volume.metadata().read(PhysicalBlock(block), page);
    return dd_page_bad_sectors(page.data(), volume.checksum_seed(), block, id) == 0;
  };
  const dd_page_id directory{0, DD_KIND_DIRECTORY, 0};
  return is_sound(dd_root_block(&volume.geometry()), {0, DD_KIND_MAP, DD_MAP_ROOT_LEVEL}) &&
         is_sound(dd_table_block(&volume.geometry(), directory), directory);
}

TEST(Format, WritesTheSameFewBlocksWhateverTheSize) {
  for (const uint64_t blocks : {DD_MIN_DEVICE_BLOCKS, DD_MAX_DEVICE_BLOCKS}) {
    SparseDevice data("data", blocks);
    format_volume(data, nullptr, {.name = "home", .logical_blocks = 77});
    EXPECT_EQ(data.content.size(), DD_HEAD_BLOCKS + 3);
    const Volume volume(data, nullptr);
    EXPECT_TRUE(has_its_tables(volume));
    EXPECT_TRUE(is_clean(volume.header().super));
    EXPECT_EQ(volume.header().bad_copies, 0U);
    EXPECT_STREQ(volume.header().super.name, "home");
    EXPECT_THAT(volume.geometry(), testing::FieldsAre(77, blocks, 0, 0));
  }
}

TEST(Format, NamesTheDeviceThatIsTooSmallAndWritesNothing) {
  SparseDevice tiny("tiny", DD_MIN_DEVICE_BLOCKS - 1);
  SparseDevice empty("empty", 0);
  SparseDevice large("large", 1 << 28);
  SparseDevice small("small", 1 << 20);
  EXPECT_THAT(refusal([&] { format_volume(tiny, &large); }), ContainsRegex("^tiny.*32 MiB"));
  EXPECT_THAT(refusal([&] { format_volume(empty, nullptr); }), ContainsRegex("^empty.*32 MiB"));
  EXPECT_THAT(refusal([&] { format_volume(large, &small); }), ContainsRegex("^small.*8193 MiB"));
  EXPECT_THAT(refusal([&] { format_volume(large, &empty); }), ContainsRegex("^empty.*too small"));
  EXPECT_TRUE(tiny.content.empty() && large.content.empty() && small.content.empty());
}

// Applies the events as a power cut would: what no flush covered lands by the sector.
void replay(std::span<const SparseDevice::Event> events, std::mt19937& random) {
  for (size_t i = 0; i < events.size(); ++i) {
    const SparseDevice::Event& event = events[i];
    if (!event.block) continue;
    const bool flushed = std::ranges::any_of(events.subspan(i), [&](const auto& later) {
      return later.device == event.device && !later.block;
    });
    for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
      if (!flushed && random() % 2 == 0) continue;
      std::copy_n(&event.content[at], DD_SECTOR_SIZE, &event.device->content[*event.block][at]);
    }
  }
}

class InterruptedFormat : public testing::TestWithParam<bool> {};

TEST_P(InterruptedFormat, LeavesTheOldVolumeNoneOrTheNewOne) {
  SparseDevice data("data", DD_MIN_DEVICE_BLOCKS);
  SparseDevice second("metadata", DD_MIN_DEVICE_BLOCKS);
  SparseDevice* metadata = GetParam() ? &second : nullptr;
  format_volume(data, metadata, {.name = "old"});
  for (SparseDevice* device : {&data, &second}) {
    std::erase_if(device->content, [](const auto& entry) { return entry.second == Block{}; });
  }
  const auto before = std::pair(data.content, second.content);

  std::vector<SparseDevice::Event> events;
  data.log = second.log = &events;
  format_volume(data, metadata, {.name = "new"});
  // Zeros over zeros change nothing.
  std::erase_if(events,
                [](const auto& event) { return event.block > 0 && event.block < DD_HEAD_BLOCKS; });

  std::set<std::string> outcomes;
  for (size_t seed = 0; seed < 50 * (events.size() + 1); ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    std::tie(data.content, second.content) = before;
    replay(std::span(events).first(seed / 50), random);
    if (const std::string fault = pairing(data, metadata); fault != "accepted") {
      ASSERT_THAT(fault, ContainsRegex("not formatted|no superblock"));
      ASSERT_LT(seed / 50, events.size());
      outcomes.insert("none");
    } else {
      const Volume volume(data, metadata);
      ASSERT_TRUE(has_its_tables(volume));
      outcomes.insert(volume.header().super.name);
    }
  }
  EXPECT_THAT(outcomes, ElementsAre("new", "none", "old"));
}

INSTANTIATE_TEST_SUITE_P(WithAMetadataDevice, InterruptedFormat, testing::Bool());

TEST(Volume, TakesOnlyItsOwnDevicesInTheirOrder) {
  std::vector devices(5, SparseDevice("device", DD_MIN_DEVICE_BLOCKS));
  auto [data, metadata, other_data, other_metadata, single] =
      std::tie(devices[0], devices[1], devices[2], devices[3], devices[4]);
  EXPECT_THAT(pairing(data, nullptr), HasSubstr("device: The device is not formatted"));
  format_volume(data, &metadata);
  format_volume(other_data, &other_metadata);
  format_volume(single, nullptr);
  EXPECT_EQ(pairing(data, &metadata), "accepted");
  EXPECT_THAT(pairing(metadata, &data), HasSubstr("swapped"));
  EXPECT_THAT(pairing(data, nullptr), HasSubstr("--metadata"));
  EXPECT_THAT(pairing(metadata, nullptr), HasSubstr("is a volume's metadata device"));
  EXPECT_THAT(pairing(data, &other_metadata), HasSubstr("different volumes"));
  EXPECT_THAT(pairing(data, &single), HasSubstr("is a volume's data device"));
  EXPECT_THAT(pairing(single, &metadata), HasSubstr("give no other"));
}

TEST(Volume, TakesAGrownDeviceButNotAShrunkenOne) {
  SparseDevice data("data", 10000);
  format_volume(data, nullptr);
  SparseDevice grown("grown", 10001);
  SparseDevice shrunken("shrunken", 9999);
  grown.content = shrunken.content = data.content;
  EXPECT_EQ(pairing(grown, nullptr), "accepted");
  EXPECT_THAT(pairing(shrunken, nullptr), ContainsRegex("^shrunken.*smaller.*40960000"));
}

TEST(Volume, UsesTheOtherSuperblockWhenOneCannotBeRead) {
  SparseDevice data("data", 10000);
  format_volume(data, nullptr);
  data.unreadable = {0};
  EXPECT_EQ(Volume(data, nullptr).header().bad_copies, 1U);
  data.unreadable.insert(DD_BACKUP_SUPER_BLOCK);
  EXPECT_THAT(pairing(data, nullptr), HasSubstr("Neither superblock can be read"));
}

TEST(Text, SizesHaveOneDecimalAndNeverOverflow) {
  EXPECT_EQ(size_text(1023), "1023 B");
  EXPECT_EQ(size_text(1536), "1.5 KiB");
  EXPECT_EQ(size_text((1 << 20) - 1), "1.0 MiB");
  EXPECT_EQ(blocks_text(1ULL << 53), "32.0 EiB");
  EXPECT_EQ(percent_text(1, 8), "12.5%");
  EXPECT_EQ(percent_text(9, 8), "100.0%");
  EXPECT_EQ(percent_text(0, 0), "0.0%");
}

TEST(Text, SizesAreReadAsPeopleTypeThem) {
  for (const char* text : {"4G", "4g", "4GB", "4gb", "4GiB", "4GIB", "4 GiB", "4.0G", "4096M",
                           "4294967296", "4294967296B", "0.00390625T"}) {
    EXPECT_EQ(size_from_text(text), 4ULL << 30) << text;
  }
  for (const char* text : {"", "G", ".G", "4.G", "1.5", "1.5B", "1,5G", "-1G", "+1G", "4Gi", "4iB",
                           "4GBs", "4 ", " 4", "1e3", "0x10", "1E", "16384P", "1.2.3G"}) {
    EXPECT_EQ(size_from_text(text), std::nullopt) << text;
  }
  EXPECT_THAT(refusal([] { parse_size("4X", "--memory"); }),
              AllOf(HasSubstr("--memory '4X'"), HasSubstr("16384P")));
}

TEST(Text, FractionsAreExactAndOnlyAVolumesSizeIsRounded) {
  EXPECT_EQ(size_from_text("1.5T"), 3ULL << 39);
  EXPECT_EQ(size_from_text("16383.99999999999999999999999P"), UINT64_MAX);
  EXPECT_EQ(parse_blocks("1.5M", "FROM"), 384U);
  EXPECT_THAT(refusal([] { parse_blocks("0.1M", "FROM"); }), HasSubstr("4 KiB: try 104K"));
  EXPECT_EQ(parse_logical_size("0.1M"), 25U);
  for (const char* text : {"4097", "3.9K", "4.1P"}) {
    EXPECT_THROW(parse_logical_size(text), UsageError) << text;
  }
}

TEST(Text, OnlyWhatATerminalCouldMisreadIsEscaped) {
  EXPECT_EQ(printable("a b\\données €𝄞"), "a b\\données €𝄞");
  EXPECT_EQ(printable("\n\033[2J\x7f\xc2\x9b"), R"(\x0a\x1b[2J\x7f\xc2\x9b)");
  EXPECT_EQ(printable("\xff\xc0\x80\xed\xa0\x80\xe2\x82"), R"(\xff\xc0\x80\xed\xa0\x80\xe2\x82)");
}

TEST(Names, AreThoseThatEveryToolTakesAsTheyAre) {
  for (const std::string& name : {std::string("vm-1_a.b@c:d=e+f#"), std::string(127, 'n')}) {
    EXPECT_NO_THROW(check_name(name));
  }
  for (const char* name :
       {"", "a b", "a/b", "a\nb", "é", "$(x)", "a\\x20", "-x", "..", "control"}) {
    EXPECT_THROW(check_name(name), UsageError) << name;
  }
  EXPECT_THROW(check_name(std::string(128, 'n')), UsageError);
}

TEST(TableLine, HasDeviceNumbersAndEachSettingOnce) {
  EXPECT_EQ(table_parameters(makedev(8, 1), {}, {}), "8:1 -");
  const auto settings = parse_assignments({"policy=full", "memory=8192k", "policy=off"});
  EXPECT_EQ(table_parameters(makedev(259, 70000), makedev(8, 2), settings),
            "259:70000 8:2 4 memory 8M policy off");
}

TEST(Assignments, CannotSmuggleWordsOrExceedTheMachine) {
  for (const char* pair :
       {"policy", "=off", "policy=", "policy=off memory 4M", "policy =off", "memory=1P"}) {
    EXPECT_THROW(parse_assignments({"policy=off", pair}), UsageError) << pair;
  }
}

TEST(Assignments, TakeAnyCaseAnyUnitAndSeparateWords) {
  const auto settings = parse_assignments(
      {"Profile=FLASH", "memory", "0.125GiB", "when-full", "=", "Error", "threshold", "AUTO"});
  EXPECT_EQ(table_parameters(makedev(8, 1), {}, settings),
            "8:1 - 8 profile flash memory 128M when_full error threshold auto");
  EXPECT_THAT(refusal([] {
                parse_assignments({"memory", "policy=off"});
              }),
              HasSubstr("'memory' has no value"));
  EXPECT_THAT(refusal([] { parse_assignments({"memory=1P"}); }),
              ContainsRegex("Half of RAM is [0-9]+M"));
  EXPECT_THAT(refusal([] { parse_assignments({"hot_reads=1K"}); }), HasSubstr("1 to 1000000000"));
}

TEST(Assignments, MemoryMayBeAuto) {
  EXPECT_EQ(table_parameters(makedev(8, 1), {}, parse_assignments({"memory=Auto"})),
            "8:1 - 2 memory auto");
  const auto settings = parse_settings("memory auto default 256M\n");
  EXPECT_THAT(settings_text(settings), ContainsRegex(R"(memory +auto \(256M\) +default)"));
  EXPECT_THAT(settings_json(settings),
              AllOf(HasSubstr(R"("value": "auto")"), HasSubstr(R"("in_force": 268435456)")));
}

TEST(SpanSet, JoinsWhatTouchesAndTellsWhatIsMissing) {
  SpanSet set;
  for (const Span span : {Span{10, 20}, Span{40, 50}, Span{20, 25}, Span{38, 42}}) set.add(span);
  EXPECT_EQ(set.pieces(), 2U);
  EXPECT_THAT(set.missing({0, 60}), ElementsAre(Span{0, 10}, Span{25, 38}, Span{50, 60}));
  EXPECT_THAT(set.missing({12, 40}), ElementsAre(Span{25, 38}));
  EXPECT_THAT(set.missing({38, 50}), ElementsAre());
  set.add({0, 45});
  EXPECT_THAT(set.missing({0, 51}), ElementsAre(Span{50, 51}));
}

TEST(Replies, StatusGivesModeSpaceAndRecount) {
  using testing::FieldsAre;
  EXPECT_THAT(parse_status("ro 1/2 3/4 recounting"), FieldsAre("ro", FieldsAre(1, 2, 3, 4), true));
  EXPECT_FALSE(parse_status("rw 1/2 3/4 - and more").recounting);
  EXPECT_THROW(parse_status("rw 1/x 3/4 -"), Error);
  EXPECT_THROW(parse_status(""), Error);
}

TEST(Statistics, SavingsAreThoseOfDuplicatesAlone) {
  const std::string text = statistics_text(statistics_with({{DD_STAT_LOGICAL_BLOCKS, "262144"},
                                                            {DD_STAT_LOGICAL_MAPPED, "1024"},
                                                            {DD_STAT_DATA_USED, "256"},
                                                            {DD_STAT_BLOCKS_ZERO, "25600"}}));
  EXPECT_THAT(text, ContainsRegex(R"(Duplicates save +3.0 MiB \(75.0%)"));
  EXPECT_THAT(text, AllOf(HasSubstr("100.0 MiB of zeros"), Not(HasSubstr("Recount"))));
}

TEST(Statistics, KeepWhatCompressionSavesApart) {
  const std::string text = statistics_text(statistics_with({{DD_STAT_LOGICAL_MAPPED, "2048"},
                                                            {DD_STAT_DATA_USED, "512"},
                                                            {DD_STAT_PACK_BLOCKS, "256"},
                                                            {DD_STAT_PACKED_BLOCKS, "768"}}));
  EXPECT_THAT(text, AllOf(ContainsRegex(R"(Duplicates save +4.0 MiB \(50.0%)"),
                          ContainsRegex(R"(Compression saves +2.0 MiB more \(25.0%)")));
}

TEST(Statistics, ARecountShowsItsProgressAndNoNegativeSavings) {
  const std::string text = statistics_text(statistics_with({{DD_STAT_RECOUNT_PENDING, "true"},
                                                            {DD_STAT_RECOUNT_PERCENT, "40"},
                                                            {DD_STAT_DATA_USED, "9"}}));
  EXPECT_THAT(text,
              AllOf(ContainsRegex("Recount +40% done"), ContainsRegex("Duplicates save +0 B")));
}

TEST(Statistics, JsonIsTypedAndKeepsWhatANewerModuleAdds) {
  const Statistics statistics("mode rw\nrecount_pending true\nnovelty 18446744073709551615\n");
  EXPECT_THAT(statistics_json("a\"\xff", statistics),
              AllOf(HasSubstr("\"name\": \"a\\\"\uFFFD\""), HasSubstr(R"("mode": "rw")"),
                    HasSubstr(R"("recount_pending": true)"),
                    HasSubstr(R"("novelty": 18446744073709551615)")));
  EXPECT_THAT(refusal([&] { statistics.number(DD_STAT_COMMITS); }), HasSubstr("no commits"));
}

TEST(SettingsReport, ShowsTheSourceAndWhatAutoChose) {
  const auto settings = parse_settings("profile auto default hdd\nmemory 8M stored 8M\n");
  EXPECT_THAT(settings_text(settings), AllOf(ContainsRegex(R"(profile +auto \(hdd\) +default)"),
                                             ContainsRegex("memory +8M +stored")));
  EXPECT_THAT(settings_json(settings),
              AllOf(HasSubstr(R"("in_force": "hdd")"), HasSubstr(R"("value": 8388608)")));
}

TEST(SettingsReport, SaysThatEachStreamChoosesItsThreshold) {
  const auto text = [](const char* reply) { return settings_text(parse_settings(reply)); };
  EXPECT_THAT(text("threshold auto default auto"), HasSubstr("auto (per stream)"));
  EXPECT_THAT(text("threshold auto default 1"), HasSubstr("auto (1)"));
  EXPECT_THAT(text("verify auto default auto"), Not(HasSubstr("stream")));
}

TEST(Streams, KeepAnyLabelAsText) {
  const auto streams = parse_streams(
      "3 768 256 slice - 1 2 8 2 5 6 7 8\n32 512 2 protect 220a1b 0 0 0 0 0 0 1\n"
      "33 0 1 range 2d 0 0 0 0 0 0 1\n");
  EXPECT_THAT(streams_text(streams),
              AllOf(ContainsRegex(R"(25.0% of 32.0 KiB +6% +5 +7 +\(slice 3\))"),
                    ContainsRegex(R"(never .*"\\x0a\\x1b)")));
  EXPECT_THAT(statistics_json("v", Statistics(""), streams),
              AllOf(HasSubstr(R"("label": null)"), HasSubstr(R"("label": "\"\n\u001b")"),
                    HasSubstr(R"("start": 2097152)"), HasSubstr(R"("locality_percent": 6)")));
  EXPECT_THAT(ranges_text({{ranges_among(streams)[0]}, {ranges_among(streams)[1]}}, false),
              ContainsRegex("0 +4096 +no +-\n2097152 +8192 +yes"));
  EXPECT_THROW(parse_streams("32 0 1 range 6 0 0 0 0 0 0 1"), Error);
  EXPECT_THROW(parse_streams("32 0 1 range 61"), Error);
}

TEST(Streams, ARangeIsToldWhatStandsInItsWay) {
  std::vector<NamedRange> others{{"old", LogicalBlock(10), 10, false}};
  const auto check = [&](const char* label, uint64_t first, uint64_t blocks) {
    check_range("v", 256, {label, LogicalBlock(first), blocks, false}, others);
  };
  EXPECT_NO_THROW(check("before", 0, 10));
  EXPECT_NO_THROW(check("after", 20, 236));
  EXPECT_THAT(refusal([&] { check("new", 19, 2); }), HasSubstr("overlaps another ('old'"));
  EXPECT_THAT(refusal([&] { check("old", 30, 2); }), HasSubstr("same label"));
  EXPECT_THAT(refusal([&] { check("new", 20, 237); }), HasSubstr("has 1048576 bytes"));
  others.resize(DD_MAX_RANGES);
  EXPECT_THAT(refusal([&] { check("new", 20, 1); }), HasSubstr("at most 96"));
  EXPECT_NO_THROW(check("old", 10, 10));
}

// As "<logical>+<blocks>".
std::vector<std::string> walk(const std::map<std::string, std::string>& replies) {
  std::vector<std::string> extents;
  walk_extents([&](const std::string& message) { return replies.at(message); }, LogicalBlock(0),
               LogicalBlock(100),
               [&](const Extent& extent) {
                 extents.push_back(fmt::format("{}+{}", extent.logical.value(), extent.blocks));
               });
  return extents;
}

TEST(Extents, AreJoinedAcrossReplies) {
  EXPECT_THAT(walk({{"map 0 100", "0 500 2 1\n2 502 3 1\nnext 5\n"},
                    {"map 5 95", "5 505 1 1\nnext 50\n"},
                    {"map 50 50", "next 100\n"}}),
              ElementsAre("0+6"));
}

TEST(Extents, EndAtAGapAJumpOrAChangeOfSharing) {
  EXPECT_THAT(walk({{"map 0 100",
                     "0 500 1 1\n2 501 1 1\n3 600 1 1\n4 601 1 2\n5 602 1 0\n6 lost 1 0\n7 lost 2 "
                     "0\n9 603 1 0\nnext 100\n"}}),
              ElementsAre("0+1", "2+1", "3+1", "4+1", "5+1", "6+3", "9+1"));
}

TEST(Extents, AReplyThatDoesNotAdvanceIsAnErrorNotALoop) {
  for (const char* reply : {"", "next 0\n", "0 500 1 1\n", "0 500\nnext 100\n"}) {
    EXPECT_THROW(walk({{"map 0 100", reply}}), Error) << reply;
  }
}

std::string printed(bool json, const std::vector<Extent>& extents) {
  testing::internal::CaptureStdout();
  ExtentPrinter printer(stdout, json);
  for (const Extent& extent : extents) printer.print(extent, 3);
  printer.finish();
  return testing::internal::GetCapturedStdout();
}

TEST(Extents, ArePrintedInBytes) {
  const std::vector<Extent> extents{{LogicalBlock(1), PhysicalBlock(10), 2, 3},
                                    {LogicalBlock(5), {}, 1, 0}};
  EXPECT_THAT(printed(false, extents),
              ContainsRegex("4096 +8192 +40960 +3 +3\n +20480 +4096 +lost"));
  EXPECT_EQ(printed(true, {}), "[]\n");
  EXPECT_EQ(printed(true, extents), R"([
  {"start": 4096, "length": 8192, "physical": 40960, "references": 3, "rank": 3},
  {"start": 20480, "length": 4096, "physical": null, "references": null, "rank": 3}
]
)");
}

TEST(Extents, ShowWhereInItsPackAPackedOneIs) {
  const std::vector<Extent> extents{
      {LogicalBlock(1), PhysicalBlock(dd_packed_address(10, 9, 2)), 3, 60, 32}};
  EXPECT_THAT(printed(false, extents),
              ContainsRegex("40960 +packed +3  at 8192 in a pack of 131072 in 36864, with 60 ref"));
  EXPECT_THAT(
      printed(true, extents),
      HasSubstr(R"("physical": 40960, "references": null, "rank": 3, "pack": {"offset": 8192, )"
                R"("holds": 131072, "length": 36864, "references": 60}})"));
}

// Takes over both ends of a pipe or a terminal.
std::string drawn_through(const std::array<int, 2>& ends) {
  const FileDescriptor reader(ends[0]);
  {
    const FileDescriptor writer(ends[1]);
    ProgressBar("Checking", 8, writer.get()).advance(4);
  }
  std::string text;
  for (char c = 0; read(reader.get(), &c, 1) == 1;) text += c;
  return text;
}

TEST(ProgressBar, DrawsOnlyOnATerminal) {
  std::array<int, 2> ends{};
  ASSERT_EQ(pipe(ends.data()), 0);
  EXPECT_EQ(drawn_through(ends), "");
  ASSERT_EQ(openpty(&ends[0], &ends[1], nullptr, nullptr, nullptr), 0);
  EXPECT_THAT(drawn_through(ends), AllOf(HasSubstr("Checking [###############  "),
                                         HasSubstr("50.0%"), testing::EndsWith("\r\033[K")));
}

// The manual's table under a heading, without its two lines of head and its backticks.
std::vector<std::string> manual_table(const std::string& heading) {
  std::ifstream manual(REFERENCE_MD);
  std::string line;
  while (std::getline(manual, line) && line != heading) continue;
  std::vector<std::string> rows;
  for (int seen = 0; std::getline(manual, line) && !line.starts_with('#');) {
    std::erase(line, '`');
    if (line.starts_with('|') && ++seen > 2) rows.push_back(line);
  }
  return rows;
}

TEST(Manual, ListsEverySettingAsTheCodeDefinesIt) {
  std::vector<std::string> rows;
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    const dd_setting_info& info = dd_settings[setting];
    rows.push_back(
        fmt::format("| {} | {} | {} |", info.key, describe_values(setting), info.meaning));
  }
  EXPECT_THAT(manual_table("## Settings"), testing::UnorderedElementsAreArray(rows));
}

std::vector<std::string> counter_rows(std::span<const dd_counter_info> counters) {
  constexpr std::array kKinds{"word", "flag", "gauge", "total"};
  std::vector<std::string> rows;
  for (const dd_counter_info& info : counters) {
    rows.push_back(fmt::format("| {} | {} | {} |", info.key, kKinds.at(info.type), info.meaning));
    std::erase(rows.back(), '`');
  }
  return rows;
}

TEST(Manual, ListsEveryCounterAsTheCodeDefinesIt) {
  using testing::UnorderedElementsAreArray;
  EXPECT_THAT(manual_table("## Counters"), UnorderedElementsAreArray(counter_rows(dd_counters)));
  EXPECT_THAT(manual_table("### Of each stream"),
              UnorderedElementsAreArray(counter_rows(dd_stream_counters)));
}

}  // namespace
}  // namespace dedup
