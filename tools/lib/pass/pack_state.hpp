// SPDX-License-Identifier: GPL-2.0-or-later
// What is kept about a volume's compression between passes. Its loss costs only time.
#pragma once

#include "pass/census.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

// It is stored as it is.
struct PackSummary {
  uint64_t walked_at = 0;
  uint64_t walked_for =
      0;  // the PackWork::signature that the waiting regions have been tried under
  uint64_t sampled_at = 0;
  uint64_t sampled_from = 0;    // so many plain blocks
  uint64_t saving_percent = 0;  // of those
};

// A missing or damaged one is empty.
PackSummary load_pack_summary(const std::filesystem::path& directory);
void save_pack_summary(const std::filesystem::path& directory, const PackSummary& summary);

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

 private:
  std::string path_;
  FileDescriptor file_;
  uint64_t size_;
};

}  // namespace dedup::pass
