// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/sharer.hpp"

#include <algorithm>
#include <utility>

namespace dedup::pass {
namespace {

bool contains(const Candidates& candidates, PhysicalBlock block) {
  return std::ranges::find(candidates, block) != candidates.end();
}

struct Item : Mapping {
  Candidates* candidates;
  Candidates refused;
};

class Sharer {
 public:
  Sharer(const Primitives& volume, const Index& index, Span span, Region& region,
         const std::vector<Mapping>& listed, const std::vector<Mapping>& mappings)
      : volume_(volume), key_(index.key()), span_(span), region_(region), layout_(listed) {
    items_.reserve(mappings.size());
    for (const Mapping& mapping : mappings) {
      items_.push_back({mapping, &lists_[mapping.fingerprint], {}});
    }
    index.look_up(lists_);
    stored_ = lists_;
  }

  void share_blocks() {
    std::vector<Item*> open;
    open.reserve(items_.size());
    for (Item& item : items_) open.push_back(&item);
    while (!open.empty()) open = offer_next_candidates(open);
  }

  void share_runs(bool only_enter, uint64_t shortest_piece) {
    for (std::span<Item> rest = items_; !rest.empty();) {
      const uint64_t run = rest.front().logical.value() / kRunBlocks;
      const auto end = std::ranges::find_if(
          rest, [run](const Item& item) { return item.logical.value() / kRunBlocks != run; });
      const std::span<Item> items(rest.begin(), end);
      if (!only_enter && items.size() == kRunBlocks) share_run(items);
      for (const Item& item : items) enter_unshared(item);
      previous_ = items.back().physical;
      rest = rest.subspan(items.size());
    }
    if (!only_enter) share_pieces(shortest_piece);
    region_.declined = std::ranges::count_if(items_, [](const Item& item) {
      return item.candidates->empty() || item.candidates->front() != item.physical;
    });
  }

  uint64_t shared() const { return shared_; }

  CandidateLists take_changes() {
    std::erase_if(lists_, [&](const auto& entry) { return stored_[entry.first] == entry.second; });
    return std::move(lists_);
  }

 private:
  static void make_canonical(const Item& item, PhysicalBlock block) {
    Candidates& candidates = *item.candidates;
    std::erase(candidates, block);
    candidates.insert(candidates.begin(), block);
    if (candidates.size() > kMostCandidates) candidates.pop_back();
  }

  // Returns whether the block now points at what was offered.
  bool accept(Item& item, PhysicalBlock offered, Answer answer) {
    if (answer == Answer::kBusy) ++region_.busy;
    if (answer == Answer::kShared) ++shared_;
    if (answer != Answer::kShared && answer != Answer::kKept) return false;
    if (item.references == 1) std::erase(*item.candidates, item.physical);
    item.physical = offered;
    std::ranges::lower_bound(layout_, item.logical, {}, &Mapping::logical)->physical = offered;
    return true;
  }

  // Returns the blocks that must try another.
  std::vector<Item*> offer_next_candidates(const std::vector<Item*>& open) {
    std::vector<Item*> asking;
    std::vector<Offer> offers;
    for (Item* item : open) {
      const auto next = std::ranges::find_if(
          *item->candidates, [&](PhysicalBlock block) { return !contains(item->refused, block); });
      // The bound keeps many colliding contents from being compared with each other.
      if (next == item->candidates->end() || *next == item->physical ||
          item->refused.size() == 2 * kMostCandidates) {
        make_canonical(*item, item->physical);
        continue;
      }
      asking.push_back(item);
      offers.push_back({item->logical, *next});
    }
    const std::vector<Answer> answers = volume_.share(offers);
    std::vector<Item*> refused;
    for (size_t i = 0; i < asking.size(); ++i) {
      Item& item = *asking[i];
      if (accept(item, offers[i].physical, answers[i])) make_canonical(item, item.physical);
      if (answers[i] != Answer::kDiffers) continue;
      item.refused.push_back(offers[i].physical);
      refused.push_back(&item);
    }
    drop_rewritten(refused);
    return refused;
  }

  // A refusal says nothing about the candidate if the block was written since it was listed.
  void drop_rewritten(std::vector<Item*>& refused) {
    if (refused.empty()) return;
    const std::vector<Mapping> now = key_.list(volume_, span_);
    region_.busy += std::erase_if(refused, [&](const Item* item) {
      const auto found = std::ranges::lower_bound(now, item->logical, {}, &Mapping::logical);
      return found == now.end() || found->logical != item->logical ||
             found->physical != item->physical || found->fingerprint != item->fingerprint;
    });
  }

  // The candidates of a run's blocks that are read in sequence from `start` on, or nothing. Packs
  // are read one by one anyway, so each may lie apart from the one before.
  static std::vector<Offer> trace_copy(std::span<const Item> run, PhysicalBlock start) {
    std::vector<Offer> copy{{run.front().logical, start}};
    uint64_t seeks_left = run.size() / DD_PACK_PLACES;
    for (const Item& item : run.subspan(1)) {
      const PhysicalBlock last = copy.back().physical;
      const Candidates& candidates = *item.candidates;
      auto next = std::ranges::find_if(candidates,
                                       [&](PhysicalBlock block) { return follows(last, block); });
      if (next == candidates.end() && seeks_left-- != 0) {
        next = std::ranges::find_if(candidates, [&](PhysicalBlock block) {
          return block != item.physical &&
                 (dd_is_packed(last.value()) || dd_is_packed(block.value()));
        });
      }
      if (next == candidates.end()) return {};
      copy.push_back({item.logical, *next});
    }
    return copy;
  }

  // Where the whole run seems to be stored in sequence already, if it should go there.
  std::vector<Offer> find_copy(std::span<const Item> run) const {
    // Leaving a canonical frees nothing, and two copies would chase each other.
    const auto is_original = [](const Item& item) {
      return item.candidates->empty() || item.candidates->front() == item.physical;
    };
    if (std::ranges::any_of(run, is_original)) return {};
    Candidates starts = *run.front().candidates;
    std::stable_partition(starts.begin(), starts.end(),
                          [&](PhysicalBlock block) { return follows(previous_, block); });
    for (const PhysicalBlock start : starts) {
      std::vector<Offer> copy = trace_copy(run, start);
      if (!copy.empty()) return start != run.front().physical ? copy : std::vector<Offer>();
    }
    return {};
  }

  // What has a seek on both sides already costs no more at its copy, however short it is.
  void share_pieces(uint64_t shortest) {
    auto first = items_.begin();
    for (size_t begin = 0, end = 0; begin < layout_.size(); begin = end) {
      ++end;
      while (end < layout_.size() && follows(layout_[end - 1].physical, layout_[end].physical))
        ++end;
      const auto last =
          std::ranges::upper_bound(items_, layout_[end - 1].logical, {}, &Item::logical);
      const std::span<Item> piece(std::exchange(first, last), last);
      if (piece.size() != end - begin || piece.size() < shortest) continue;
      share_run(piece);
      for (const Item& item : piece) enter_unshared(item);
    }
  }

  void share_run(std::span<Item> run) {
    const std::vector<Offer> offers = find_copy(run);
    if (offers.empty()) return;
    // The index still names blocks that were overwritten. Sharing the rest would scatter the run.
    const std::vector<Answer> answers = volume_.share(offers, true);
    std::vector<Item*> refused;
    for (size_t i = 0; i < run.size(); ++i) {
      accept(run[i], offers[i].physical, answers[i]);
      if (answers[i] == Answer::kDiffers) refused.push_back(&run[i]);
    }
    drop_rewritten(refused);
    for (const Item* item : refused) {
      std::erase(*item->candidates, offers[item - run.data()].physical);
    }
  }

  // Others can then share it if the canonical goes, or as part of a run.
  static void enter_unshared(const Item& item) {
    Candidates& candidates = *item.candidates;
    if (!contains(candidates, item.physical) && candidates.size() < kMostCandidates) {
      candidates.push_back(item.physical);
    }
  }

  const Primitives& volume_;
  const FingerprintKey& key_;
  Span span_;
  Region& region_;
  std::vector<Mapping> layout_;  // with the blocks that are not to be shared now
  CandidateLists lists_;
  CandidateLists stored_;
  std::vector<Item> items_;
  PhysicalBlock previous_;
  uint64_t shared_ = 0;
};

// A hotspot is kept out of the index too, since sharing onto it would cost its next write a copy.
void remove_hotspots(std::vector<Mapping>& mappings, RegionHistory& history, Region& region,
                     const Circumstances& circumstances) {
  const uint64_t settle = circumstances.thresholds.settle_seconds;
  const Seconds written_at = region.written_at != 0 ? region.written_at : circumstances.now;
  region.rested_at = 0;
  region.resting = std::erase_if(mappings, [&](const Mapping& mapping) {
    BlockHistory& block = history[mapping.logical.value() % kRegionBlocks];
    observe(block, mapping.fingerprint, written_at, settle);
    const Seconds until = resting_until(block, settle, circumstances.now);
    if (until == 0 || !circumstances.spares_hotspots()) return false;
    if (region.rested_at == 0 || until < region.rested_at) region.rested_at = until;
    return true;
  });
}

// The module's counters may have lost a write, and new data is never cold.
void note_rewrites(const RegionHistory& before, const RegionHistory& after, Region& region,
                   Seconds now) {
  const auto was_seen = [](const BlockHistory& block) { return block.tag != 0; };
  if (before == after || std::ranges::none_of(before, was_seen)) return;
  region.used_at = now;
  uint64_t rewritten = 0;
  for (size_t i = 0; i < before.size(); ++i) rewritten += before[i].tag != after[i].tag ? 1 : 0;
  region.refund(region.moved_cost * rewritten / kRegionBlocks);
}

// Returns how many it has shared.
uint64_t share_listed(const Primitives& volume, Index& index, Span span, Region& region,
                      const std::vector<Mapping>& listed, const std::vector<Mapping>& mappings,
                      const Circumstances& circumstances) {
  region.declined = region.busy = 0;
  Sharer sharer(volume, index, span, region, listed, mappings);
  if (sharing_for(region, circumstances) == Sharing::kRuns) {
    // Defragmentation would have to unshare a short piece again.
    const bool will_be_joined =
        rank_of(region, circumstances.thresholds, circumstances.now) == Rank::kHotSequential;
    // What a move left behind may look like a copy of a run, but only its shared blocks remain.
    sharer.share_runs(was_moved_lately(region, circumstances.now), will_be_joined ? kRunBlocks : 1);
  } else {
    sharer.share_blocks();
    region.refund(kRegionBlocks);
  }
  volume.check_identity();
  index.update(sharer.take_changes());
  region.refund(sharer.shared());
  return sharer.shared();
}

}  // namespace

Look share_region(const Primitives& volume, Index& index, uint64_t number, Region& region,
                  const Circumstances& circumstances) {
  const Span span = volume.region(number);
  const std::vector<Mapping> listed = index.key().list(volume, span);
  std::vector<Mapping> mappings = listed;
  const RegionHistory before = index.history(number);
  RegionHistory history = before;
  remove_hotspots(mappings, history, region, circumstances);
  note_rewrites(before, history, region, circumstances.now);
  const uint64_t shared =
      share_listed(volume, index, span, region, listed, mappings, circumstances);
  if (history != before) index.set_history(number, history);
  region.moved_cost = std::min<uint64_t>(region.moved_cost, listed.size());
  region.end_look(circumstances.now);
  return {listed.size(), shared};
}

Look share_part(const Primitives& volume, Index& index, const Lap& lap, uint64_t number,
                Region& region, const Circumstances& circumstances) {
  const Span span = volume.region(number);
  const std::vector<Mapping> listed = index.key().list(volume, span);
  std::vector<Mapping> mappings = listed;
  std::erase_if(mappings, [&](const Mapping& mapping) {
    return mapping.fingerprint < lap.first || mapping.fingerprint >= lap.first + lap.width;
  });
  return {mappings.size(),
          share_listed(volume, index, span, region, listed, mappings, circumstances)};
}

void forget_moved(Index& index, const std::vector<Mapping>& before) {
  CandidateLists lists;
  for (const Mapping& block : before) {
    if (block.references == 1) lists[block.fingerprint];
  }
  index.look_up(lists);
  for (const Mapping& block : before) {
    if (block.references == 1) std::erase(lists[block.fingerprint], block.physical);
  }
  index.update(lists);
}

}  // namespace dedup::pass
