// SPDX-License-Identifier: GPL-2.0-or-later
// The stream between `send` and `receive`, which docs/format.md describes. Nothing here does I/O.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <vector>

#include "base/blocks.hpp"

namespace dedup::stream {

inline constexpr uint32_t kVersion = 1;
inline constexpr uint64_t kMostDataBlocks = 256;  // in one frame
inline constexpr uint64_t kMostBlocks = uint64_t{1} << 38;

// A snapshot.
struct Identity {
  std::array<uint8_t, DD_UUID_SIZE> uuid{};
  std::string name{};

  bool exists() const { return *this != Identity{}; }
  bool operator==(const Identity&) const = default;
};

struct Header {
  Identity snapshot{};
  Identity base{};  // that the frames change; without one they start from zeros
  uint64_t blocks = 0;
  uint64_t created = 0;

  bool operator==(const Header&) const = default;
};

enum class Kind : uint32_t {
  kData = 1,
  kHole,
  kCopy,  // of earlier blocks of the new snapshot
  kEnd,
};

// Frames ascend, and do not overlap.
struct Frame {
  Kind kind = Kind::kEnd;
  uint64_t first = 0;
  uint64_t blocks = 0;
  uint64_t source = 0;  // of a copy
  std::span<const Block> data{};
};

class Writer {
 public:
  // It is given everything, in order.
  using Sink = std::function<void(std::span<const std::byte>)>;

  Writer(Sink sink, const Header& header);

  // The last is Frame{}.
  void put(const Frame& frame);

 private:
  void put_checked(std::span<const std::byte> bytes);

  Sink sink_;
  uint64_t checksum_ = 0;
};

// Gives out only what has passed every check. Anything else throws an Error.
class Reader {
 public:
  // Returns how much it has filled, which is 0 only at the end.
  using Source = std::function<size_t(std::span<std::byte>)>;

  explicit Reader(Source source);

  const Header& header() const { return header_; }
  // Its data lasts until the next call. Only a whole stream has a frame of kind kEnd.
  Frame next();

 private:
  size_t read_some(std::span<std::byte> bytes);
  void read(std::span<std::byte> bytes);
  void check(std::span<const std::byte> bytes);
  [[noreturn]] void refuse(const char* fault) const;

  Source source_;
  Header header_;
  uint64_t checksum_ = 0;
  uint64_t offset_ = 0;
  uint64_t reached_ = 0;  // the end of the last frame's blocks
  std::vector<Block> data_;
};

}  // namespace dedup::stream
