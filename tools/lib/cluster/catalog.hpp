// SPDX-License-Identifier: GPL-2.0-or-later
// A member's copy of the cluster's listings, by fingerprint, earliest offer first. It is all hints.
#pragma once

#include "cluster/member.hpp"
#include "pass/index.hpp"

namespace dedup::cluster {

class Catalog {
 public:
  // These take the volume's folder. A catalog of another era or key, or a damaged one, is begun
  // afresh.
  Catalog(const std::filesystem::path& directory, const pass::IndexMemory& memory, Member& member,
          Era era, const pass::FingerprintKey& key);
  static bool is_of(const std::filesystem::path& directory, const Era& era,
                    const pass::FingerprintKey& key);
  // Whether etcd may have listings that are not under the key, and that their makers will not mend.
  static bool owes_import(const std::filesystem::path& directory, const View& view);
  static void erase(const std::filesystem::path& directory);

  const pass::FingerprintKey& key() const { return index_->key(); }
  // Copies the listings that the view's heads count, in the order in which they were made. Those
  // that are not under the key are mended in etcd.
  void import(const View& view, const std::function<void()>& breathe);
  void look_up(pass::CandidateLists& lists) const { index_->look_up(lists); }
  void update(const pass::CandidateLists& lists) { index_->update(lists); }

 private:
  // It is stored as it is.
  struct Position {
    Era era{};
    uint64_t key_id = 0;
    uint64_t was_whole = 0;                     // an import has come to its end
    uint64_t checkpoint = 0;                    // the index has at least this one
    std::array<uint64_t, DD_SLOTS> listings{};  // copied, of each slot
    uint64_t checksum = 0;

    uint64_t expected_checksum() const;
  };

  static Position load(const std::filesystem::path& folder);
  void save();
  void enter(std::vector<Listing> listings);

  Member& member_;
  std::filesystem::path folder_;
  Position position_;
  std::unique_ptr<pass::Index> index_;
};

}  // namespace dedup::cluster
