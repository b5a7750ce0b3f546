// SPDX-License-Identifier: GPL-2.0-or-later
// Table lines and messages.
#include <dm-dedup/pack.h>
#include <dm-dedup/protocol.h>
#include <fmt/format.h>

#include <iterator>
#include <set>
#include <sstream>

#include "portable.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;

class Protocol : public testing::Test {
 protected:
  template <typename Parser, typename Result>
  std::string parse(Parser parser, const std::string& text, Result& result) {
    std::istringstream stream(text);
    words_.assign(std::istream_iterator<std::string>(stream), {});
    std::vector<char*> argv;
    argv.reserve(words_.size());
    for (std::string& word : words_) argv.push_back(word.data());
    return said(parser(argv.size(), argv.data(), &result));
  }
  std::string table(const std::string& text) { return parse(dd_parse_table_line, text, line); }
  std::string send(const std::string& text) { return parse(dd_parse_message, text, message); }

  dd_table_line line{};
  dd_message message{};

 private:
  std::vector<std::string> words_;
};

TEST_F(Protocol, ATableLineGivesDevicesAndTheLastValueOfEachKey) {
  ASSERT_EQ(table("8:0 8:16 6 memory 8M profile auto memory 16M"), "no fault");
  EXPECT_STREQ(line.data, "8:0");
  EXPECT_STREQ(line.metadata, "8:16");
  EXPECT_EQ(line.settings.present, 1U << DD_SET_MEMORY | 1U << DD_SET_PROFILE);
  EXPECT_EQ(line.settings.values[DD_SET_MEMORY], 16U << 20);
  ASSERT_EQ(table("8:0 - 0"), "no fault");
  EXPECT_EQ(line.metadata, nullptr);
  EXPECT_EQ(line.settings.present, 0U);
}

TEST_F(Protocol, AWrongTableLineIsToldItsMistake) {
  EXPECT_THAT(table(""), HasSubstr("Expected <data device>"));
  EXPECT_THAT(table("8:0"), HasSubstr("Expected <data device>"));
  for (const char* text :
       {"a - policy off", "a - 1 policy off", "a - 4 policy off", "a - 4294967298 policy off"}) {
    EXPECT_THAT(table(text), HasSubstr("number of words")) << text;
  }
  EXPECT_THAT(table("a - 1 policy"), HasSubstr("pairs"));
  EXPECT_THAT(table("a - 2 colour red"), HasSubstr("Unknown setting"));
  EXPECT_THAT(table("a - 2 policy auto"), HasSubstr("policy takes"));
}

TEST_F(Protocol, AMessageGivesItsVerbAndArguments) {
  using testing::FieldsAre;
  const auto parsed = [&](const char* text) {
    EXPECT_EQ(send(text), "no fault");
    return std::tuple(message.verb, message.setting, message.value, message.first, message.count);
  };
  EXPECT_THAT(parsed("stats"), FieldsAre(DD_MSG_STATS, -1, 0, 0, 0));
  EXPECT_THAT(parsed("get"), FieldsAre(DD_MSG_GET, -1, 0, 0, 0));
  EXPECT_THAT(parsed("get memory"), FieldsAre(DD_MSG_GET, DD_SET_MEMORY, 0, 0, 0));
  EXPECT_THAT(parsed("set memory 4M"), FieldsAre(DD_MSG_SET, DD_SET_MEMORY, 4 << 20, 0, 0));
  EXPECT_THAT(parsed("store verify auto"), FieldsAre(DD_MSG_STORE, DD_SET_VERIFY, DD_AUTO, 0, 0));
  EXPECT_THAT(parsed("map 5 9"), FieldsAre(DD_MSG_MAP, -1, 0, 5, 9));
  EXPECT_THAT(parsed("unshare 5 9"), FieldsAre(DD_MSG_UNSHARE, -1, 0, 5, 9));
  EXPECT_THAT(parsed("clone 2 5 9"), FieldsAre(DD_MSG_CLONE, -1, 0, 5, 9));
  EXPECT_EQ(message.source, 2U);
  EXPECT_THAT(parsed("grow 3 4 5"), FieldsAre(DD_MSG_GROW, -1, 0, 0, 0));
  EXPECT_THAT(message.sizes, FieldsAre(3, 4, 5, 0));
  EXPECT_THAT(parsed("move 5 9"), FieldsAre(DD_MSG_MOVE, -1, 0, 5, 9));
  EXPECT_THAT(parsed("move 5 9 7"), FieldsAre(DD_MSG_MOVE, -1, 7, 5, 9));
  EXPECT_THAT(parsed("share 1 2 3 whole"), FieldsAre(DD_MSG_SHARE, -1, 1, 0, 0));
  EXPECT_THAT(parsed("free 7"), FieldsAre(DD_MSG_FREE, -1, 7, 0, 0));
  EXPECT_THAT(parsed("heat 7"), FieldsAre(DD_MSG_HEAT, -1, 7, 0, 0));
  EXPECT_THAT(parsed("changed 1 2 3 4"), FieldsAre(DD_MSG_CHANGED, -1, 0, 3, 4));
  EXPECT_THAT(std::pair(message.history, message.generation), FieldsAre(1, 2));
  EXPECT_THAT(parsed("range add 6120ff 5 9 protect"), FieldsAre(DD_MSG_RANGE_ADD, -1, 0, 5, 9));
  EXPECT_THAT(message.range, FieldsAre(5, 9, DD_RANGE_PROTECT, testing::StrEq("a \xff")));
  EXPECT_THAT(parsed("range remove 61"), FieldsAre(DD_MSG_RANGE_REMOVE, -1, 0, 0, 0));
  EXPECT_THAT(parsed("share 1 2 3 4 5 253"), FieldsAre(DD_MSG_SHARE, -1, 0, 0, 0));
  EXPECT_THAT(message.run[message.runs - 1], FieldsAre(4, 5, 253));
}

TEST_F(Protocol, LabelsAndRunsAreRefusedJustPastTheirLimits) {
  EXPECT_EQ(send("range remove " + std::string(2 * 99, '6')), "no fault");
  for (const std::string& label : {std::string(2 * 100, '6'), {"616"}, {"6100"}, {"6A"}, {"-"}}) {
    EXPECT_THAT(send("range remove " + label), HasSubstr("1 to 99 bytes")) << label;
  }
  std::string share = "share";
  for (unsigned run = 0; run < DD_SHARE_RUNS; ++run) share += " 1 2 3";
  EXPECT_EQ(send(share), "no fault");
  EXPECT_THAT(send(share + " 1 2 3"), HasSubstr("up to 32 times"));
  for (const char* text :
       {"share 1 2 0", "share 1 2 256 1 2 1", "share 1 2 1 1 2 18446744073709551615"}) {
    EXPECT_THAT(send(text), HasSubstr("256 blocks")) << text;
  }
}

TEST_F(Protocol, AClusterMessageGivesItsGroupOrItsChunks) {
  EXPECT_EQ(send("member"), "no fault");
  EXPECT_EQ(message.verb, DD_MSG_MEMBER);
  EXPECT_EQ(send("groups 5 9"), "no fault");
  EXPECT_THAT(std::tie(message.verb, message.first, message.count),
              testing::FieldsAre(DD_MSG_GROUPS, 5, 9));
  for (unsigned grant = 0; grant < DD_GRANT_COUNT; ++grant) {
    EXPECT_EQ(send(std::string("grant 7 ") + dd_grant_names[grant]), "no fault");
    EXPECT_THAT(std::tie(message.verb, message.first, message.value),
                testing::FieldsAre(DD_MSG_GRANT, 7, grant));
  }
  const std::string mask = "12" + std::string(DD_MASK_DIGITS - 3, '0') + "8";
  for (const auto& [word, verb] : std::map<std::string, dd_verb>{{"pin", DD_MSG_PIN},
                                                                 {"unpin", DD_MSG_UNPIN},
                                                                 {"hold", DD_MSG_HOLD},
                                                                 {"release", DD_MSG_RELEASE}}) {
    ASSERT_EQ(send(fmt::format("{} 3 {} 4 {}", word, std::string(DD_MASK_DIGITS, 'f'), mask)),
              "no fault");
    EXPECT_THAT(std::tie(message.verb, message.chunks, message.chunk[1].number),
                testing::FieldsAre(verb, 2, 4));
    for (unsigned i = 0; i < DD_CHUNK_BLOCKS; ++i) {
      EXPECT_EQ(dd_chunk_has(&message.chunk[1], i), i == 0 || i == 5 || i == 255) << i;
    }
  }
}

TEST_F(Protocol, ChunksAreRefusedJustPastTheirLimits) {
  const std::string mask(DD_MASK_DIGITS, 'a');
  std::string hold = "hold";
  for (unsigned chunk = 0; chunk < DD_LEDGER_CHUNKS; ++chunk) hold += " 1 " + mask;
  EXPECT_EQ(send(hold), "no fault");
  EXPECT_THAT(send(hold + " 1 " + mask), HasSubstr("up to 24 times"));
  for (const std::string& words :
       {"1 " + mask + "a", "1 " + mask.substr(1), "1 A" + mask.substr(1), "-1 " + mask}) {
    EXPECT_THAT(send("pin " + words), HasSubstr("64 lower-case")) << words;
  }
  for (const char* text :
       {"member 1", "groups 1", "grant 1", "grant 1 mine", "grant x own", "pin", "release 1"}) {
    EXPECT_THAT(send(text), HasSubstr("Expected")) << text;
  }
}

TEST_F(Protocol, PackAndMendGiveTheirArgumentsAndRefuseAnyOthers) {
  const std::string masks =
      std::string(DD_MASK_DIGITS, '0') + " " + std::string(DD_MASK_DIGITS, 'f');
  for (const unsigned all : {0, 1}) {
    ASSERT_EQ(send("pack 7 " + masks + (all != 0 ? " all" : "")), "no fault");
    EXPECT_EQ(std::tuple(message.verb, message.first, message.value),
              std::tuple(DD_MSG_PACK, 7, all));
    EXPECT_TRUE(!dd_chunk_has(&message.chunk[0], 9) && dd_chunk_has(&message.chunk[1], 9));
  }
  ASSERT_EQ(send("pack 7 " + masks + " try"), "no fault");
  EXPECT_EQ(std::tuple(message.value, message.count), std::tuple(0, 1));
  const std::string content(2 * kBlockSize, 'c');
  ASSERT_EQ(send("mend 3 1125899906858624 " + content), "no fault");
  EXPECT_EQ(std::tuple(message.verb, message.first, message.source),
            std::tuple(DD_MSG_MEND, 3, dd_packed_address(500, 2, 0)));
  EXPECT_EQ(message.content, content);
  EXPECT_EQ(send("unpacked"), "no fault");
  for (const std::string& text : std::vector<std::string>{
           "pack", "pack 7", "pack " + masks, "pack x " + masks, "pack 7 " + masks + "f",
           "pack 7 " + masks + " most", "pack 7 " + masks + " all all", "unpacked 1", "mend 3 4",
           "mend 3 x " + content, "mend 3 4 " + content + "c", "mend 3 4 " + content.substr(1),
           "mend 3 4 g" + content.substr(1)}) {
    EXPECT_THAT(send(text), HasSubstr("Expected")) << text.substr(0, 20);
  }
}

RC_GTEST_PROP(Mask, ParsesAsItWasPrinted, (const std::set<uint8_t>& blocks)) {
  dd_chunk chunk{};
  for (const uint8_t block : blocks) dd_chunk_add(&chunk, block);
  std::array<char, DD_MASK_DIGITS + 1> text{};
  dd_mask_print(&chunk, text.data());
  dd_chunk parsed{};
  memset(parsed.mask, 0xff, sizeof(parsed.mask));
  RC_ASSERT(dd_mask_parse(text.data(), &parsed));
  for (unsigned i = 0; i < DD_CHUNK_BLOCKS; ++i)
    RC_ASSERT(dd_chunk_has(&parsed, i) == blocks.contains(i));
}

TEST_F(Protocol, AWrongMessageIsToldItsMistake) {
  for (const char* text :
       {"stats now", "get a b", "set policy", "store policy off off", "map 1", "map -1 1",
        "map 0 1K", "range", "range add 61 1", "range add 61 1 2 share", "range remove",
        "share 1 2", "changed 1 2 3", "heat x", "grow 1 2", "grow 1 2 3G", "clone 1 x 3"}) {
    EXPECT_THAT(send(text), HasSubstr("Expected")) << text;
  }
  for (const char* text : {"", "STATS", "get colour", "set colour red"}) {
    EXPECT_THAT(send(text), HasSubstr("Unknown")) << text;
  }
}

}  // namespace
}  // namespace dedup
