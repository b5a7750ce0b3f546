// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/neighbours.hpp"

#include <algorithm>

#include "offline/fingerprint.hpp"

namespace dedup::cluster {
namespace {

// Reading through a gap of so many blocks costs less than another request.
constexpr size_t kWidestGap = 32;

class Searcher {
 public:
  Searcher(const Member& member, const pass::FingerprintKey& key, Search search)
      : member_(member),
        key_(key),
        search_(std::move(search)),
        end_(member.ledger.group_count() * kGroupChunks),
        chunks_left_(kSpareChunks + kReadsPerSought * search_.sought.size() / kChunkBlocks) {}

  Found run(const SearchPause& pause) {
    while (!search_.sought.empty()) {
      const BlockSet wave = take_best_leads();
      if (wave.empty()) break;
      for (ChunkEdit& edit : read_chunks(member_, wave)) {
        const unsigned matches = search_.sought.empty() ? 0 : examine(edit);
        if (matches != 0 && search_.spreads) {
          if (edit.number != 0) search_.leads[edit.number - 1] += matches;
          search_.leads[edit.number + 1] += matches;
        }
        found_.chunks.push_back(std::move(edit));
        pause(std::exchange(blocks_read_, 0));
      }
    }
    std::ranges::sort(found_.chunks, {}, &ChunkEdit::number);
    return std::move(found_);
  }

 private:
  BlockSet take_best_leads() {
    std::vector<std::pair<uint64_t, unsigned>> leads;
    for (const auto& lead : std::exchange(search_.leads, {})) {
      if (lead.first < end_ && !taken_.contains(lead.first)) leads.emplace_back(lead);
    }
    std::ranges::stable_sort(leads, std::greater(), &std::pair<uint64_t, unsigned>::second);
    leads.resize(std::min<uint64_t>(leads.size(), chunks_left_));
    chunks_left_ -= leads.size();
    BlockSet wave;
    for (const auto& [chunk, weight] : leads) {
      taken_.insert(chunk);
      wave.add(chunk, Mask().set());
    }
    return wave;
  }

  // Returns how many of the chunk's offers were sought. Free blocks often still have such content,
  // and protected ones are nobody's business, so only offers are hashed.
  unsigned examine(const ChunkEdit& edit) {
    const PhysicalBlock start(edit.number * kChunkBlocks);
    std::vector<size_t> places;
    std::vector<uint64_t> fingerprints;
    for (const auto& [first, end] : stretches_of(edit.chunk.offered)) {
      if (!read(start + first, end - first)) continue;
      for (size_t place = first; place < end; ++place) {
        if (!edit.chunk.offered[place]) continue;
        places.push_back(place);
        fingerprints.push_back(fingerprint_of(member_.shared.label().hash, buffer_[place - first]));
      }
    }
    key_.apply(fingerprints);
    unsigned matches = 0;
    for (size_t i = 0; i < places.size(); ++i) {
      if (search_.sought.erase(fingerprints[i]) == 0) continue;
      found_.blocks[fingerprints[i]] = start + places[i];
      ++matches;
    }
    return matches;
  }

  static std::vector<std::pair<size_t, size_t>> stretches_of(const Mask& mask) {
    std::vector<std::pair<size_t, size_t>> stretches;
    for (size_t place = 0; place < kChunkBlocks; ++place) {
      if (!mask[place]) continue;
      if (stretches.empty() || place - stretches.back().second > kWidestGap)
        stretches.emplace_back(place, place);
      stretches.back().second = place + 1;
    }
    return stretches;
  }

  // A bad block is for its owner's scrub to report. Here it only costs some savings.
  bool read(PhysicalBlock first, size_t blocks) {
    blocks_read_ += blocks;
    try {
      member_.shared.device().read(first, std::as_writable_bytes(std::span(buffer_).first(blocks)));
      return true;
    } catch (const Error&) {
      return false;
    }
  }

  const Member& member_;
  const pass::FingerprintKey& key_;
  Search search_;
  const uint64_t end_;
  uint64_t chunks_left_;
  uint64_t blocks_read_ = 0;  // since the last pause
  std::set<uint64_t> taken_;
  std::vector<Block> buffer_ = std::vector<Block>(kChunkBlocks);
  Found found_;
};

}  // namespace

Found search_neighbours(const Member& member, const pass::FingerprintKey& key, Search search,
                        const SearchPause& pause) {
  if (search.leads.empty()) return {};
  return Searcher(member, key, std::move(search)).run(pause);
}

}  // namespace dedup::cluster
