// SPDX-License-Identifier: GPL-2.0-or-later
// Numbers and settings, as text and as they are stored.
#include <dm-dedup/protocol.h>
#include <dm-dedup/validate.h>

#include <array>
#include <map>

#include "portable.hpp"

namespace dedup {
namespace {

using testing::HasSubstr;

TEST(Numbers, SizesArePowersOf1024AndNeverWrap) {
  const std::map<std::string, uint64_t> good{{"0", 0},
                                             {"007", 7},
                                             {"4k", 4096},
                                             {"3M", 3 << 20},
                                             {"1G", 1 << 30},
                                             {"1T", 1ULL << 40},
                                             {"16383P", 16383ULL << 50},
                                             {"18446744073709551615", ~0ULL}};
  __u64 value = 0;
  for (const auto& [text, expected] : good) {
    EXPECT_TRUE(dd_parse_size(text.c_str(), &value)) << text;
    EXPECT_EQ(value, expected);
  }
  for (const char* text : {"", "K", "-1", "+1", " 1", "1 ", "1.5G", "0x10", "1KB", "1E", "16384P",
                           "18446744073709551616"}) {
    EXPECT_FALSE(dd_parse_size(text, &value)) << text;
    EXPECT_FALSE(dd_parse_number(text, &value)) << text;
  }
  EXPECT_FALSE(dd_parse_number("1K", &value));
}

RC_GTEST_PROP(Settings, EveryAllowedValueSurvivesPrintingAndParsing, ()) {
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    const dd_setting_info& info = dd_settings[setting];
    for (const __u64 value : {info.initial, info.min, info.max, __u64{any(info.min, info.max)}}) {
      std::array<char, DD_VALUE_SIZE> text{};
      dd_setting_print(setting, value, text.data());
      __u64 parsed = 0;
      RC_ASSERT(said(dd_setting_parse(setting, text.data(), &parsed)) == "no fault");
      RC_ASSERT(parsed == value && dd_setting_allows(setting, value));
    }
  }
}

TEST(Settings, ARefusalNamesTheKeyAndEveryWordItTakes) {
  for (int setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    const dd_setting_info& info = dd_settings[setting];
    EXPECT_EQ(dd_setting_find(info.key), setting);
    for (const std::string& text : {std::string(), std::to_string(info.max + 1),
                                    std::to_string(info.min - 1), std::to_string(DD_AUTO)}) {
      __u64 value = 0;
      EXPECT_THAT(said(dd_setting_parse(setting, text.c_str(), &value)), HasSubstr(info.key))
          << text;
    }
    for (uint64_t word = 0; info.type == DD_TYPE_WORD && word <= info.max; ++word) {
      EXPECT_THAT(info.refusal, HasSubstr(info.words[word]));
    }
  }
}

TEST(Settings, StoredOnesFromANewerVersionAreLeftOut) {
  dd_stored_settings stored{};
  stored.present = 1ULL << DD_SET_POLICY | 1ULL << DD_SET_LAZY_DELAY_MS | 1ULL << 55;
  stored.values[DD_SET_POLICY] = 1000;
  stored.values[DD_SET_LAZY_DELAY_MS] = 7;
  dd_layer layer{};
  dd_layer_from_stored(&stored, &layer);
  EXPECT_EQ(layer.present, 1ULL << DD_SET_LAZY_DELAY_MS);
  EXPECT_EQ(layer.values[DD_SET_LAZY_DELAY_MS], 7U);
}

}  // namespace
}  // namespace dedup
