// SPDX-License-Identifier: GPL-2.0-or-later
// The reader of `receive`. Most inputs are given right checksums, so that they get past those.
#include "stream/stream.hpp"

#include <dm-dedup/pool.h>
#include <xxhash.h>

#include <utility>

#include "base/error.hpp"
#include "input.hpp"

namespace {

using namespace dedup::stream;

// What is valid if the input is all zeros.
std::vector<std::byte> make_stream(Input& input) {
  static const std::array<dedup::Block, 2> kData{};
  std::vector<std::byte> stream;
  uint64_t checksum = 0;
  bool is_checksum = false;
  const auto sink = [&](std::span<const std::byte> part) {
    if (std::exchange(is_checksum, !is_checksum)) return;
    const size_t start = stream.size();
    stream.insert(stream.end(), part.begin(), part.end());
    for (unsigned flips = input.take<uint8_t>() % 4; flips > 0; --flips)
      input.mutate(stream[start + input.take<uint8_t>() % part.size()]);
    checksum = XXH64(&stream[start], part.size(), checksum);
    for (unsigned i = 0; i < 8; ++i) stream.push_back(static_cast<std::byte>(checksum >> 8 * i));
  };
  Writer writer(sink, {{{1}, "new"}, {}, 1000});
  for (uint64_t at = 2; !input.empty() && at < 30; at += 2) {
    const auto kind = static_cast<Kind>(1 + input.take<uint8_t>() % 3);
    writer.put({kind, at, 2, 0, std::span(kData).first(kind == Kind::kData ? 2 : 0)});
  }
  writer.put({});
  return stream;
}

// Requires that `receive` could apply it without leaving the snapshot's range.
void read_stream(std::span<const std::byte> rest) {
  Reader reader([&](std::span<std::byte> part) {
    const size_t count = std::min(part.size(), rest.size());
    std::copy_n(rest.begin(), count, part.begin());
    rest = rest.subspan(count);
    return count;
  });
  const Header& header = reader.header();
  REQUIRE(header.blocks != 0 && header.blocks <= kMostBlocks);
  REQUIRE(dd_is_disk_name(header.snapshot.name.data(), header.snapshot.name.size()));
  uint64_t reached = 0;
  for (Frame frame; (frame = reader.next()).kind != Kind::kEnd;) {
    REQUIRE(frame.kind == Kind::kData || frame.kind == Kind::kHole || frame.kind == Kind::kCopy);
    REQUIRE(frame.first >= reached && frame.first < header.blocks);
    REQUIRE(frame.blocks != 0 && frame.blocks <= header.blocks - frame.first);
    REQUIRE(frame.data.size() == (frame.kind == Kind::kData ? frame.blocks : 0));
    REQUIRE(frame.kind != Kind::kCopy ||
            (frame.source < frame.first && frame.source + frame.blocks <= frame.first));
    reached = frame.first + frame.blocks;
  }
  REQUIRE(rest.empty());
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) try {
  Input input(data, size);
  const auto cut = input.take<uint16_t>();
  if (cut == UINT16_MAX) {
    read_stream(std::as_bytes(std::span(data, size).subspan(2)));
  } else {
    const std::vector<std::byte> stream = make_stream(input);
    read_stream(std::span(stream).first(stream.size() - std::min<size_t>(cut, stream.size())));
  }
  return 0;
} catch (const dedup::Error&) {
  return 0;
}
