// SPDX-License-Identifier: GPL-2.0-or-later
// The stream of `send`. tests/fuzz/stream.cpp gives its reader anything else.
#include "stream/stream.hpp"

#include <gtest/gtest.h>

#include "base/error.hpp"

namespace dedup::stream {
namespace {

const Header kHeader{{{1}, "new"}, {{2}, "old"}, 100, 1234};
const Block kContent{{std::byte{7}}};

std::string written(const std::vector<Frame>& frames, const Header& header = kHeader) {
  std::string bytes;
  const auto sink = [&](std::span<const std::byte> part) {
    bytes.append(reinterpret_cast<const char*>(part.data()), part.size());
  };
  Writer writer(sink, header);
  for (const Frame& frame : frames) writer.put(frame);
  writer.put({});
  return bytes;
}

// Returns the kinds of its frames, or the error.
std::string outcome(std::string_view bytes) try {
  Reader reader([&](std::span<std::byte> part) {
    const size_t count =
        bytes.copy(reinterpret_cast<char*>(part.data()), std::min<size_t>(part.size(), 999));
    bytes.remove_prefix(count);
    return count;
  });
  EXPECT_EQ(reader.header(), kHeader);
  std::string kinds;
  for (Frame frame; (frame = reader.next()).kind != Kind::kEnd;) {
    kinds += std::to_string(static_cast<int>(frame.kind));
    for (const Block& block : frame.data) EXPECT_EQ(memcmp(&block, &kContent, kBlockSize), 0);
  }
  return kinds;
} catch (const Error& error) {
  return error.what();
}

bool says(std::string_view bytes, const char* words) {
  return outcome(bytes).find(words) != std::string::npos;
}

std::string example() {
  return written(
      {{Kind::kData, 1, 1, 0, {&kContent, 1}}, {Kind::kHole, 2, 8}, {Kind::kCopy, 99, 1, 1}});
}

TEST(Stream, EveryCutAndEveryChangedByteIsRefused) {
  const std::string whole = example();
  ASSERT_EQ(outcome(whole), "123");
  for (size_t at = 0; at < whole.size(); ++at) {
    ASSERT_TRUE(says(whole.substr(0, at), at == 0 ? "empty" : "cut short")) << at;
    std::string changed = whole;
    changed[at] ^= static_cast<char>(1 << at % 8);
    ASSERT_TRUE(says(changed, at < 8 ? "not a stream" : "checksum")) << at;
  }
  EXPECT_TRUE(says(whole + "x", "More follows"));
  EXPECT_TRUE(says(std::string(whole).erase(whole.size() - 120, 40), "checksum"));
}

TEST(Stream, WhatHasRightChecksumsButMakesNoSenseIsRefused) {
  EXPECT_TRUE(says(written({{Kind::kHole, 99, 2}}), "beyond"));
  EXPECT_TRUE(says(written({{Kind::kHole, 5, UINT64_MAX}}), "beyond"));
  EXPECT_TRUE(says(written({{Kind::kHole, 5, 2}, {Kind::kHole, 6, 1}}), "order"));
  EXPECT_TRUE(says(written({{Kind::kCopy, 5, 2, 4}}), "not come yet"));
  EXPECT_TRUE(says(written({{Kind::kData, 0, 257}}), "length"));
  EXPECT_TRUE(says(written({{Kind{9}, 0, 1}}), "unknown kind"));
  EXPECT_TRUE(says(written({}, {{{1}, "../a"}, {}, 100}), "impossible snapshot"));
  EXPECT_TRUE(says(written({}, {{{1}, "a"}, {}, kMostBlocks + 1}), "size"));
}

}  // namespace
}  // namespace dedup::stream
