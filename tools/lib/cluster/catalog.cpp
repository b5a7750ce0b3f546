// SPDX-License-Identifier: GPL-2.0-or-later
#include "catalog.hpp"

#include <algorithm>
#include <deque>
#include <fstream>

#include "pass/state.hpp"

namespace dedup::cluster {
namespace {

constexpr size_t kImportPage = 32;
constexpr size_t kBatchesPerSave = 16;

std::filesystem::path catalog_folder(const std::filesystem::path& directory) {
  return directory / "cluster";
}

// What is left to copy of one slot's listings.
struct Feed {
  unsigned slot;
  uint64_t next;  // the first that has not been read
  uint64_t end;
  std::deque<Record> records{};

  void fill(const Member& member) {
    if (!records.empty() || next >= end) return;
    for (Record& record :
         member.etcd.page(numbered(member.keys.index(slot), next, end), kImportPage)) {
      records.push_back(std::move(record));
    }
    next = records.size() < kImportPage ? end : number_in(records.back().key) + 1;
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

bool Catalog::is_of_era(const std::filesystem::path& directory, const Era& era) {
  return load(catalog_folder(directory)).era == era;
}

void Catalog::erase(const std::filesystem::path& directory) {
  std::error_code error;
  std::filesystem::remove(catalog_folder(directory) / "position", error);
  if (error) throw SystemError(error.value(), directory.string() + ": Cannot erase the catalog");
  pass::Index::erase(catalog_folder(directory));
}

Catalog::Catalog(const std::filesystem::path& directory, const pass::IndexMemory& memory,
                 const Member& member, Era era)
    : member_(member), folder_(catalog_folder(directory)), position_(load(folder_)) {
  if (position_.era == era) {
    index_ = std::make_unique<pass::Index>(folder_, memory);
    const uint64_t blocks = member.ledger.group_count() * kGroupBlocks;
    if (index_->checkpoint() >= position_.checkpoint &&
        !pass::is_index_bloated(index_->estimated_entries(), blocks / 2, 0)) {
      return;
    }
    index_.reset();
  }
  pass::make_private_directory(folder_);
  erase(directory);
  position_ = {era};
  index_ = std::make_unique<pass::Index>(folder_, memory);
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
void Catalog::enter(const std::vector<Listing>& listings) {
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
    while (listings.size() < kImportPage) {
      for (Feed& feed : feeds) {
        feed.fill(member_);
        if (feed.records.empty()) copied[feed.slot] = feed.end;
      }
      std::erase_if(feeds, [](const Feed& feed) { return feed.records.empty(); });
      if (feeds.empty()) break;
      Feed& earliest = *std::ranges::min_element(
          feeds, {}, [](const Feed& feed) { return feed.records.front().created; });
      listings.push_back(Listing::decode(earliest.records.front()));
      copied[earliest.slot] = number_in(earliest.records.front().key) + 1;
      earliest.records.pop_front();
    }
    enter(listings);
    position_.listings = copied;
    if (feeds.empty() || batches % kBatchesPerSave == 0) save();
    breathe();
  }
}

}  // namespace dedup::cluster
