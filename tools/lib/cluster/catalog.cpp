// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/catalog.hpp"

#include <algorithm>
#include <deque>
#include <fstream>
#include <utility>

#include "cluster/listings.hpp"
#include "pass/budget.hpp"
#include "pass/state.hpp"

namespace dedup::cluster {
namespace {

constexpr size_t kImportPage = 32;
constexpr size_t kBatchesPerSave = 16;
constexpr uint64_t kWindowGrowth = 8;
constexpr uint64_t kWidestWindow = 1ULL << 60;

std::filesystem::path catalog_folder(const std::filesystem::path& directory) {
  return directory / "cluster";
}

// What is left to copy of one slot's listings.
struct Feed {
  unsigned slot;
  uint64_t next;  // the first that has not been read
  uint64_t end;
  std::deque<Record> records{};
  // etcd walks a whole range to give one page of it, so a request names only so many numbers: about
  // two pages' worth, however many have been withdrawn among them.
  uint64_t window = 2 * kImportPage;

  void fill(const Member& member) {
    while (records.empty() && next < end) {
      window = std::min({window, end - next, kWidestWindow});
      for (Record& record :
           member.etcd.page(numbered(member.keys.index(slot), next, next + window), kImportPage)) {
        records.push_back(std::move(record));
      }
      if (records.size() < kImportPage) {
        next += window;
        window *= kWindowGrowth;
      } else {
        next = number_in(records.back().key) + 1;
        window = 2 * (next - number_in(records.front().key));
      }
    }
  }
};

}  // namespace

uint64_t Catalog::Position::expected_checksum() const {
  return uint64_t{dd_crc32c(1, this, offsetof(Position, checksum))} + 1;
}

Catalog::Position Catalog::load(const std::filesystem::path& folder) {
  Position position;
  std::ifstream(folder / "position", std::ios::binary)
      .read(reinterpret_cast<char*>(&position), sizeof position);
  return position.checksum == position.expected_checksum() ? position : Position();
}

bool Catalog::is_of(const std::filesystem::path& directory, const Era& era,
                    const pass::FingerprintKey& key) {
  const Position position = load(catalog_folder(directory));
  return position.era == era && position.key_id == key.id();
}

// A member of release 0.1 lists plain fingerprints. Its first import after the upgrade mends them,
// unless it is gone by then.
bool Catalog::owes_import(const std::filesystem::path& directory, const View& view) {
  const Position position = load(catalog_folder(directory));
  for (unsigned slot = 0; slot < DD_SLOTS; ++slot) {
    const Head head = view.head(slot);
    const bool is_active = view.slots[slot].state == DD_SLOT_ACTIVE;
    if (!is_active && head.era == view.era() && position.listings[slot] < head.listings)
      return true;
  }
  return position.was_whole == 0;
}

void Catalog::erase(const std::filesystem::path& directory) {
  std::error_code error;
  std::filesystem::remove(catalog_folder(directory) / "position", error);
  if (error) throw SystemError(error.value(), directory.string() + ": Cannot erase the catalog");
  pass::Index::erase(catalog_folder(directory));
}

Catalog::Catalog(const std::filesystem::path& directory, const pass::IndexMemory& memory,
                 Member& member, Era era, const pass::FingerprintKey& key)
    : member_(member), folder_(catalog_folder(directory)), position_(load(folder_)) {
  if (is_of(directory, era, key)) {
    index_ = std::make_unique<pass::Index>(folder_, memory, key);
    const uint64_t blocks = member.ledger.group_count() * kGroupBlocks;
    if (index_->checkpoint() >= position_.checkpoint &&
        !pass::is_index_bloated(index_->estimated_entries(), blocks / 2, 0)) {
      return;
    }
    index_.reset();
  }
  pass::make_private_directory(folder_);
  erase(directory);
  position_ = {era, key.id()};
  index_ = std::make_unique<pass::Index>(folder_, memory, key);
  save();
}

void Catalog::save() {
  position_.checkpoint = pass::stamp_after(position_.checkpoint);
  index_->set_checkpoint(position_.checkpoint);
  position_.checksum = position_.expected_checksum();
  const std::filesystem::path draft = folder_ / "position.new";
  if (!std::ofstream(draft, std::ios::binary)
           .write(reinterpret_cast<const char*>(&position_), sizeof position_)
           .flush() ||
      rename(draft.c_str(), (folder_ / "position").c_str()) != 0) {
    const int code = errno;
    throw SystemError(code,
                      draft.string() + ": Cannot keep the catalog (DEDUP_STATE_DIR moves it)");
  }
}

// A block that is listed again goes to the end, where a member that begins now would put it.
void Catalog::enter(std::vector<Listing> listings) {
  if (!listings.empty() &&
      !pass::has_room_for_catalog(pass::filesystem_space(folder_), pass::index_bytes(folder_))) {
    throw Error(
        folder_.string() +
        ": The cluster's catalog would fill the filesystem: make room, or set DEDUP_STATE_DIR");
  }
  BlockSet unkeyed;
  for (Listing& listing : listings) {
    if (listing.key_id != key().id()) unkeyed.add(listing.chunk, listing.places());
    listing = under_key(std::move(listing), key());
  }
  rekey_listings(member_, unkeyed);

  pass::CandidateLists lists;
  for (const Listing& listing : listings) {
    for (const auto& [place, fingerprint] : listing.fingerprints) lists[fingerprint];
  }
  index_->look_up(lists);
  for (const Listing& listing : listings) {
    for (const auto& [place, fingerprint] : listing.fingerprints) {
      const PhysicalBlock block(listing.chunk * kChunkBlocks + place);
      pass::Candidates& candidates = lists[fingerprint];
      std::erase(candidates, block);
      if (candidates.size() == pass::kMostCandidates) candidates.pop_back();
      candidates.push_back(block);
    }
  }
  index_->update(lists);
}

void Catalog::import(const View& view, const std::function<void()>& breathe) {
  if (view.era() != position_.era) throw Frozen(member_.volume.name() + ": A new era has begun");
  std::vector<Feed> feeds;
  for (unsigned slot = 0; slot < DD_SLOTS; ++slot) {
    const Head head = view.head(slot);
    // A restore may have taken back listings that nobody had relied on.
    uint64_t& copied = position_.listings[slot];
    if (head.era != view.era() || head.listings < copied) copied = 0;
    if (head.era == view.era() && copied < head.listings)
      feeds.push_back({slot, copied, head.listings});
  }
  for (size_t batches = 1; !feeds.empty(); ++batches) {
    std::vector<Listing> listings;
    auto copied = position_.listings;
    for (size_t records = 0; records < kImportPage; ++records) {
      for (Feed& feed : feeds) {
        feed.fill(member_);
        if (feed.records.empty()) copied[feed.slot] = feed.end;
      }
      std::erase_if(feeds, [](const Feed& feed) { return feed.records.empty(); });
      if (feeds.empty()) break;
      Feed& earliest = *std::ranges::min_element(
          feeds, {}, [](const Feed& feed) { return feed.records.front().created; });
      for (auto& [chunk, listing] : Bundle::decode(earliest.records.front()).listings)
        listings.push_back(std::move(listing));
      copied[earliest.slot] = number_in(earliest.records.front().key) + 1;
      earliest.records.pop_front();
    }
    enter(std::move(listings));
    position_.listings = copied;
    if (feeds.empty() || batches % kBatchesPerSave == 0) save();
    breathe();
  }
  if (std::exchange(position_.was_whole, 1) == 0) save();
}

}  // namespace dedup::cluster
