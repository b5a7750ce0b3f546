// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/exchange.hpp"

#include <algorithm>

#include "cluster/listings.hpp"
#include "cluster/neighbours.hpp"

namespace dedup::cluster {
namespace {

// One turn, with one confirmation, takes so many.
constexpr size_t kTurnChunks = 12 * kTransactionChunks;

struct Shown : pass::Mapping {
  ShownRegion* region;
  bool finished = false;  // nothing more is to be done with it
};

struct Link {
  Shown* block;
  PhysicalBlock target;
};

class Exchanger {
 public:
  Exchanger(Member& member, Catalog& catalog, CatalogKind kind, std::span<ShownRegion> regions,
            const std::function<void()>& breathe, Exchanged& total)
      : member_(member), catalog_(catalog), kind_(kind), breathe_(breathe), total_(total) {
    for (ShownRegion& region : regions) {
      for (const pass::Mapping& mapping : list(region)) blocks_.push_back({mapping, &region});
      breathe_();
    }
  }

  void run() {
    link(Stage::kBeforeOffer);
    // Another member may have offered the same a moment earlier.
    if (offer()) link(Stage::kAfterOffer);
  }

 private:
  enum class Stage { kBeforeOffer, kAfterOffer };

  std::vector<pass::Mapping> list(const ShownRegion& region) const {
    return catalog_.key().list_common(member_.volume, member_.volume.region(region.number));
  }

  bool is_own(PhysicalBlock block) const {
    const auto group = groups_.find(group_of(block));
    return group != groups_.end() && group->second.is_owned();
  }

  // Asking costs a walk of the group's ledger. The small batches of an exact catalog would not
  // repay that, so it asks etcd each time.
  bool is_known_to_be_held(PhysicalBlock block) {
    const auto group = groups_.find(group_of(block));
    if (kind_ == CatalogKind::kExact || group == groups_.end() || group->second.is_owned())
      return false;
    const auto [holds, is_new] = holds_.try_emplace(group->first);
    if (is_new) holds->second = member_.ledger.entries(group->first).all;
    return holds->second.contains(block);
  }

  void link(Stage stage) {
    const View view = Turn(member_).view();
    catalog_.import(view, breathe_);
    groups_ = member_.ledger.groups();
    group_count_ = member_.ledger.group_count();
    holds_.clear();
    lists_.clear();
    for (const Shown& block : blocks_) lists_[block.fingerprint];
    catalog_.look_up(lists_);
    const pass::CandidateLists stored = lists_;
    if (kind_ == CatalogKind::kSampled) follow_samples(stage);
    // A round that does not end the work strikes out candidates, so this is bounded.
    for (std::vector<Link> links; !(links = choose_links()).empty();) make_links(links);

    pass::CandidateLists changes = lists_;
    std::erase_if(changes,
                  [&](const auto& entry) { return stored.at(entry.first) == entry.second; });
    member_.volume.check_identity();
    catalog_.update(changes);
  }

  // What this finds stays in the member's own catalog, for the next copy of the same content.
  void follow_samples(Stage stage) {
    // Only samples tell which of two offers is the earlier. If both makers looked further, each
    // could link to the other's copy, and neither would be freed.
    Search search{.spreads = stage == Stage::kBeforeOffer};
    BlockSet own;
    for (const Shown& block : blocks_) {
      if (block.finished || !is_own(block.physical)) continue;
      own.add(block.physical);
      if (!is_listed(kind_, block.fingerprint)) {
        search.sought.insert(block.fingerprint);
        continue;
      }
      for (const PhysicalBlock candidate : lists_[block.fingerprint]) {
        // What lies around a block that it holds has been searched before.
        if (candidate == block.physical || is_known_to_be_held(candidate)) break;
        ++search.leads[chunk_of(candidate)];
      }
    }
    Found found = search_neighbours(member_, catalog_.key(), std::move(search), [&](uint64_t read) {
      total_.searched += read;
      breathe_();
    });
    for (const auto& [fingerprint, block] : found.blocks) {
      pass::Candidates& candidates = lists_[fingerprint];
      if (own.contains(block) || std::ranges::count(candidates, block) != 0) continue;
      if (candidates.size() == pass::kMostCandidates) candidates.pop_back();
      candidates.push_back(block);
    }
    searched_ = std::move(found.chunks);
  }

  std::vector<Link> choose_links() {
    std::vector<Link> links;
    for (Shown& block : blocks_) {
      const pass::Candidates& candidates = lists_[block.fingerprint];
      // What lies beyond its end comes within reach when this member is resized.
      const auto first = std::ranges::find_if(
          candidates, [&](PhysicalBlock candidate) { return group_of(candidate) < group_count_; });
      if (!block.finished && first != candidates.end() && *first != block.physical) {
        links.push_back({&block, *first});
      }
    }
    return without_partial_runs(links);
  }

  static std::vector<Link> without_partial_runs(std::span<const Link> links) {
    std::vector<Link> chosen;
    while (!links.empty()) {
      const Link& head = links.front();
      size_t count = 1;
      while (count < links.size() && links[count].target == head.target + count &&
             links[count].block->logical == head.block->logical + count &&
             links[count].block->logical.value() % pass::kRunBlocks != 0) {
        ++count;
      }
      for (const Link& link : links.first(count)) {
        if (count == pass::kRunBlocks || !link.block->region->runs_only) {
          chosen.push_back(link);
        } else {
          link.block->region->declined = link.block->finished = true;
        }
      }
      links = links.subspan(count);
    }
    return chosen;
  }

  void make_links(std::vector<Link> links) {
    BlockSet wanted;
    BlockSet borrowed;
    for (const Link& link : links) {
      if (!is_own(link.target))
        (is_known_to_be_held(link.target) ? borrowed : wanted).add(link.target);
    }
    for (const BlockSet& part : wanted.split(kTurnChunks)) {
      borrowed.add(hold(part));
      breathe_();
    }
    searched_.clear();
    std::erase_if(links, [&](const Link& link) {
      if (is_own(link.target) || borrowed.contains(link.target)) return false;
      std::erase(lists_[link.block->fingerprint], link.target);
      return true;
    });
    for (size_t first = 0; first < links.size(); first += DD_STEP_BLOCKS) {
      share(
          std::span(links).subspan(first, std::min<size_t>(DD_STEP_BLOCKS, links.size() - first)));
      breathe_();
    }
  }

  // Returns those that can be linked to: the rest are no longer offered.
  BlockSet hold(const BlockSet& wanted) {
    Turn turn(member_);
    std::map<uint64_t, Mask> joined;
    const auto join = [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
      for (ChunkEdit& edit : edits) {
        const Mask mask = joined[edit.number] = wanted.in(edit.number) & edit.chunk.offered;
        if (mask.none()) continue;
        edit.chunk.holders[member_.slot] |= mask;
        transaction.put(numbered(member_.keys.holds(member_.slot), edit.number / kGroupChunks));
      }
    };
    turn.edit_chunks(wanted, join, searched_);
    BlockSet borrowed;
    for (const auto& [chunk, mask] : joined) borrowed.add(chunk, mask);
    if (borrowed.empty()) return borrowed;
    turn.confirm();
    // It takes none in a group that has been adopted meanwhile, where they are pinned instead.
    member_.ledger.hold(borrowed);
    return borrowed;
  }

  void share(std::span<const Link> links) {
    std::vector<pass::Offer> offers;
    for (const Link& link : links) offers.push_back({link.block->logical, link.target});
    const std::vector<pass::Answer> answers = member_.volume.share(offers);
    std::map<const ShownRegion*, std::vector<pass::Mapping>> now;
    for (size_t i = 0; i < links.size(); ++i) {
      Shown& block = *links[i].block;
      if (answers[i] == pass::Answer::kShared) ++total_.linked;
      if (answers[i] == pass::Answer::kShared || answers[i] == pass::Answer::kKept) {
        block.physical = links[i].target;
        continue;
      }
      // A refusal says nothing about the candidate if the block was written since it was listed.
      if (answers[i] == pass::Answer::kDiffers) {
        if (!now.contains(block.region)) now[block.region] = list(*block.region);
        if (is_among(now[block.region], block)) {
          std::erase(lists_[block.fingerprint], links[i].target);
          continue;
        }
      }
      block.finished = true;
      block.region->busy |= answers[i] == pass::Answer::kBusy;
    }
  }

  static bool is_among(const std::vector<pass::Mapping>& mappings, const pass::Mapping& block) {
    const auto found =
        std::ranges::lower_bound(mappings, block.logical, {}, &pass::Mapping::logical);
    return found != mappings.end() && found->logical == block.logical &&
           found->physical == block.physical && found->fingerprint == block.fingerprint;
  }

  // Returns whether there was anything to offer.
  bool offer() {
    BlockSet own;
    BlockSet to_list;
    for (const Shown& block : blocks_) {
      if (block.finished || !is_own(block.physical)) continue;
      own.add(block.physical);
      if (is_listed(kind_, block.fingerprint)) to_list.add(block.physical);
    }
    const uint64_t before = total_.offered;
    for (const BlockSet& part : own.split(kTurnChunks)) {
      offer_missing(part, to_list);
      breathe_();
    }
    return total_.offered != before;
  }

  void offer_missing(const BlockSet& blocks, const BlockSet& to_list) {
    Turn turn(member_);
    const std::vector<ChunkEdit> known = read_chunks(member_, blocks);
    BlockSet missing;
    for (const ChunkEdit& edit : known) {
      const Mask unlisted = to_list.in(edit.number) & ~edit.chunk.listed;
      missing.add(edit.number, (blocks.in(edit.number) & ~edit.chunk.offered) | unlisted);
    }
    std::map<uint64_t, Listing> listings = pin(missing);
    BlockSet offered;
    for (auto& [chunk, listing] : listings) {
      offered.add(chunk, listing.places());
      std::erase_if(listing.fingerprints,
                    [&](const auto& entry) { return !is_listed(kind_, entry.second); });
    }
    const auto enter = [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
      std::vector<std::pair<ChunkEdit*, Listing>> added;
      for (ChunkEdit& edit : edits) {
        edit.chunk.offered |= offered.in(edit.number);
        const Listing& listing = listings.at(edit.number);
        if ((listing.places() & ~edit.chunk.listed).any()) added.emplace_back(&edit, listing);
      }
      add_listings(turn, kind_, std::move(added), transaction);
    };
    turn.edit_chunks(offered, enter, known);
    // So that a restore that loses these has them offered again.
    if (!offered.empty()) turn.confirm();
    total_.offered += offered.blocks();
  }

  // A block may be overwritten until it is pinned, so its fingerprint is asked for afterwards.
  std::map<uint64_t, Listing> pin(const BlockSet& blocks) {
    const BlockSet pinned = member_.ledger.pin(blocks);
    std::set<const ShownRegion*> regions;
    for (const Shown& block : blocks_) {
      if (pinned.contains(block.physical)) regions.insert(block.region);
    }
    std::map<uint64_t, Listing> listings;
    for (const ShownRegion* region : regions) {
      for (const pass::Mapping& mapping : list(*region)) {
        if (!pinned.contains(mapping.physical)) continue;
        Listing& listing = listings[chunk_of(mapping.physical)];
        listing.chunk = chunk_of(mapping.physical);
        listing.key_id = catalog_.key().id();
        listing.fingerprints[bit_of(mapping.physical)] = mapping.fingerprint;
      }
    }
    return listings;
  }

  Member& member_;
  Catalog& catalog_;
  const CatalogKind kind_;
  const std::function<void()>& breathe_;
  Exchanged& total_;
  std::vector<Shown> blocks_;
  Groups groups_;
  std::map<uint64_t, BlockSet> holds_;  // by group
  uint64_t group_count_ = 0;
  pass::CandidateLists lists_;
  std::vector<ChunkEdit> searched_;  // as the search has read them
};

}  // namespace

void exchange(Member& member, Catalog& catalog, CatalogKind kind, std::span<ShownRegion> regions,
              const std::function<void()>& breathe, Exchanged& total) {
  Exchanger(member, catalog, kind, regions, breathe, total).run();
}

}  // namespace dedup::cluster
