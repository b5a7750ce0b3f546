// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/moves.hpp"

#include <algorithm>
#include <cstring>

#include "sys/interruption.hpp"

namespace dedup::adopt {
namespace {

bool continues(const Move& first, const Move& second) {
  return first.source + first.length == second.source &&
         first.target + first.length == second.target;
}

}  // namespace

void append_move(std::vector<Move>& moves, const Move& move) {
  if (!moves.empty() && moves.back().part(moves.back().length, move.length) == move) {
    moves.back().length += move.length;
  } else {
    moves.push_back(move);
  }
}

void MoveSet::add(const Move& move) {
  blocks_ += move.length;
  const auto after = by_source_.lower_bound(move.source);
  if (after != by_source_.begin() && continues(std::prev(after)->second, move)) {
    std::prev(after)->second.length += move.length;
  } else {
    by_source_.emplace_hint(after, move.source, move);
  }
}

std::vector<Move> MoveSet::by_target() const {
  std::vector<Move> moves;
  moves.reserve(size());
  for (const auto& each : by_source_) moves.push_back(each.second);
  std::ranges::sort(moves, {}, &Move::target);
  return moves;
}

MoveSet::Fate MoveSet::fate(uint64_t source, uint64_t most) const {
  const auto after = by_source_.upper_bound(source);
  if (after != by_source_.begin()) {
    const Move& move = std::prev(after)->second;
    if (const uint64_t offset = source - move.source; offset < move.length) {
      return {std::min(most, move.length - offset), move.target + offset};
    }
  }
  return {after == by_source_.end() ? most : std::min(most, after->first - source), std::nullopt};
}

std::vector<Move> MoveSet::follow(const std::vector<Move>& runs) const {
  std::vector<Move> followed;
  for (const Move& run : runs) {
    for (uint64_t done = 0; done < run.length;) {
      const Fate next = fate(run.source + done, run.length - done);
      append_move(followed,
                  {next.target.value_or(run.source + done), run.target + done, next.length});
      done += next.length;
    }
  }
  return followed;
}

Copier::Copier(BlockDevice& device, Zeroer zeroer, Patch patch)
    : device_(device),
      zeroer_(std::move(zeroer)),
      patch_(std::move(patch)),
      packs_(device),
      buffer_(kRequestBlocks) {}

void Copier::copy(const Move& move) {
  if (move.source == 0 && move.length >= kRequestBlocks && zeroer_) {
    check_interruption();
    return zeroer_(PhysicalBlock(move.target), move.length);
  }
  for (uint64_t done = 0; done < move.length;) {
    const std::span<Block> blocks = room(move.target + done, move.length - done);
    fetch(move.part(done, blocks.size()).source, blocks);
    done += blocks.size();
  }
}

void Copier::finish() {
  write_out();
  last_source_ = 0;
  packs_ = PackReader(device_);
}

std::span<Block> Copier::room(uint64_t target, uint64_t most) {
  if (target != first_ + filled_ || filled_ == buffer_.size()) write_out();
  if (filled_ == 0) first_ = target;
  const auto blocks = std::span(buffer_).subspan(filled_, std::min(most, buffer_.size() - filled_));
  filled_ += blocks.size();
  return blocks;
}

void Copier::fetch(uint64_t source, std::span<Block> blocks) {
  if (source == 0) {
    memset(blocks.data()->data(), 0, blocks.size_bytes());
  } else if (dd_is_packed(source)) {
    for (Block& block : blocks) block = packs_.read(source++);
  } else if (blocks.size() > 1) {
    device_.read(PhysicalBlock(source), std::as_writable_bytes(blocks));
  } else {
    if (source != last_source_) device_.read(PhysicalBlock(source), last_);
    last_source_ = source;
    blocks.front() = last_;
  }
}

void Copier::write_out() {
  if (filled_ == 0) return;
  check_interruption();
  const auto blocks = std::span(buffer_).first(filled_);
  if (patch_) patch_(first_, blocks);
  device_.write(PhysicalBlock(first_), std::as_bytes(blocks));
  filled_ = 0;
}

}  // namespace dedup::adopt
