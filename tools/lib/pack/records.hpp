// SPDX-License-Identifier: GPL-2.0-or-later
// The files that packing keeps in a volume's folder. Their loss costs no data.
#pragma once

#include <map>

#include "pack/census.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

// The blocks of a region that did not compress, in chunks of 32. It is stored as it is.
struct Refusals {
  static constexpr size_t kChunkBlocks = 32;
  static constexpr size_t kChunks = kRegionBlocks / kChunkBlocks;

  std::array<uint32_t, kChunks> blocks{};
  std::array<uint16_t, kChunks> digests{};  // of their keyed fingerprints
  uint32_t retriable = 0;                   // the chunks with one that might still save a little

  bool operator==(const Refusals&) const = default;
};

// A sparse file.
class RefusalTable {
 public:
  explicit RefusalTable(const std::filesystem::path& directory);

  Refusals get(uint64_t region) const;
  void put(uint64_t region, const Refusals& refusals);

 private:
  std::string path_;
  FileDescriptor file_;
};

// Tells one set of moves from another, in any order.
class MoveDigest {
 public:
  void add(PhysicalBlock from, PhysicalBlock to);
  bool operator==(const MoveDigest&) const = default;

 private:
  uint64_t sum_ = 0;
};

// What some addresses mapped to before they were packed or unpacked: see forwarding.hpp.
class LinkLog {
 public:
  explicit LinkLog(const std::filesystem::path& directory);
  // Creates nothing.
  static bool has_entries(const std::filesystem::path& directory);

  uint64_t size() const { return size_; }
  void append(std::span<const Link> links);
  void cut(uint64_t size);
  // Those that are not damaged.
  void for_each(const std::function<void(const Link&)>& visit) const;
  void clear();

  // Where the addresses of a region went then. Only memory keeps that.
  MoveDigest& moves_in(uint64_t region) { return moves_[region]; }

 private:
  std::string path_;
  FileDescriptor file_;
  uint64_t size_;
  std::map<uint64_t, MoveDigest> moves_;
};

}  // namespace dedup::pass
