// SPDX-License-Identifier: GPL-2.0-or-later
// Reading traces and distributions, and turning a trace into requests.
#include <fmt/format.h>

#include <set>

#include "input/distribution.hpp"
#include "replay.hpp"
#include "text_file.hpp"

namespace dedup::bench {
namespace {

using testing::ElementsAre;

std::string md5(char digit) { return std::string(32, digit); }

std::string record(uint64_t microseconds, uint64_t block, char op, const std::string& hashes) {
  return fmt::format("{} 7 nfsd {} 8 {} 6 0 {}\n", microseconds * 1000, block * 8, op, hashes);
}

Workload replay(const std::string& text, bool compact = false) {
  return replay_workload({TextFile(text).path(), 1, compact});
}

std::vector<std::string> listed(const RequestList& list) {
  std::vector<std::string> lines;
  lines.reserve(list.requests.size());
  for (const Request& request : list.requests) {
    lines.push_back(fmt::format("{} {}{}+{}", request.time_ns / 1000, request.write ? 'W' : 'R',
                                request.block, request.blocks));
  }
  return lines;
}

std::string replaced(const std::string& text, char from, const std::string& to) {
  std::string result;
  for (const char letter : text) result += letter == from ? to : std::string{letter};
  return result;
}

std::vector<std::string> ways_to_save(const std::string& text) {
  std::string little = "\xFF\xFE";
  std::string big = "\xFE\xFF";
  std::string upper;
  for (const char letter : text) {
    little += {letter, '\0'};
    big += {'\0', letter};
    upper += static_cast<char>(std::toupper(letter));
  }
  return {little,
          big,
          upper,
          "\xEF\xBB\xBF" + text,
          "# a note\n" + text,
          text.substr(0, text.size() - 1),
          replaced(text, '\n', "\r\n"),
          replaced(text, '\n', "\r"),
          replaced(text, '\n', " \n\n  "),
          replaced(text, ' ', "\t"),
          replaced(text, ' ', "\xC2\xA0")};
}

TEST(Trace, ReadsTheSameHoweverItWasSaved) {
  const std::string text = record(5, 1, 'W', md5('a')) + record(9, 4, 'W', md5('b'));
  const Workload plain = replay(text);
  for (const std::string& saved : ways_to_save(text)) {
    const RequestList list = replay(saved).measured;
    ASSERT_THAT(listed(list), ElementsAre("0 W1+1", "4 W4+1")) << saved;
    EXPECT_EQ(list.contents(list.requests[1])[0],
              plain.measured.contents(plain.measured.requests[1])[0]);
  }
}

TEST(Trace, NamesABadLineAndItsFault) {
  const std::string good = record(1, 1, 'W', md5('a'));
  const std::vector<std::pair<std::string, std::string>> cases{
      {"1 7 nfsd 8 8 W 6 0", "expected 'time_ns"},
      {"1.5 7 nfsd 8 8 W 6 0 " + md5('a'), "time '1.5'"},
      {"1 7 nfsd -8 8 W 6 0 " + md5('a'), "sector '-8'"},
      {"1 7 nfsd 8 99999 W 6 0 " + md5('a'), "length '99999'"},
      {"1 7 nfsd 8 0 W 6 0 " + md5('a'), "the length is 0"},
      {record(1, 1, 'D', md5('a')), "'d' is neither R nor W"},
      {record(1, 1, 'W', md5('g')), "the last word"},
      {record(1, 1, 'W', md5('a') + md5('b')), "the last word"},
      {replaced(good + good, '\n', " "), "two records"},
      {std::string(600000, 'x'), "the line is longer"},
      {std::string(1, '\0'), "this is not text"}};
  for (const auto& bad : cases) {
    EXPECT_THAT([&] { replay(good + "\r\n" + bad.first); }, fails_with(":3: " + bad.second));
  }
  EXPECT_THAT([] { replay("\n"); }, fails_with("holds no records"));
  EXPECT_THAT([] { replay_workload({"/"}); }, fails_with("Is a directory"));
}

TEST(Trace, EqualHashesAreEqualContentInBothForms) {
  std::string zeros;
  for (int i = 0; i < 8; ++i) zeros += "bf619eac0cdf3f68d496ea9344137e8b";
  const std::string mixed = zeros.substr(32) + md5('1');
  std::string text;
  uint64_t block = 0;
  for (const std::string& hashes : {md5('a'), md5('a'), mixed, mixed, zeros.substr(32) + md5('2'),
                                    zeros, std::string("620f0b67a91f7f74151bc5be745b7110")}) {
    text += record(0, block++, 'W', hashes);
  }
  const RequestList list = replay(text).measured;
  const auto got = list.contents(list.requests.at(0));
  EXPECT_THAT(std::vector(got.begin(), got.end()),
              ElementsAre(got[0], got[0], got[2], got[2], got[4], 0, 0));
  EXPECT_EQ(std::set(got.begin(), got.end()).size(), 4);
}

std::string write_of(uint64_t sector, uint64_t sectors, const std::string& hashes) {
  return fmt::format("0 7 nfsd {} {} W 6 0 {}\n", sector, sectors, hashes);
}

TEST(Trace, WidensAndCountsUnalignedRecords) {
  const std::string a = md5('a');
  const Workload workload = replay(write_of(9, 8, a) + write_of(80, 2, a) + write_of(161, 8, a) +
                                   write_of(242, 8, a) + write_of(320, 8, a));
  EXPECT_THAT(listed(workload.measured),
              ElementsAre("0 W1+2", "0 W10+1", "0 W20+2", "0 W30+2", "0 W40+1"));
  EXPECT_EQ(workload.widened_records, 4);
  // Only the record that lies as the first does is a duplicate of it.
  EXPECT_EQ(shape_of(workload).duplicate_blocks, 2);
}

TEST(Trace, AWholeBlockWithinAnUnalignedRecordEqualsItsAlignedTwin) {
  std::string block;
  for (const char digit : std::string("12345678")) block += md5(digit);
  const Workload workload =
      replay(write_of(7, 10, md5('a') + block + md5('a')) + write_of(80, 8, block));
  EXPECT_THAT(listed(workload.measured), ElementsAre("0 W0+3", "0 W10+1"));
  EXPECT_EQ(shape_of(workload).duplicate_blocks, 1);
}

TEST(Trace, MergesOnlyNeighboursInSpaceTimeAndKind) {
  const std::string a = md5('a');
  const Workload workload =
      replay(record(10, 0, 'W', a) + record(20, 1, 'W', a) + record(30, 3, 'W', a) +
             record(5000, 4, 'W', a) + record(4990, 5, 'R', a) + "5010000 7 a b 48 8 R 6 1 " + a);
  EXPECT_THAT(listed(workload.measured),
              ElementsAre("0 W0+2", "20 W3+1", "4990 W4+1", "4990 R5+1", "5000 R6+1"));
  std::string text;
  for (uint64_t block = 0; block < 300; ++block) text += record(0, block, 'W', a);
  EXPECT_THAT(listed(replay(text).measured), ElementsAre("0 W0+256", "0 W256+44"));
}

TEST(Trace, SetsUpOnlyWhatIsReadBeforeItIsWritten) {
  std::string text = record(0, 11, 'W', md5('a'));
  for (const uint64_t block : {10, 11, 12, 13, 10}) text += record(0, block, 'R', md5('b'));
  EXPECT_THAT(listed(replay(text).set_up), ElementsAre("0 W10+1", "0 W12+2"));
}

TEST(Trace, CompactingKeepsNeighboursTogether) {
  const std::string text = record(0, 256000255, 'W', md5('a')) +
                           record(0, 256000256, 'W', md5('a')) + record(0, 2561, 'R', md5('b'));
  const Workload workload = replay(text, true);
  EXPECT_THAT(listed(workload.measured), ElementsAre("0 W511+2", "0 R1+1"));
  EXPECT_THAT(listed(workload.set_up), ElementsAre("0 W1+1"));
}

TEST(Distribution, KeepsItsShareOfDuplicatesHoweverItWasSaved) {
  for (const std::string& saved : ways_to_save("0 6000\n3 1000\n")) {
    const auto sample = input::sample_distribution(TextFile(saved).path(), 1000);
    EXPECT_EQ(sample.size(), 1000);
    EXPECT_EQ(std::set(sample.begin(), sample.end()).size(), 700);
  }
}

TEST(Distribution, NamesABadLine) {
  const auto sample = [](const std::string& text) {
    return [=] { input::sample_distribution(TextFile(text).path(), 10); };
  };
  for (const char* bad : {"1", "1 2 3", "-1 2", "1 2.5", "1 1,000", "1 99999999999999999999"}) {
    EXPECT_THAT(sample(std::string("0 1\n") + bad), fails_with(":2: "));
  }
  EXPECT_THAT(sample("3 0\n"), fails_with("holds no blocks"));
}

}  // namespace
}  // namespace dedup::bench
