// SPDX-License-Identifier: GPL-2.0-or-later
#include "states.hpp"

#include <algorithm>
#include <functional>

namespace crash {
namespace {

// Data, discards, and each kind and level of metadata page.
unsigned kind_of(const DeviceWrite& write) {
  if (!write.is_metadata()) return write.bytes != nullptr ? 0 : 1;
  return write.page().kind * (DD_MAP_ROOT_LEVEL + 1) + write.page().level;
}

}  // namespace

Timeline::Timeline(Disks start, const Recording& recording)
    : recording_(recording), settled_(std::move(start)), is_settled_(recording.writes.size()) {}

void Timeline::advance_to(Time cut) {
  cut_ = cut;
  unsettled_.clear();
  unflushed_.clear();
  std::array<bool, 2> behind_unflushed{};
  for (size_t i = 0; i < recording_.writes.size(); i++) {
    const DeviceWrite& write = recording_.writes[i];
    if (is_settled_[i] || write.issued > cut) continue;
    if (write.durable > cut) {
      behind_unflushed[write.side] = true;
      unflushed_.push_back(write);
    }
    if (behind_unflushed[write.side]) {
      unsettled_.push_back(write);
    } else {
      settled_[write.side].put_sectors(write.sector, write.count, write.bytes);
      is_settled_[i] = true;
    }
  }
}

// keep(i) decides on the whole of unflushed write i.
template <typename Keep>
Survivors Timeline::select(std::string strategy, Keep keep) const {
  Survivors survivors{std::move(strategy), {}};
  for (size_t i = 0; i < unflushed_.size(); i++)
    survivors.sectors.insert(survivors.sectors.end(), unflushed_[i].count, keep(i));
  return survivors;
}

Survivors Timeline::none() const {
  return select("nothing", [](size_t) { return false; });
}

Survivors Timeline::all() const {
  return select("everything", [](size_t) { return true; });
}

Survivors Timeline::whole_writes(uint64_t mask) const {
  return select("the writes in mask " + std::to_string(mask),
                [&](size_t i) { return ((mask >> i) & 1) != 0; });
}

Survivors Timeline::draw_by_kind(Random& random) const {
  const uint64_t kinds = random.below(UINT64_MAX);
  return select("some kinds of page",
                [&](size_t i) { return ((kinds >> kind_of(unflushed_[i]) % 64) & 1) != 0; });
}

Survivors Timeline::draw(Random& random) const {
  if (unflushed_.empty()) return none();
  const auto density = random.one_of<unsigned>({3, 20, 50, 80, 97});
  const size_t one = random.below(unflushed_.size());
  const auto is_metadata = [&](size_t i) { return unflushed_[i].is_metadata(); };
  Survivors survivors;
  switch (random.below(12)) {
    case 0:
    case 1:
      survivors = select("only metadata", is_metadata);
      break;
    case 2:
      survivors = select("only data", std::not_fn(is_metadata));
      break;
    case 3:
      survivors =
          select("only the last write", [&](size_t i) { return i + 1 == unflushed_.size(); });
      break;
    case 4:
      survivors = select("only one write", [&](size_t i) { return i == one; });
      break;
    case 5:
      survivors = select("all writes but one", [&](size_t i) { return i != one; });
      break;
    case 6:
      survivors = select("the later writes", [&](size_t i) { return i >= one; });
      break;
    case 7:
      survivors = select("some writes", [&](size_t) { return random.percent(density); });
      break;
    case 8:
      survivors = draw_by_kind(random);
      break;
    case 9:
      return none();
    default:
      survivors = all();
  }
  if (random.percent(50)) {
    survivors.strategy = std::to_string(density) + "% of the sectors of " + survivors.strategy;
    for (auto&& kept : survivors.sectors) kept = kept && random.percent(density);
  }
  return survivors;
}

Disks Timeline::state(const Survivors& survivors) const {
  Disks disks = {settled_[kData].overlay(), settled_[kMetadata].overlay()};
  auto kept = survivors.sectors.begin();
  for (const DeviceWrite& write : unsettled_) {
    const auto put = [&](uint64_t first, uint64_t count) {
      disks[write.side].put_sectors(write.sector + first, count,
                                    write.bytes ? write.bytes + first * kSectorSize : nullptr);
    };
    if (write.durable <= cut_) {
      put(0, write.count);
      continue;
    }
    const auto begin = kept, end = kept + write.count;
    while (kept != end) {
      const auto run = std::find(kept, end, true);
      kept = std::find(run, end, false);
      put(run - begin, kept - run);
    }
  }
  return disks;
}

}  // namespace crash
