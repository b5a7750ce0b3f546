// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/forwarding.hpp"

#include <algorithm>
#include <utility>

namespace dedup::pass {
namespace {

// It begins and ends in one unit.
struct Forward {
  PhysicalBlock from;
  PhysicalBlock to;  // 0 if the address that was to tell has been discarded
  uint32_t blocks = 0;
  bool is_doubtful = false;

  uint64_t unit() const { return unit_of(from); }
};

struct Redirection {
  std::vector<Offer> offers;
  bool is_doubtful = false;
};

std::vector<Forward> resolve(const Primitives& volume, LinkLog& log, const Breather& breathe) {
  std::vector<Forward> forwards;
  forwards.reserve(2 * log.size());
  uint64_t region = UINT64_MAX;
  Addresses now{};
  size_t judged = 0;
  MoveDigest found;
  const auto judge_region = [&] {
    for (; judged < forwards.size(); ++judged)
      forwards[judged].is_doubtful = found != log.moves_in(region);
    found = {};
  };
  log.for_each([&](const Link& link) {
    const uint64_t number = link.logical.value() / kRegionBlocks;
    if (region != number) {
      judge_region();
      region = number;
      breathe();
      now = addresses_of(volume, number);
    }
    const uint64_t first = link.logical.value() % kRegionBlocks;
    for (uint64_t i = 0; i < std::min(link.blocks, kRegionBlocks - first); ++i) {
      const Forward next{link.address + i, now[first + i], 1};
      if (next.to == next.from) continue;
      found.add(next.from, next.to);
      Forward* last = forwards.size() == judged ? nullptr : &forwards.back();
      if (last != nullptr && last->unit() == next.unit() && last->to != PhysicalBlock() &&
          last->from + last->blocks == next.from && last->to + last->blocks == next.to) {
        ++last->blocks;
      } else {
        forwards.push_back(next);
      }
    }
  });
  judge_region();
  std::ranges::sort(forwards, {}, &Forward::from);
  return forwards;
}

void add_offers(const std::vector<Forward>& forwards, const Link& link, Redirection& redirection) {
  const uint64_t unit = unit_of(link.address);
  auto next = std::ranges::lower_bound(forwards, unit, {}, &Forward::unit);
  for (; next != forwards.end() && next->unit() == unit; ++next) {
    const Forward& forward = *next;
    const PhysicalBlock end = std::min(link.address + link.blocks, forward.from + forward.blocks);
    for (PhysicalBlock at = std::max(link.address, forward.from); at < end; at = at + 1) {
      redirection.offers.push_back(
          {link.logical + (at - link.address), forward.to + (at - forward.from)});
      redirection.is_doubtful |= forward.is_doubtful;
    }
  }
}

void redirect_region(const Primitives& volume, RegionTable& regions, Redirection redirection) {
  std::vector<Offer>& offers = redirection.offers;
  const uint64_t number = offers.front().logical.value() / kRegionBlocks;
  Region region = regions.get(number);
  // Whether its new packs stay worth their space depends on other regions.
  region.waits = true;
  region.is_all_plain = false;
  if (redirection.is_doubtful) region.known = region.changed = 1;
  regions.put(number, region);
  const size_t lost =
      std::erase_if(offers, [](const Offer& offer) { return offer.physical == PhysicalBlock(); });
  if (share_all(volume, offers) && lost == 0) return;
  region.known = region.changed = 1;
  regions.put(number, region);
}

}  // namespace

void forward_sharers(const Primitives& volume, LinkLog& log, const MapWalker& walker,
                     RegionTable& regions, const Breather& breathe) {
  const std::vector<Forward> forwards = resolve(volume, log, breathe);
  Redirection redirection;
  const auto redirect = [&](std::span<const Link> links) {
    for (size_t i = 0; i < links.size(); ++i) {
      add_offers(forwards, links[i], redirection);
      const uint64_t number = links[i].logical.value() / kRegionBlocks;
      const bool ends_region =
          i + 1 == links.size() || links[i + 1].logical.value() / kRegionBlocks != number;
      if (!ends_region || redirection.offers.empty()) continue;
      breathe();
      redirect_region(volume, regions, std::exchange(redirection, {}));
    }
  };
  if (!forwards.empty()) walker.walk(redirect);
  volume.check_identity();
  log.clear();
}

bool share_all(const Primitives& volume, std::span<const Offer> offers) {
  return std::ranges::none_of(volume.share(offers), [](Answer answer) {
    return answer == Answer::kBusy || answer == Answer::kDiffers;
  });
}

Addresses addresses_of(const Primitives& volume, uint64_t region) {
  Addresses addresses{};
  volume.list_extents(volume.region(region), [&](const Extent& extent) {
    for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
      addresses[(extent.logical + i).value() % kRegionBlocks] = *extent.physical + i;
    }
  });
  return addresses;
}

}  // namespace dedup::pass
