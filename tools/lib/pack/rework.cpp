// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/rework.hpp"

#include <algorithm>
#include <bit>
#include <bitset>
#include <set>
#include <unordered_map>

namespace dedup::pass {
namespace {

constexpr size_t kFewestInPack = DD_PACK_MIN_LENGTH + 1;

using Choice = std::vector<const Placed*>;

unsigned places_in(uint32_t mask) { return std::popcount(mask); }
unsigned length_of(const Placed& block) { return dd_pack_length(block.address.value()); }

std::vector<Link> links_of(const Choice& choice, const std::function<bool(const Placed&)>& wanted) {
  std::vector<Link> links;
  for (const Placed* block : choice) {
    if (!wanted(*block)) continue;
    if (!links.empty() && links.back().logical + links.back().blocks == block->logical &&
        links.back().address + links.back().blocks == block->address) {
      ++links.back().blocks;
    } else {
      links.push_back({block->logical, block->address, 1});
    }
  }
  return links;
}

class Rework {
 public:
  Rework(const Workshop& shop, const Layout& layout, const Job& job)
      : shop_(shop), layout_(layout), job_(job) {}

  bool run() {
    const Refusals before =
        takes_plain_blocks(job_.goal) ? shop_.refusals.get(layout_.number) : Refusals();
    refusals_ = before;
    if (is_first_look_ && before != Refusals()) review_refusals();
    const Choice choice = job_.goal == Packing::kUnpack ? choose_to_unpack() : choose_to_pack();
    if (!choice.empty()) replace(choice);
    if (refusals_ != before) shop_.refusals.put(layout_.number, refusals_);
    conclude();
    return !lacks_room_;
  }

 private:
  // Keyed. None for a block that is bad or protected, or has been written since the layout.
  std::optional<uint64_t> fingerprint_at(size_t slot) {
    if (!std::exchange(has_listed_, true)) {
      for (const Mapping& mapping :
           shop_.key.list(shop_.volume, shop_.volume.region(layout_.number))) {
        listed_[mapping.logical.value() % kRegionBlocks] = mapping;
      }
    }
    if (listed_[slot].physical == PhysicalBlock()) return std::nullopt;
    return listed_[slot].fingerprint;
  }

  bool is_listed(const Placed& block) {
    return fingerprint_at(block.slot()) && listed_[block.slot()].physical == block.address;
  }

  uint16_t digest_of(size_t chunk) {
    uint64_t sum = 0;
    for (size_t i = 0; i < Refusals::kChunkBlocks; ++i) {
      if ((refusals_.blocks[chunk] >> i & 1) == 0) continue;
      sum += fingerprint_at(chunk * Refusals::kChunkBlocks + i).value_or(0) * (2 * i + 1);
    }
    return static_cast<uint16_t>(sum);
  }

  void review_refusals() {
    for (size_t chunk = 0; chunk < Refusals::kChunks; ++chunk) {
      const bool is_retried = job_.goal == Packing::kAll && (refusals_.retriable >> chunk & 1) != 0;
      if (!is_retried && digest_of(chunk) == refusals_.digests[chunk]) continue;
      refusals_.blocks[chunk] = refusals_.digests[chunk] = 0;
      refusals_.retriable &= ~(1U << chunk);
    }
  }

  bool was_refused(const Placed& block) const {
    return (refusals_.blocks[block.slot() / Refusals::kChunkBlocks] >>
                block.slot() % Refusals::kChunkBlocks &
            1) != 0;
  }

  void refuse(const Placed& block) {
    const size_t chunk = block.slot() / Refusals::kChunkBlocks;
    refusals_.blocks[chunk] |= 1U << block.slot() % Refusals::kChunkBlocks;
    refusals_.digests[chunk] = digest_of(chunk);
    if (job_.goal != Packing::kAll) refusals_.retriable |= 1U << chunk;
    if (Source* source = source_of(block)) source->failed |= place_bit(block.address);
  }

  Source* source_of(const Placed& block) const {
    return job_.census != nullptr ? job_.census->find(block.address) : nullptr;
  }

  bool has_bit(const Placed& block, uint32_t Source::*bits) const {
    const Source* source = source_of(block);
    return source != nullptr && (source->*bits & place_bit(block.address)) != 0;
  }

  // A block that was taken for another region may look private by now, and must not be copied
  // again.
  bool is_at_hand(const Placed& block) {
    const bool is =
        !has_bit(block, &Source::taken) && (block.is_private || source_of(block) != nullptr);
    waits_ |= !is;
    return is;
  }

  Choice choose_to_unpack() {
    Choice choice;
    for (const Placed& block : layout_.blocks) {
      if (!block.is_packed() || !is_at_hand(block)) continue;
      if (is_listed(block) || shop_.now.unpacks_all) {
        choice.push_back(&block);
      } else {
        waits_ = true;
      }
    }
    return choice;
  }

  bool is_fresh(const Placed& block) {
    if (!takes_plain_blocks(job_.goal) || was_refused(block) || !is_at_hand(block)) return false;
    if (has_bit(block, &Source::failed)) {
      refuse(block);
      return false;
    }
    if (!block.is_private && has_bit(block, &Source::held)) {
      waits_ = true;
      return false;
    }
    return !is_resting(block);
  }

  bool is_resting(const Placed& block) {
    if (start_.resting == 0 || job_.index == nullptr || !shop_.now.spares_hotspots()) return false;
    if (!history_) history_ = job_.index->history(layout_.number);
    return resting_until((*history_)[block.slot()], shop_.now.thresholds.settle_seconds,
                         shop_.now.now) != 0;
  }

  // Whether its pack is to be given up.
  bool is_in_dead_pack(const Placed& block) {
    if (!is_wasteful(places_in(block.own_places), block.places, job_.goal)) return false;
    waits_ |= !block.is_private;
    if (!is_at_hand(block)) return false;
    const Source* source = block.is_private ? nullptr : source_of(block);
    const uint32_t live = source != nullptr ? source->seen | source->held : block.own_places;
    if (source != nullptr && live != source->seen) return false;
    if (!is_wasteful(places_in(live), block.places, job_.goal)) return false;
    if (places_in(live) <= length_of(block)) return true;
    // Regions that each pack a part of it gain only together, so they need a wide margin.
    return shop_.now.thresholds.compression &&
           (live == block.own_places || 2 * places_in(live) <= block.places);
  }

  Choice choose_to_pack() {
    Choice choice;
    Choice loose;  // in packs that are short or a little dead, and go along if others go
    uint64_t loose_packs = 0;
    for (const Placed& block : layout_.blocks) {
      if (block.is_packed() ? is_in_dead_pack(block) : is_fresh(block)) {
        choice.push_back(&block);
        doomed_[block.slot()] = block.is_packed();
      } else if (block.is_packed() && block.is_private && shop_.now.thresholds.compression &&
                 is_wasteful(places_in(block.own_places), DD_PACK_PLACES, Packing::kAll) &&
                 is_at_hand(block)) {
        loose.push_back(&block);
        loose_packs += (block.own_places & (place_bit(block.address) - 1)) == 0 ? 1 : 0;
      }
    }
    const bool merges =
        is_first_look_ && loose_packs > 1 && 2 * loose.size() <= loose_packs * DD_PACK_PLACES;
    const auto is_futile = [&](size_t more) {
      return doomed_.none() && choice.size() + more < kFewestInPack;
    };
    if (is_futile(loose.size())) return {};
    const auto is_unfit = [&](const Placed* block) { return !is_listed(*block); };
    std::erase_if(choice, is_unfit);
    if (choice.empty() && !merges) return {};
    std::erase_if(loose, is_unfit);
    choice.insert(choice.end(), loose.begin(), loose.end());
    std::ranges::sort(choice, {}, &Placed::logical);
    return is_futile(0) ? Choice() : choice;
  }

  void replace(const Choice& choice) {
    shop_.log.append(links_of(choice, [](const Placed& block) { return !block.is_private; }));
    const uint64_t lasting = shop_.log.size();
    shop_.log.append(links_of(
        choice, [](const Placed& block) { return block.is_private && block.is_repeated; }));
    // After a kill, the next look at it brings the index up to date.
    Region marked = start_;
    marked.changed = 1;
    shop_.regions.put(layout_.number, marked);
    if (job_.goal == Packing::kUnpack) {
      unpack(choice);
    } else {
      pack_or_dissolve(choice);
    }
    follow();
    shop_.log.cut(lasting);
  }

  void pack_or_dissolve(const Choice& choice) {
    Choice left = choice;
    if (shop_.now.thresholds.compression) {
      left = pack(choice, job_.goal == Packing::kAll ? Effort::kAll : Effort::kWorthwhile);
    }
    // A pack that has lost blocks to the new ones must not stay for the rest.
    std::unordered_map<uint64_t, uint32_t> remaining;
    for (const Placed* block : left)
      remaining[unit_of(block->address)] |= place_bit(block->address);
    std::erase_if(left, [&](const Placed* block) {
      return !block->is_packed() ||
             (!doomed_[block->slot()] && remaining[unit_of(block->address)] == block->own_places);
    });
    if (shop_.now.thresholds.compression && !lacks_room_) left = pack(left, Effort::kAll);
    if (lacks_room_) return;
    remaining.clear();
    for (const Placed* block : left)
      remaining[unit_of(block->address)] |= place_bit(block->address);
    std::erase_if(left, [&](const Placed* block) {
      const Source* source = block->is_private ? nullptr : source_of(*block);
      const uint32_t live =
          source != nullptr ? source->seen & ~source->taken : remaining[unit_of(block->address)];
      return places_in(live) > length_of(*block);
    });
    unpack(left);
  }

  // Returns those that stay where they are.
  Choice pack(const Choice& choice, Effort effort) {
    if (choice.size() < kFewestInPack) return choice;
    std::vector<LogicalBlock> names;
    std::set<PhysicalBlock> repeated;
    for (const Placed* block : choice) {
      names.push_back(block->logical);
      if (block->is_repeated) repeated.insert(block->address);
    }
    for (const Offer& repeat : layout_.repeats) {
      if (repeated.contains(repeat.physical)) names.push_back(repeat.logical);
    }
    const PackAnswer answer = shop_.volume.pack(names, effort);
    shop_.report.pack_blocks += answer.taken;
    shop_.report.met_damage |= answer.met_damage;
    waits_ |= answer.met_damage;
    lacks_room_ = answer.no_room != 0;
    const Addresses now = addresses_of(shop_.volume, layout_.number);
    Choice left;
    for (const Placed* chosen : choice) {
      const Placed& block = *chosen;
      const PhysicalBlock address = now[block.slot()];
      if (address == block.address) {
        left.push_back(&block);
        if (block.is_packed() || answer.no_gain == 0 || lacks_room_) continue;
        refuse(block);
        ++shop_.report.incompressible;
      } else if (dd_is_packed(address.value())) {
        note_move(block, address);
        ++(block.is_packed() ? shop_.report.repacked : shop_.report.packed);
      }
    }
    return left;
  }

  void unpack(const Choice& choice) {
    if (choice.empty()) return;
    for (size_t first = 0, end = 0; first < choice.size() && !lacks_room_; first = end) {
      const LogicalBlock start = choice[first]->logical;
      while (end < choice.size() && choice[end]->logical == start + (end - first)) ++end;
      if (move({start, end - first}) || lacks_room_) continue;
      // One damaged pack must not hold up the others.
      for (size_t i = first; i < end && !lacks_room_; ++i) move({choice[i]->logical, 1});
    }
    const Addresses now = addresses_of(shop_.volume, layout_.number);
    for (const Placed* block : choice) {
      const PhysicalBlock address = now[block->slot()];
      waits_ |= dd_is_packed(address.value());
      if (!dd_entry_has_block(address.value())) continue;
      note_move(*block, address);
      ++shop_.report.unpacked;
    }
  }

  bool move(Span span) {
    const Move outcome = shop_.volume.move(span);
    lacks_room_ = outcome == Move::kNoRoom;
    shop_.report.met_damage |= outcome == Move::kBadData;
    return outcome == Move::kDone;
  }

  void note_move(const Placed& block, PhysicalBlock to) {
    moves_[block.address.value()] = {&block, to};
    if (!block.is_private) shop_.log.moves_in(layout_.number).add(block.address, to);
    if (Source* source = source_of(block)) source->taken |= place_bit(block.address);
  }

  // The region's other references go after the moved blocks, and so does the index.
  void follow() {
    std::vector<Offer> offers;
    for (const Offer& repeat : layout_.repeats) {
      const auto found = moves_.find(repeat.physical.value());
      if (found != moves_.end()) offers.push_back({repeat.logical, found->second.second});
    }
    has_stragglers_ = !share_all(shop_.volume, offers);
    if (job_.index == nullptr) return;
    CandidateLists lists;
    std::erase_if(moves_, [&](const auto& entry) { return !is_listed(*entry.second.first); });
    for (const auto& entry : moves_) lists[listed_[entry.second.first->slot()].fingerprint];
    job_.index->look_up(lists);
    for (const auto& entry : moves_) {
      const auto [block, to] = entry.second;
      Candidates& candidates = lists[listed_[block->slot()].fingerprint];
      const auto old = std::ranges::find(candidates, block->address);
      if (old != candidates.end()) {
        *old = to;
      } else if (candidates.size() < kMostCandidates) {
        candidates.push_back(to);
      }
    }
    shop_.volume.check_identity();
    job_.index->update(lists);
  }

  void conclude() {
    Region region = start_;
    if (job_.goal == Packing::kUnpack) {
      region.is_all_plain = !waits_ && !lacks_room_;
    } else {
      if (!moves_.empty()) region.is_all_plain = false;
      if (!lacks_room_) region.packing = std::max<Packing>(start_.packing, job_.goal);
    }
    if (has_stragglers_) region.changed = 1;
    region.waits = waits_ || lacks_room_;
    shop_.regions.put(layout_.number, region);
  }

  const Workshop& shop_;
  const Layout& layout_;
  const Job& job_;
  const Region start_ = shop_.regions.get(layout_.number);
  const bool is_first_look_ = start_.packing < job_.goal;  // since it has changed
  Refusals refusals_;
  std::array<Mapping, kRegionBlocks> listed_{};
  bool has_listed_ = false;
  std::optional<RegionHistory> history_;
  std::bitset<kRegionBlocks> doomed_;  // in packs that are to be given up
  std::map<uint64_t, std::pair<const Placed*, PhysicalBlock>> moves_;  // by the old address
  bool waits_ = false;
  bool has_stragglers_ = false;
  bool lacks_room_ = false;
};

}  // namespace

Layout::Layout(const Primitives& volume, uint64_t region) : number(region) {
  struct Home {
    uint64_t seen = 0;
    uint64_t references = 0;
    uint32_t places = 0;
  };
  std::unordered_map<uint64_t, Home> homes;
  std::unordered_map<uint64_t, size_t> known;
  volume.list_extents(volume.region(region), [&](const Extent& extent) {
    for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
      const PhysicalBlock address = *extent.physical + i;
      Home& home = homes[dd_home_block(address.value())];
      home = {home.seen + 1, extent.references, home.places | place_bit(address)};
      const auto [first, is_new] = known.try_emplace(address.value(), blocks.size());
      if (is_new) {
        blocks.push_back({extent.logical + i, address, static_cast<uint32_t>(extent.places)});
      } else {
        blocks[first->second].is_repeated = true;
        repeats.push_back({extent.logical + i, address});
      }
    }
  });
  for (Placed& block : blocks) {
    const Home& home = homes[dd_home_block(block.address.value())];
    block.own_places = home.places;
    block.is_private = home.references != 0 && home.seen >= home.references;
  }
}

bool Layout::add_shared_to(Census& census, Packing goal) const {
  bool any = false;
  for (const Placed& block : blocks) {
    const bool matters = !block.is_packed()
                             ? takes_plain_blocks(goal)
                             : goal == Packing::kUnpack ||
                                   is_wasteful(places_in(block.own_places), block.places, goal);
    if (block.is_private || !matters) continue;
    census.add(block.address);
    any = true;
  }
  return any;
}

bool rework_region(const Workshop& shop, const Layout& layout, const Job& job) {
  return Rework(shop, layout, job).run();
}

}  // namespace dedup::pass
