// SPDX-License-Identifier: GPL-2.0-or-later
#include "stream/stream.hpp"

#include <dm-dedup/pool.h>
#include <xxhash.h>

#include <algorithm>

#include "base/error.hpp"

namespace dedup::stream {
namespace {

constexpr std::string_view kMagic = "DD-SNAP\n";

struct StoredIdentity {
  std::array<uint8_t, DD_UUID_SIZE> uuid;
  std::array<char, DD_DISK_NAME_SIZE> name;
};

struct StoredHeader {
  std::array<char, kMagic.size()> magic;
  __le32 version;
  __le32 features;  // a reader must know each
  __le64 blocks;
  __le64 created;
  StoredIdentity snapshot;
  StoredIdentity base;
};

struct StoredFrame {
  __le32 kind;
  __le32 reserved;
  __le64 first;
  __le64 blocks;
  __le64 source;
};

static_assert(sizeof(StoredHeader) == 192 && sizeof(StoredFrame) == 32);

template <typename T>
std::span<std::byte> bytes_of(T& value) {
  return std::as_writable_bytes(std::span(&value, 1));
}

// Each checksum is the next one's seed, so no part can be left out, repeated or moved.
uint64_t chain(uint64_t checksum, std::span<const std::byte> bytes) {
  return XXH64(bytes.data(), bytes.size(), checksum);
}

StoredIdentity to_stored(const Identity& identity) {
  StoredIdentity stored{identity.uuid, {}};
  identity.name.copy(stored.name.data(), stored.name.size());
  return stored;
}

Identity from_stored(const StoredIdentity& stored) {
  return {stored.uuid, {stored.name.data(), strnlen(stored.name.data(), stored.name.size())}};
}

bool is_valid(const Identity& identity) {
  return identity.uuid != Identity{}.uuid &&
         dd_is_disk_name(identity.name.data(), identity.name.size());
}

// Null, or what is wrong with a frame that follows blocks up to `reached`.
const char* frame_fault(const Frame& frame, uint64_t reached, uint64_t size) {
  if (frame.kind < Kind::kData || frame.kind > Kind::kEnd) return "a frame is of an unknown kind";
  if (frame.kind != Kind::kCopy && frame.source != 0) return "a frame has a source, but is no copy";
  if (frame.kind == Kind::kEnd)
    return frame.first == 0 && frame.blocks == 0 ? nullptr : "its end has blocks";
  if (frame.blocks == 0 || (frame.kind == Kind::kData && frame.blocks > kMostDataBlocks))
    return "a frame has an impossible length";
  if (frame.first > size || frame.blocks > size - frame.first)
    return "a frame lies beyond the snapshot's end";
  if (frame.first < reached) return "its frames are out of order";
  if (frame.kind == Kind::kCopy &&
      (frame.source > frame.first || frame.blocks > frame.first - frame.source)) {
    return "a frame copies what has not come yet";
  }
  return nullptr;
}

}  // namespace

Writer::Writer(Sink sink, const Header& header) : sink_(std::move(sink)) {
  StoredHeader stored{.version = __cpu_to_le32(kVersion),
                      .blocks = __cpu_to_le64(header.blocks),
                      .created = __cpu_to_le64(header.created),
                      .snapshot = to_stored(header.snapshot),
                      .base = to_stored(header.base)};
  std::ranges::copy(kMagic, stored.magic.begin());
  put_checked(bytes_of(stored));
}

void Writer::put(const Frame& frame) {
  StoredFrame stored{__cpu_to_le32(static_cast<uint32_t>(frame.kind)), 0,
                     __cpu_to_le64(frame.first), __cpu_to_le64(frame.blocks),
                     __cpu_to_le64(frame.source)};
  put_checked(bytes_of(stored));
  if (!frame.data.empty()) put_checked(std::as_bytes(frame.data));
}

void Writer::put_checked(std::span<const std::byte> bytes) {
  checksum_ = chain(checksum_, bytes);
  __le64 stored = __cpu_to_le64(checksum_);
  sink_(bytes);
  sink_(bytes_of(stored));
}

Reader::Reader(Source source) : source_(std::move(source)) {
  StoredHeader stored{};
  const size_t count = read_some(bytes_of(stored.magic));
  if (count == 0) throw Error("The stream is empty: see why dedupctl send has failed");
  if (!kMagic.starts_with(std::string_view(stored.magic.data(), count)))
    throw Error("The input is not a stream of dedupctl send: decompress or decrypt it first");
  read(bytes_of(stored).subspan(count));
  // A later version keeps the header's length, so that this can tell it from damage.
  check(bytes_of(stored));
  if (__le32_to_cpu(stored.version) != kVersion || stored.features != 0)
    throw Error("The stream has an unknown version or feature: use a newer dm-dedup");
  header_ = {from_stored(stored.snapshot), from_stored(stored.base), __le64_to_cpu(stored.blocks),
             __le64_to_cpu(stored.created)};
  if (header_.blocks == 0 || header_.blocks > kMostBlocks) refuse("its size is impossible");
  if (!is_valid(header_.snapshot) || (header_.base.exists() && !is_valid(header_.base)))
    refuse("it names an impossible snapshot");
}

Frame Reader::next() {
  StoredFrame stored{};
  read(bytes_of(stored));
  check(bytes_of(stored));
  Frame frame{static_cast<Kind>(__le32_to_cpu(stored.kind)), __le64_to_cpu(stored.first),
              __le64_to_cpu(stored.blocks), __le64_to_cpu(stored.source)};
  if (stored.reserved != 0) refuse("a frame has an unknown field");
  if (const char* fault = frame_fault(frame, reached_, header_.blocks)) refuse(fault);
  reached_ = frame.first + frame.blocks;
  if (frame.kind == Kind::kData) {
    if (data_.size() < frame.blocks) data_.resize(frame.blocks);
    const std::span data = std::span(data_).first(frame.blocks);
    read(std::as_writable_bytes(data));
    check(std::as_bytes(data));
    frame.data = data;
  }
  if (char more = 0; frame.kind == Kind::kEnd && read_some(bytes_of(more)) != 0)
    throw Error("More follows the stream's end: receive one stream at a time");
  return frame;
}

size_t Reader::read_some(std::span<std::byte> bytes) {
  size_t done = 0;
  for (size_t count = 1; count != 0 && done < bytes.size(); done += count)
    count = source_(bytes.subspan(done));
  offset_ += done;
  return done;
}

void Reader::read(std::span<std::byte> bytes) {
  if (read_some(bytes) == bytes.size()) return;
  throw Error("The stream is cut short, after " + std::to_string(offset_) +
              " bytes: send it again");
}

void Reader::check(std::span<const std::byte> bytes) {
  __le64 stored = 0;
  read(bytes_of(stored));
  checksum_ = chain(checksum_, bytes);
  if (__le64_to_cpu(stored) != checksum_) refuse("a checksum does not match");
}

void Reader::refuse(const char* fault) const {
  throw Error("The stream is damaged before byte " + std::to_string(offset_) + " (" + fault +
              "): send it again");
}

}  // namespace dedup::stream
