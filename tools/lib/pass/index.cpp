// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/index.hpp"

#include <fmt/format.h>
#include <rocksdb/cache.h>
#include <rocksdb/db.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/perf_level.h>
#include <rocksdb/slice_transform.h>
#include <rocksdb/table.h>
#include <rocksdb/write_buffer_manager.h>

#include <cerrno>
#include <cstring>

#include "pass/budget.hpp"
#include "pass/state.hpp"

namespace dedup::pass {
namespace {

constexpr const char* kCheckpointKey = "c";
constexpr const char* kLapKey = "l";

// Big-endian, so that keys sort as their numbers do.
std::string key_of(char kind, uint64_t number) {
  std::string key(1, kind);
  for (int shift = 56; shift >= 0; shift -= 8) key += static_cast<char>(number >> shift);
  return key;
}

template <typename T>
rocksdb::Slice bytes_of(const T* values, size_t count) {
  return {reinterpret_cast<const char*>(values), count * sizeof(T)};
}

void require(const rocksdb::Status& status, const std::string& path) {
  if (status.ok()) return;
  const std::string message = path + ": " + status.ToString();
  if (status.IsNoSpace()) throw Error(message + ": make room, or set DEDUP_STATE_DIR");
  throw IndexDamaged(message);
}

// Failures arrive as statuses, and RocksDB's own log would only grow.
class Silence final : public rocksdb::Logger {
 public:
  using Logger::Logv;
  void Logv(const char*, va_list) override {}
};

rocksdb::BlockBasedTableOptions table_options(const std::shared_ptr<rocksdb::Cache>& cache) {
  rocksdb::BlockBasedTableOptions table;
  table.block_cache = cache;
  // Most fingerprints are new, and the filter answers for those without a read.
  table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(10));
  // Otherwise filters and indexes would take memory in proportion to the volume.
  table.cache_index_and_filter_blocks = true;
  table.partition_filters = true;
  table.index_type = rocksdb::BlockBasedTableOptions::kTwoLevelIndexSearch;
  return table;
}

// RocksDB 11 takes only a smart pointer, and Debian 12's only a raw one.
template <typename Db>
rocksdb::Status open_db(const rocksdb::Options& options, const std::string& path,
                        std::unique_ptr<Db>& db) {
  if constexpr (requires { Db::Open(options, path, &db); }) {
    return Db::Open(options, path, &db);
  } else {
    Db* opened = nullptr;
    rocksdb::Status status = Db::Open(options, path, &opened);
    db.reset(opened);
    return status;
  }
}

using FolderEntry = std::filesystem::directory_entry;

// A missing folder is empty.
std::vector<FolderEntry> entries_in(const std::filesystem::path& folder) {
  std::error_code error;
  std::vector<FolderEntry> entries;
  for (std::filesystem::directory_iterator at(folder, error), end; at != end; at.increment(error)) {
    entries.push_back(*at);
  }
  if (!error || error.value() == ENOENT || error.value() == ENOTDIR) return entries;
  throw SystemError(error.value(), folder.string() + ": Cannot list the folder");
}

void erase_path(const std::filesystem::path& path) {
  std::error_code error;
  std::filesystem::remove_all(path, error);
  if (error && error.value() != ENOENT)
    throw SystemError(error.value(), path.string() + ": Cannot erase the index");
}

// An index lies in a folder that is named by its key's id. Release 0.1 had its files beside those.
void erase_plain_index(const std::filesystem::path& directory) {
  for (const FolderEntry& entry : entries_in(index_folder(directory))) {
    std::error_code ignored;
    if (entry.is_regular_file(ignored)) erase_path(entry);
  }
}

}  // namespace

// The other half is for compactions, the allocator's slack and the program.
IndexMemory::IndexMemory(uint64_t bytes)
    : buffer_bytes_(bytes / 8),
      cache_(rocksdb::NewLRUCache(bytes / 4, 2, false, 0.8)),
      buffers_(std::make_shared<rocksdb::WriteBufferManager>(bytes / 4)) {}

Index::Index(const std::filesystem::path& directory, const IndexMemory& memory,
             const FingerprintKey& key)
    : key_(key), path_(index_folder(directory) / fmt::format("{:016x}", key.id())) {
  for (const FolderEntry& entry : entries_in(index_folder(directory))) {
    if (entry.path() != path_) erase_path(entry);
  }
  // Each opening begins a log, and RocksDB 7 removes those only after something has been written.
  for (const FolderEntry& entry : entries_in(path_)) {
    std::error_code unknown;
    if (entry.path().extension() == ".log" && entry.file_size(unknown) == 0) erase_path(entry);
  }
  // If this fails, so does RocksDB, which tells a lack of space from damage.
  std::error_code ignored;
  std::filesystem::create_directory(index_folder(directory), ignored);
  // Otherwise this thread counts every comparison of keys.
  rocksdb::SetPerfLevel(rocksdb::kDisable);
  rocksdb::Options options;
  options.create_if_missing = true;
  options.info_log = std::make_shared<Silence>();
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  options.max_open_files = 128;
  options.max_file_opening_threads = 1;
  options.allow_fallocate = false;
  // By default, damage in the log's middle would drop the rest in silence.
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kTolerateCorruptedTailRecords;
  options.compression = rocksdb::kNoCompression;
  options.level_compaction_dynamic_level_bytes = true;
  options.write_buffer_size = memory.buffer_bytes_;
  options.write_buffer_manager = memory.buffers_;
  // A batch is sorted, so each insertion starts from the one before.
  options.memtable_insert_with_hint_prefix_extractor.reset(rocksdb::NewFixedPrefixTransform(1));
  options.memtable_whole_key_filtering = true;
  options.memtable_prefix_bloom_size_ratio = 0.03;
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table_options(memory.cache_)));
  require(open_db(options, path_, db_), path_);
}

Index::~Index() = default;

void Index::erase(const std::filesystem::path& directory) { erase_path(index_folder(directory)); }

void Index::look_up(CandidateLists& lists) const {
  std::vector<std::string> keys;
  for (const auto& entry : lists) keys.push_back(key_of('f', entry.first));
  const std::vector<rocksdb::Slice> slices(keys.begin(), keys.end());
  std::vector<rocksdb::PinnableSlice> values(keys.size());
  std::vector<rocksdb::Status> statuses(keys.size());
  db_->MultiGet({}, db_->DefaultColumnFamily(), keys.size(), slices.data(), values.data(),
                statuses.data(), true);
  size_t i = 0;
  for (auto& [fingerprint, candidates] : lists) {
    if (!statuses[i].IsNotFound()) {
      require(statuses[i], path_);
      candidates.resize(std::min(values[i].size() / sizeof(PhysicalBlock), kMostCandidates));
      std::copy_n(values[i].data(), candidates.size() * sizeof(PhysicalBlock),
                  reinterpret_cast<char*>(candidates.data()));
    }
    ++i;
  }
}

template <typename T>
T Index::get(const std::string& key) const {
  std::string bytes;
  const rocksdb::Status status = db_->Get({}, key, &bytes);
  if (!status.IsNotFound()) require(status, path_);
  T value{};
  if (bytes.size() == sizeof value) std::memcpy(&value, bytes.data(), sizeof value);
  return value;
}

RegionHistory Index::history(uint64_t region) const {
  return get<RegionHistory>(key_of('r', region));
}

void Index::update(const CandidateLists& lists) {
  rocksdb::WriteBatch batch;
  for (const auto& [fingerprint, candidates] : lists) {
    require(batch.Put(key_of('f', fingerprint), bytes_of(candidates.data(), candidates.size())),
            path_);
  }
  write(batch);
}

void Index::write(rocksdb::WriteBatch& batch) {
  if (batch.Count() == 0) return;
  written_bytes_ += batch.GetDataSize();
  has_changed_ = true;
  require(db_->Write({}, &batch), path_);
}

template <typename T>
void Index::put(const std::string& key, const T& value) {
  rocksdb::WriteBatch batch;
  require(batch.Put(key, bytes_of(&value, 1)), path_);
  write(batch);
}

void Index::set_history(uint64_t region, const RegionHistory& history) {
  put(key_of('r', region), history);
}

void Index::forget_history(uint64_t region) {
  rocksdb::WriteBatch batch;
  require(batch.Delete(key_of('r', region)), path_);
  write(batch);
}

Lap Index::lap() const { return get<Lap>(kLapKey); }

void Index::set_lap(const Lap& lap) { put(kLapKey, lap); }

bool Index::exceeds(uint64_t bytes) {
  if (!measured_bytes_ || written_bytes_ > bytes / 64) {
    uint64_t size = 0;
    db_->GetIntProperty(rocksdb::DB::Properties::kLiveSstFilesSize, &size);
    for (const FolderEntry& entry : entries_in(path_)) {
      std::error_code gone;
      const uint64_t file = entry.path().extension() != ".sst" ? entry.file_size(gone) : 0;
      if (!gone) size += file;
    }
    measured_bytes_ = size;
    written_bytes_ = 0;
  }
  return *measured_bytes_ > bytes;
}

uint64_t Index::estimated_entries() const {
  uint64_t entries = 0;
  return db_->GetIntProperty(rocksdb::DB::Properties::kEstimateNumKeys, &entries) ? entries : 0;
}

uint64_t Index::checkpoint() const { return get<uint64_t>(kCheckpointKey); }

void Index::set_checkpoint(uint64_t checkpoint) {
  rocksdb::WriteOptions durable;
  durable.sync = true;
  require(db_->Put(durable, kCheckpointKey, bytes_of(&checkpoint, 1)), path_);
  has_changed_ = false;
}

// If it fails, the log still has everything.
void Index::empty_log() { db_->Flush({}).PermitUncheckedError(); }

void erase_plain_indexes(const std::filesystem::path& root,
                         const std::function<void(const std::string&)>& complain) {
  const auto attempt = [&](const std::function<void()>& work) {
    try {
      work();
    } catch (const Error& error) {
      complain(fmt::format("{}. It may hold plain fingerprints: delete it", error.what()));
    }
  };
  attempt([&] {
    for (const FolderEntry& volume : entries_in(root)) {
      if (!is_volume_folder(volume)) continue;
      attempt([&] { erase_plain_index(volume); });
      attempt([&] { erase_plain_index(volume.path() / "cluster"); });
    }
  });
}

}  // namespace dedup::pass
