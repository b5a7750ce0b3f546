// SPDX-License-Identifier: GPL-2.0-or-later
// The exact index, in RocksDB: where each fingerprint's content is stored. All of it is hints.
#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/error.hpp"
#include "pass/key.hpp"
#include "pass/policy.hpp"

namespace rocksdb {
class Cache;
class DB;
class WriteBufferManager;
}  // namespace rocksdb

namespace dedup::pass {

// The index is of no more use: erase it and start again.
class IndexDamaged : public Error {
 public:
  using Error::Error;
};

// One budget for all open indexes together.
class IndexMemory {
 public:
  explicit IndexMemory(uint64_t bytes);

 private:
  friend class Index;

  uint64_t buffer_bytes_;
  std::shared_ptr<rocksdb::Cache> cache_;
  std::shared_ptr<rocksdb::WriteBufferManager> buffers_;
};

// Blocks that may hold a fingerprint's content. The first that does is its canonical. The others
// are gone, hold content whose fingerprint collides, or are copies that a hot region keeps.
using Candidates = std::vector<PhysicalBlock>;
inline constexpr size_t kMostCandidates = 4;
using CandidateLists = std::map<uint64_t, Candidates>;

using RegionHistory = std::array<BlockHistory, kRegionBlocks>;

class Index {
 public:
  // These take the volume's folder. An index under another key, or under none, is erased.
  Index(const std::filesystem::path& directory, const IndexMemory& memory,
        const FingerprintKey& key);
  static void erase(const std::filesystem::path& directory);
  ~Index();

  // All fingerprints that go in or out are under this.
  const FingerprintKey& key() const { return key_; }
  // Fills in the list of each key.
  void look_up(CandidateLists& lists) const;
  RegionHistory history(uint64_t region) const;
  // These survive the process, but only a checkpoint survives the machine.
  void update(const CandidateLists& lists);
  void set_history(uint64_t region, const RegionHistory& history);

  uint64_t estimated_entries() const;
  uint64_t checkpoint() const;
  void set_checkpoint(uint64_t checkpoint);

 private:
  template <typename T>
  T get(const std::string& key) const;

  FingerprintKey key_;
  std::string path_;
  std::unique_ptr<rocksdb::DB> db_;
};

// Erases the indexes with plain fingerprints, which release 0.1 kept, from the folders of all
// volumes under `root`, running or not. It goes on after a failure, and tells `complain` of each.
void erase_plain_indexes(const std::filesystem::path& root,
                         const std::function<void(const std::string&)>& complain);

}  // namespace dedup::pass
