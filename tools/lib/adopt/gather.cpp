// SPDX-License-Identifier: GPL-2.0-or-later
// It works in rounds, whose moves all go to free blocks. A flush ends each step:
//
//  1. Copy the blocks, and write the list of the moves.
//  2. Point the mark at the list.
//  3. Rewrite the map pages in place. Either entry leads to the same bytes.
//  4. Clear the mark's list. Only now are the sources free.
//
// Without the list, a power cut in step 3 would part the sharers of a block, and use up the room.
//
// A block goes straight home if that is free, which may free the next one's home. Where such chains
// are too few to fill a round, or are cycles, some blocks first make way to a place that is no
// distinct block's home. So no plain block is copied more than twice, and most only once.
#include "adopt/gather.hpp"

#include <unordered_map>
#include <unordered_set>

#include "sys/progress.hpp"

namespace dedup::adopt {
namespace {

// What a move or a pack takes in memory, in all the containers that it passes through.
constexpr uint64_t kBytesPerMove = 128;
// Each round goes through the map, so it should do at least this share of the work.
constexpr uint64_t kRounds = 64;

uint64_t moves_in_memory(const ReversalOptions& options) {
  return std::max<uint64_t>(options.memory / 2 / kBytesPerMove, DD_PACK_PLACES);
}

uint64_t list_pages_for(uint64_t moves) { return moves / ListPage::kMostMoves + 1; }

// The most that unpacking can take of the free blocks, in whatever order the packs come.
uint64_t growth_by_unpacking(WorkingMap& map, uint64_t most_packs) {
  uint64_t runs = 0;
  map.for_each_open_run([&](const Move& run) { runs += dd_is_packed(run.source) ? 1 : 0; });
  const uint64_t parts = (runs + most_packs - 1) / most_packs;
  uint64_t growth = 0;
  for (uint64_t part = 0; part < parts; ++part) {
    std::unordered_map<uint64_t, uint64_t> places;
    map.for_each_open_run([&](const Move& run) {
      if (!dd_is_packed(run.source) || dd_pack_head(run.source) / DD_COUNT_SLOTS % parts != part)
        return;
      places[dd_pack_of(run.source)] |= ((uint64_t{1} << run.length) - 1)
                                        << dd_pack_place(run.source);
    });
    for (const auto& [pack, mask] : places) {
      growth += std::max(0, std::popcount(mask) - static_cast<int>(dd_pack_length(pack)));
    }
  }
  return growth;
}

class Round {
 public:
  // `width` is how many blocks it should move at least.
  Round(WorkingMap& map, const Workspace& space, uint64_t width)
      : map_(map),
        stash_(space.mark.stash),
        most_moves_(moves_in_memory(space.options)),
        most_blocks_(map.free_blocks() - list_pages_for(map.free_blocks())),
        width_(std::min(width, most_blocks_)) {}

  // It is empty when nothing is left to do.
  MoveSet plan(bool& has_packs) {
    if (has_packs) plan_unpacking();
    has_packs = moves_.size() != 0;
    if (!has_packs) plan_plain();
    return std::move(moves_);
  }

 private:
  enum class Home { kFree, kOccupied, kReserved };

  // Visits the logical blocks whose content is neither at home nor among the moves.
  template <typename Visit>
  void for_each_astray(Visit visit) {
    map_.for_each_open_run([&](const Move& run) {
      for (uint64_t done = 0, length = 0; done < run.length; done += length) {
        const Move rest = run.part(done, run.length - done);
        const MoveSet::Fate fate = moves_.fate(rest.source, rest.length);
        length = fate.length;
        if (fate.target) continue;
        if (!dd_is_packed(rest.source)) {
          length = map_.at_home().run(rest.source, length);
          if (map_.at_home().test(rest.source)) continue;
        }
        length = map_.reserved().run(rest.target, map_.used().run(rest.target, length));
        const Home home = map_.reserved().test(rest.target) ? Home::kReserved
                          : map_.used().test(rest.target)   ? Home::kOccupied
                                                            : Home::kFree;
        visit(rest.part(0, length), home);
      }
    });
  }

  uint64_t room() const { return moves_.size() < most_moves_ ? most_blocks_ - moves_.blocks() : 0; }

  void send_home(const Move& move) {
    map_.take(move.target, move.length);
    moves_.add(move);
  }

  void send_away(uint64_t source, uint64_t length) {
    for (uint64_t done = 0; done < length;) {
      const Move move = map_.take_any(source + done, length - done);
      moves_.add(move);
      done += move.length;
    }
  }

  // A pack is unpacked whole, or one block that is left would keep all its room.
  void plan_unpacking() {
    const uint64_t most_packs = std::min(most_blocks_, most_moves_) / DD_PACK_PLACES;
    std::unordered_set<uint64_t> packs;
    for (const bool needs_free_home : {true, false}) {
      if (packs.size() * DD_PACK_PLACES > width_ / 2) break;
      for_each_astray([&](const Move& move, Home home) {
        if (dd_is_packed(move.source) && packs.size() < most_packs &&
            (home == Home::kFree || !needs_free_home)) {
          packs.insert(dd_pack_of(move.source));
        }
      });
    }
    if (packs.empty()) return;
    for_each_astray([&](const Move& move, Home home) {
      if (home == Home::kFree && packs.contains(dd_pack_of(move.source))) send_home(move);
    });
    for_each_astray([&](const Move& move, Home) {
      if (packs.contains(dd_pack_of(move.source))) send_away(move.source, move.length);
    });
  }

  void plan_plain() {
    uint64_t waiting = 0;
    for_each_astray([&](const Move& move, Home home) {
      if (home == Home::kOccupied) waiting += move.length;
      if (home == Home::kFree && room() != 0)
        send_home(move.part(0, std::min(move.length, room())));
    });
    // Otherwise no block that is still free is wanted as a home.
    if (room() == 0) return;
    if (map_.is_stash_occupied()) make_way(stash_, 1);
    if (moves_.blocks() >= width_ / 2) return;

    // Evenly spread, so that the chains come out equally long.
    const uint64_t spacing = std::max<uint64_t>(waiting / (width_ - moves_.blocks()), 1);
    const uint64_t before = moves_.blocks();
    uint64_t passed = 0;
    for_each_astray([&](const Move& move, Home home) {
      if (home != Home::kOccupied) return;
      if ((moves_.blocks() - before) * spacing <= passed) make_way(move.target, move.length);
      passed += move.length;
    });
  }

  void make_way(uint64_t first, uint64_t length) {
    for (uint64_t done = 0; done < length && room() != 0;) {
      const MoveSet::Fate fate = moves_.fate(first + done, std::min(length - done, room()));
      if (!fate.target) send_away(first + done, fate.length);
      done += fate.length;
    }
  }

  WorkingMap& map_;
  uint64_t stash_;
  uint64_t most_moves_;
  uint64_t most_blocks_;
  uint64_t width_;
  MoveSet moves_;
};

void end_round(const Workspace& space) {
  space.tables.flush();
  space.mark.list = 0;
  write_mark(space.data, space.mark);
}

void carry_out(const Workspace& space, WorkingMap& map, const MoveSet& moves, ProgressBar& bar) {
  const std::vector<Move> listed = moves.by_target();
  Copier copier(space.data);
  for (const Move& move : listed) {
    copier.copy(move);
    bar.advance(move.length);
  }
  std::vector<uint64_t> pages;
  for (size_t first = 0; first < listed.size(); first += ListPage::kMostMoves) {
    const auto part =
        std::span(listed).subspan(first, std::min(ListPage::kMostMoves, listed.size() - first));
    const ListPage page{pages.empty() ? 0 : pages.back(), {part.begin(), part.end()}};
    pages.push_back(map.take_any(0, 1).target);
    copier.put(pages.back(), seal_list_page(space.mark, pages.back(), page));
  }
  copier.finish();
  map.write_moved_pages(moves);
  space.data.flush();

  space.mark.list = pages.back();
  write_mark(space.data, space.mark);
  map.follow(moves);
  end_round(space);
  for (const Move& move : listed) map.release(move.source, move.length);
  for (const uint64_t page : pages) map.release(page, 1);
}

}  // namespace

uint64_t missing_room(const Workspace& space, WorkingMap& map) {
  // Enough for a pack, for the ending, and for rounds that are worth their flushes.
  const uint64_t least = 2 * DD_PACK_PLACES + map.pages() / 64 +
                         std::min<uint64_t>(space.mark.device_blocks / 4096, 65536);
  const uint64_t needed = least + growth_by_unpacking(map, moves_in_memory(space.options));
  return needed - std::min(needed, map.free_blocks());
}

std::unique_ptr<WorkingMap> take_up_map(const Workspace& space) {
  const bool is_in_round = space.mark.stage == Stage::kGathering && space.mark.list != 0;
  MoveSet unfinished;
  if (is_in_round) {
    read_list(space.data, space.mark, [&](uint64_t, const ListPage& page) {
      for (const Move& move : page.moves) unfinished.add(move);
    });
  }
  auto map =
      std::make_unique<WorkingMap>(space.tables, space.mark, space.options.memory / 2, unfinished);
  if (is_in_round) end_round(space);
  return map;
}

void gather(const Workspace& space, WorkingMap& map) {
  const uint64_t astray = map.used().count() - map.at_home().count() +
                          growth_by_unpacking(map, moves_in_memory(space.options));
  ProgressBar bar("Moving", space.options.show_progress ? astray : 0);
  const uint64_t width = std::max<uint64_t>(astray / kRounds, DD_MAP_SLOTS);
  for (bool has_packs = true;;) {
    const MoveSet moves = Round(map, space, width).plan(has_packs);
    if (moves.size() == 0) return;
    carry_out(space, map, moves, bar);
  }
}

}  // namespace dedup::adopt
