// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/exchange.hpp"

#include <algorithm>

#include "cluster/listings.hpp"

namespace dedup::cluster {
namespace {

// One turn, with one confirmation, takes so many.
constexpr size_t kTurnChunks = 4 * kTransactionChunks;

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
  Exchanger(Member& member, Catalog& catalog, std::span<ShownRegion> regions,
            const std::function<void()>& breathe, Exchanged& total)
      : member_(member), catalog_(catalog), breathe_(breathe), total_(total) {
    for (ShownRegion& region : regions) {
      for (const pass::Mapping& mapping : list(region)) blocks_.push_back({mapping, &region});
    }
  }

  void run() {
    link();
    // Another member may have offered the same a moment earlier.
    if (offer()) link();
  }

 private:
  std::vector<pass::Mapping> list(const ShownRegion& region) const {
    return catalog_.key().list(member_.volume, member_.volume.region(region.number));
  }

  bool is_own(PhysicalBlock block) const {
    const auto group = groups_.find(group_of(block));
    return group != groups_.end() && group->second.is_owned();
  }

  void link() {
    const View view = Turn(member_).view();
    catalog_.import(view, breathe_);
    groups_ = member_.ledger.groups();
    group_count_ = member_.ledger.group_count();
    lists_.clear();
    for (const Shown& block : blocks_) lists_[block.fingerprint];
    catalog_.look_up(lists_);
    const pass::CandidateLists stored = lists_;
    // A round that does not end the work strikes out candidates, so this is bounded.
    for (std::vector<Link> links; !(links = choose_links()).empty();) make_links(links);

    pass::CandidateLists changes = lists_;
    std::erase_if(changes,
                  [&](const auto& entry) { return stored.at(entry.first) == entry.second; });
    member_.volume.check_identity();
    catalog_.update(changes);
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
    for (const Link& link : links) {
      if (!is_own(link.target)) wanted.add(link.target);
    }
    BlockSet borrowed;
    for (const BlockSet& part : wanted.split(kTurnChunks)) {
      borrowed.add(hold(part));
      breathe_();
    }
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
    turn.edit_chunks(wanted, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
      for (ChunkEdit& edit : edits) {
        const Mask mask = joined[edit.number] = wanted.in(edit.number) & edit.chunk.offered;
        if (mask.none()) continue;
        edit.chunk.holders[member_.slot] |= mask;
        transaction.put(numbered(member_.keys.holds(member_.slot), edit.number / kGroupChunks));
      }
    });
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
    for (const Shown& block : blocks_) {
      if (!block.finished && is_own(block.physical)) own.add(block.physical);
    }
    const uint64_t before = total_.offered;
    for (const BlockSet& part : own.split(kTurnChunks)) {
      offer_unlisted(part);
      breathe_();
    }
    return total_.offered != before;
  }

  void offer_unlisted(const BlockSet& blocks) {
    Turn turn(member_);
    BlockSet unlisted;
    for (const ChunkEdit& edit : turn.read_chunks(blocks)) {
      unlisted.add(edit.number, blocks.in(edit.number) & ~edit.chunk.listed);
    }
    const std::map<uint64_t, Listing> listings = pin(unlisted);
    BlockSet offered;
    for (const auto& [chunk, listing] : listings) {
      for (const auto& [place, fingerprint] : listing.fingerprints) {
        offered.add(PhysicalBlock(chunk * kChunkBlocks + place));
      }
    }
    turn.edit_chunks(offered, [&](std::vector<ChunkEdit>& edits, Transaction& transaction) {
      for (ChunkEdit& edit : edits) {
        const Mask mask = offered.in(edit.number);
        if ((mask & ~edit.chunk.listed).none()) continue;
        edit.chunk.offered |= mask;
        edit.chunk.listed |= mask;
        add_listing(turn, transaction, edit.chunk, listings.at(edit.number));
      }
    });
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

  // A chunk that has all the listings that it may has its last one merged into the new.
  void add_listing(Turn& turn, Transaction& transaction, Chunk& chunk, Listing listing) const {
    const auto key_of = [&](const ListingId& id) {
      return numbered(member_.keys.index(id.slot), id.number);
    };
    if (chunk.listings.size() == kMostListings) {
      const Record last = member_.etcd.get(key_of(chunk.listings.back()));
      const Listing former = last.exists() ? Listing::decode(last) : Listing();
      listing.fingerprints.merge(under_key(former, catalog_.key()).fingerprints);
      chunk.listed &= ~former.places() | listing.places();
      transaction.erase(last.key);
      chunk.listings.pop_back();
    }
    chunk.listings.push_back(turn.next_listing());
    transaction.put(key_of(chunk.listings.back()), listing.encode());
  }

  Member& member_;
  Catalog& catalog_;
  const std::function<void()>& breathe_;
  Exchanged& total_;
  std::vector<Shown> blocks_;
  Groups groups_;
  uint64_t group_count_ = 0;
  pass::CandidateLists lists_;
};

}  // namespace

void exchange(Member& member, Catalog& catalog, std::span<ShownRegion> regions,
              const std::function<void()>& breathe, Exchanged& total) {
  Exchanger(member, catalog, regions, breathe, total).run();
}

}  // namespace dedup::cluster
