// SPDX-License-Identifier: GPL-2.0-or-later
// The exact index, in RocksDB: where each fingerprint's content is stored. All of it is hints.
#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/error.hpp"
#include "pass/key.hpp"
#include "pass/policy.hpp"

namespace rocksdb {
class Cache;
class DB;
class WriteBatch;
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

// How far the work in parts has come: see lap.hpp. It is stored as it is.
struct Lap {
  uint64_t load_percent = 0;  // the data's need, of the room, when it did not fit; 0 while it does
  uint64_t ended_at = 0;      // the last lap
  // The index holds these fingerprints. Between laps the width is 0.
  uint64_t first = 0;
  uint64_t width = 0;
  uint64_t sweep = 0;
  uint64_t next_region = 0;

  bool is_needed() const { return load_percent != 0; }
  bool is_under_way() const { return width != 0; }
};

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
  void forget_history(uint64_t region);
  Lap lap() const;
  void set_lap(const Lap& lap);

  // Whether its files take more, without the copies that a compaction is making. It measures them
  // only when that may have changed.
  bool exceeds(uint64_t bytes);
  bool has_changed_since_checkpoint() const { return has_changed_; }
  uint64_t estimated_entries() const;
  uint64_t checkpoint() const;
  void set_checkpoint(uint64_t checkpoint);
  // RocksDB does not notice that its list of tables has lost its end. This moves the checkpoint
  // from the log to the newest table, as the next opening would, so that it is lost first.
  void empty_log();

 private:
  template <typename T>
  T get(const std::string& key) const;
  void write(rocksdb::WriteBatch& batch);
  template <typename T>
  void put(const std::string& key, const T& value);

  FingerprintKey key_;
  std::string path_;
  std::unique_ptr<rocksdb::DB> db_;
  std::optional<uint64_t> measured_bytes_;
  uint64_t written_bytes_ = 0;  // since then
  bool has_changed_ = false;
};

// Erases the indexes with plain fingerprints, which release 0.1 kept, from the folders of all
// volumes under `root`, running or not. It goes on after a failure, and tells `complain` of each.
void erase_plain_indexes(const std::filesystem::path& root,
                         const std::function<void(const std::string&)>& complain);

}  // namespace dedup::pass
