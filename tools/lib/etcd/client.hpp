// SPDX-License-Identifier: GPL-2.0-or-later
// A client of etcd's JSON gateway.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/error.hpp"
#include "base/json.hpp"

namespace dedup::cluster {

// etcd's default limits.
inline constexpr size_t kMostOperations = 128;
inline constexpr size_t kLargestRequest = 1536 << 10;

// How etcd is reached. The last three are paths, or empty.
struct Contact {
  std::vector<std::string> endpoints{};
  std::string ca_file{};
  std::string certificate_file{};
  std::string key_file{};

  // Throws a UsageError if it cannot be right.
  void check() const;
  bool operator==(const Contact&) const = default;
};

// etcd did not answer, or refused. A transaction may have been applied all the same.
class EtcdError : public Error {
 public:
  using Error::Error;
};

// A key as it was read.
struct Record {
  std::string key{};
  std::string value{};
  uint64_t created = 0;  // revisions, which are 0 if there is no such key
  uint64_t modified = 0;

  bool exists() const { return modified != 0; }
};

// The keys from `first` up to, and without, `end`.
struct KeyRange {
  std::string first;
  std::string end;

  // The prefix ends with a slash.
  static KeyRange under(const std::string& prefix);
};

struct Transaction {
  // It applies only if all these are unchanged. Values count too: a restored etcd uses revisions
  // a second time.
  std::map<std::string, Record> expected;
  std::map<std::string, std::optional<std::string>> changes;
  std::optional<KeyRange> dropped;
  // Shorter conditions: keys that have these values, whenever written, and ranges with no key.
  std::map<std::string, std::string> expected_values{};
  std::vector<KeyRange> expected_empty{};

  void expect(const Record& record) { expected.emplace(record.key, record); }
  void put(const std::string& key, std::string value = {}) { changes[key] = std::move(value); }
  void erase(const std::string& key) { changes[key] = std::nullopt; }
};

struct Traffic {
  uint64_t requests = 0;
  uint64_t bytes = 0;  // of the bodies, both ways
  uint64_t transactions = 0;
  uint64_t conflicts = 0;
  uint64_t keys_walked = 0;  // by etcd, in the ranges that pages were taken from
};

// For one thread. Every read is linearizable.
class Etcd {
 public:
  explicit Etcd(Contact contact);
  virtual ~Etcd();

  // One record for each key, however many.
  std::vector<Record> get(std::span<const std::string> keys);
  Record get(const std::string& key) { return get({&key, 1}).front(); }
  // All the records in these ranges, however many of those. One with no end is a single key.
  std::vector<Record> get_ranges(std::span<const KeyRange> ranges);
  // The first records of the range, as of one moment. etcd walks all its keys, however few are
  // asked for.
  std::vector<Record> page(const KeyRange& range, size_t most);
  // Each page is read at the newest revision, so no compaction can end this.
  void scan(KeyRange range, const std::function<void(const Record&)>& visit);
  // Returns its revision, or nothing if something was not as expected. That may be its own doing:
  // it is sent again when an answer is lost.
  std::optional<uint64_t> commit(const Transaction& transaction);

  // Of the etcd cluster that answered last.
  uint64_t identity() const { return identity_; }
  // How often an answer came from another cluster than the one before, or from an earlier state.
  uint64_t breaks() const { return breaks_; }
  const Traffic& traffic() const { return traffic_; }

 protected:
  // Returns the first endpoint's answer that is no passing failure.
  virtual std::string post(const std::string& path, const std::string& body);

 private:
  class Connection;

  // The records of each range.
  std::vector<std::vector<Record>> read(std::span<const KeyRange> ranges);
  Json call(const std::string& path, const Json& request);

  Contact contact_;
  std::unique_ptr<Connection> connection_;
  size_t endpoint_ = 0;
  uint64_t identity_ = 0;
  uint64_t revision_ = 0;
  uint64_t breaks_ = 0;
  Traffic traffic_;
};

}  // namespace dedup::cluster
