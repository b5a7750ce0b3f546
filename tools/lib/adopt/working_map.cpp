// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/working_map.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "offline/metadata.hpp"
#include "sys/interruption.hpp"

namespace dedup::adopt {
namespace {

// The blocks of the device that a run is stored in.
std::pair<uint64_t, uint64_t> storage_of(uint64_t source, uint64_t length) {
  return {dd_home_block(source), dd_is_packed(source) ? dd_pack_length(source) : length};
}

}  // namespace

WorkingMap::WorkingMap(BlockDevice& tables, const Mark& mark, uint64_t cache_bytes,
                       const MoveSet& unfinished)
    : tables_(tables),
      mark_(mark),
      cache_room_(cache_bytes / sizeof(Move)),
      used_(mark.device_blocks),
      at_home_(mark.device_blocks),
      reserved_(mark.device_blocks),
      next_free_(mark.end()) {
  const dd_geometry geometry = dd_geometry_of(&mark.super);
  load({dd_root_block(&geometry), 0, DD_MAP_ROOT_LEVEL}, unfinished);
  is_stash_occupied_ = used_.test(mark.stash);
  for (Bitmap* bits : {&used_, &reserved_}) {
    bits->assign(0, DD_HEAD_BLOCKS, true);
    bits->assign(DD_BACKUP_SUPER_BLOCK, 1, true);
    bits->assign(mark.stash, 1, true);
    if (!mark.is_split()) bits->assign(dd_root_block(&geometry), 1, true);
  }
}

// A page is sound only at one place in the tree, so this cannot loop.
void WorkingMap::load(Node node, const MoveSet& unfinished) {
  check_interruption();
  const std::vector<Move> runs = follow(node, unfinished);
  if (!mark_.is_split()) take(node.block, 1);
  for (const Move& run : runs) {
    if (node.level == 0) {
      const auto [first, length] = storage_of(run.source, run.length);
      take(first, length);
      continue;
    }
    for (uint64_t i = 0; i < run.length; ++i) {
      load({run.source + i, run.target + i, static_cast<uint8_t>(node.level - 1)}, unfinished);
    }
  }
  (node.level == 0 ? leaves_ : branches_).push_back(std::move(node));
}

std::vector<Move> WorkingMap::runs_of(const Node& node) const {
  if (!node.cached.empty()) return node.cached;
  Block page;
  tables_.read(PhysicalBlock(node.block), page);
  const uint64_t first = node.index * DD_MAP_SLOTS;
  const uint64_t last = (mark_.content_blocks - 1) >> DD_MAP_SHIFT * node.level;
  std::vector<Move> runs;
  for (unsigned slot = 0; slot < DD_MAP_SLOTS && first + slot <= last; ++slot) {
    const uint64_t entry = dd_map_get(page.data(), slot);
    if (entry == 0) continue;
    if (!runs.empty() && runs.back().source + runs.back().length == entry &&
        runs.back().target + runs.back().length == first + slot) {
      ++runs.back().length;
    } else {
      runs.push_back({entry, first + slot, 1});
    }
  }
  if (dd_page_bad_sectors(page.data(), mark_.seed(), node.block, map_id(node.level, node.index)) !=
          0 ||
      !std::ranges::all_of(runs, [&](const Move& run) { return is_possible(node, run); })) {
    throw Error(fmt::format("{}: The map page in block {} is damaged", tables_.name(), node.block));
  }
  return runs;
}

bool WorkingMap::is_possible(const Node& node, const Move& run) const {
  if (node.level != 0 && mark_.is_split()) return run.source + run.length <= tables_.blocks();
  if (dd_is_packed(run.source) &&
      (node.level != 0 || dd_pack_length(run.source) > DD_PACK_MAX_LENGTH))
    return false;
  const auto [first, length] = storage_of(run.source, run.length);
  return first >= DD_HEAD_BLOCKS && first + length <= mark_.device_blocks;
}

void WorkingMap::write(const Node& node, uint64_t block, const std::vector<Move>& runs) {
  Block page{};
  for (const Move& run : runs) {
    for (unsigned i = 0; i < run.length; ++i) {
      dd_map_set(page.data(), (run.target + i) % DD_MAP_SLOTS, run.source + i);
    }
  }
  dd_page_seal(page.data(), mark_.seed(), block, map_id(node.level, node.index));
  tables_.write(PhysicalBlock(block), page);
}

std::vector<Move> WorkingMap::follow(Node& node, const MoveSet& moves) {
  std::vector<Move> runs = runs_of(node);
  if (node.level == 0 || !mark_.is_split()) {
    if (std::vector<Move> followed = moves.follow(runs); followed != runs) {
      runs = std::move(followed);
      write(node, node.block, runs);
    }
  }
  cache(node, runs);
  if (node.level != 0) return runs;
  for (const Move& run : runs) {
    if (run.source == run.target) at_home_.assign(run.source, run.length, true);
  }
  settle(node, runs);
  return runs;
}

void WorkingMap::cache(Node& node, const std::vector<Move>& runs) {
  cache_room_ += node.cached.size();
  node.cached = runs.size() <= cache_room_ ? std::vector(runs) : std::vector<Move>();
  cache_room_ -= node.cached.size();
}

bool WorkingMap::settle(Node& leaf, const std::vector<Move>& runs) {
  leaf.is_settled = std::ranges::all_of(runs, [&](const Move& run) {
    return !dd_is_packed(run.source) && at_home_.test(run.source) &&
           at_home_.run(run.source, run.length) == run.length;
  });
  if (leaf.is_settled) cache(leaf, {});
  return leaf.is_settled;
}

Move WorkingMap::take_any(uint64_t source, uint64_t most) {
  if (free_blocks() == 0) throw Error(tables_.name() + ": No block is left to work with");
  for (;;) {
    if (next_free_ == mark_.device_blocks) next_free_ = 0;
    const uint64_t first = next_free_;
    const uint64_t rest = mark_.device_blocks - first;
    const bool is_free = !used_.test(first);
    const uint64_t length = used_.run(first, is_free ? std::min(most, rest) : rest);
    next_free_ += length;
    if (!is_free) continue;
    take(first, length);
    return {source, first, length};
  }
}

void WorkingMap::release(uint64_t source, uint64_t length) {
  const auto [first, blocks] = storage_of(source, length);
  used_.assign(first, blocks, false);
  if (mark_.stash - first < blocks) {
    take(mark_.stash, 1);
    is_stash_occupied_ = false;
  }
  next_free_ = mark_.end();
}

void WorkingMap::for_each_open_run(const std::function<void(const Move&)>& visit) {
  check_interruption();
  for (Node& leaf : leaves_) {
    if (leaf.is_settled) continue;
    const std::vector<Move> runs = runs_of(leaf);
    if (!settle(leaf, runs)) std::ranges::for_each(runs, std::cref(visit));
  }
}

void WorkingMap::for_each_source(uint64_t first, uint64_t length,
                                 const std::function<void(const Move&)>& visit) {
  const uint64_t end = first + length;
  for (auto leaf = std::ranges::lower_bound(leaves_, first / DD_MAP_SLOTS, {}, &Node::index);
       leaf != leaves_.end() && leaf->index * DD_MAP_SLOTS < end; ++leaf) {
    if (last_leaf_ != &*leaf) last_runs_ = runs_of(*leaf);
    last_leaf_ = &*leaf;
    for (const Move& run : last_runs_) {
      const uint64_t from = std::max(first, run.target);
      const uint64_t to = std::min(end, run.target + run.length);
      if (from >= to) continue;
      if (from > first) visit({0, first, from - first});
      visit(run.part(from - run.target, to - from));
      first = to;
    }
  }
  if (first < end) visit({0, first, end - first});
}

void WorkingMap::write_moved_pages(const MoveSet& moves) {
  if (mark_.is_split()) return;
  for (const std::vector<Node>* nodes : {&branches_, &leaves_}) {
    for (const Node& node : *nodes) {
      const uint64_t block = moves.new_place(node.block);
      if (block != node.block) write(node, block, runs_of(node));
    }
  }
}

void WorkingMap::follow(const MoveSet& moves) {
  last_leaf_ = nullptr;
  for (std::vector<Node>* nodes : {&branches_, &leaves_}) {
    for (Node& node : *nodes) {
      if (!mark_.is_split()) node.block = moves.new_place(node.block);
      if (!node.is_settled) follow(node, moves);
    }
  }
}

}  // namespace dedup::adopt
