// SPDX-License-Identifier: GPL-2.0-or-later
#include "history.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "base/error.hpp"

namespace crash {
namespace {

// The first acknowledgement of a flush that was issued after `time`.
Time flushed_after(Time time, const std::vector<Outcome>& flushes) {
  Time first = kNever;
  for (const Outcome& flush : flushes) {
    if (flush.issued > time) first = std::min(first, flush.acknowledged);
  }
  return first;
}

bool covers_block_of(const Operation& operation, uint64_t sector) {
  const uint64_t first = sector - sector % kBlockSectors;
  return first >= operation.sector && first + kBlockSectors <= operation.sector + operation.count;
}

const BlockValues& values_in(const Contents& contents, uint64_t block) {
  static constexpr BlockValues kZeros{};
  const auto found = contents.find(block);
  return found != contents.end() ? found->second : kZeros;
}

std::string value_text(Value value) {
  if (value == 0) return "zeros";
  if (value == kForeign) return "junk";
  return fmt::format("content {}.{}", value / kBlockSectors, value % kBlockSectors);
}

std::string sizes_text(const dd_geometry& sizes) {
  return fmt::format("{}/{}/{}", sizes.logical_blocks, sizes.data_blocks, sizes.metadata_blocks);
}

}  // namespace

History::Versions& History::versions_of(uint64_t sector) {
  const auto [block, is_new] = blocks_.try_emplace(sector / kBlockSectors);
  if (is_new) block->second.fill({Version{0, 0, 0, 0}});
  return block->second[sector % kBlockSectors];
}

void History::add_sizes(const dd_geometry& sizes, const Outcome& outcome, Time durable) {
  size_versions_.push_back(
      {static_cast<Value>(sizes_.size()), outcome.issued, outcome.acknowledged, durable});
  sizes_.push_back(sizes);
}

// No write may have failed, since a failed one would not replace what came before it.
void History::add_clone(const Operation& operation, const Outcome& outcome, Time durable) {
  for (uint64_t i = 0; i < operation.count; i++) {
    const Versions& source = versions_of(operation.source + i);
    Time newest_write = 0;
    for (const Version& version : source) {
      if (version.acknowledged < outcome.issued)
        newest_write = std::max(newest_write, version.issued);
    }
    for (const Version& version : source) {
      if (version.issued > outcome.acknowledged || version.acknowledged < newest_write) continue;
      versions_of(operation.sector + i)
          .push_back({version.value, outcome.issued, outcome.acknowledged, durable});
    }
  }
}

void History::add(const Script& script, const Recording& recording, Terms terms) {
  std::vector<Outcome> flushes;
  std::map<Time, size_t> clones;
  for (size_t i = 0; i < script.operations.size(); i++) {
    if (script.operations[i].action == Action::kFlush && recording.outcomes[i].error == 0)
      flushes.push_back(recording.outcomes[i]);
  }
  for (size_t i = 0; i < script.operations.size(); i++) {
    const Operation& operation = script.operations[i];
    const Outcome& outcome = recording.outcomes[i];
    if (operation.action == Action::kGrow || operation.action == Action::kShrink)
      add_sizes(operation.sizes, outcome, outcome.acknowledged);
    if (operation.action == Action::kClone) clones[outcome.issued] = i;
    if (!operation.changes_data() || operation.action == Action::kClone) continue;
    Time durable = kNever;
    if (outcome.error == 0) {
      const bool at_once = terms.is_strong || operation.action == Action::kWriteFua;
      durable = at_once ? outcome.acknowledged : flushed_after(outcome.acknowledged, flushes);
    }
    for (uint64_t at = operation.sector; at < operation.sector + operation.count; at++) {
      const bool may_be_left = terms.may_be_full && operation.action == Action::kDiscard &&
                               !covers_block_of(operation, at);
      versions_of(at).push_back({operation.value_at(at), outcome.issued, outcome.acknowledged,
                                 may_be_left ? kNever : durable});
    }
  }
  // Last, and in order, because each depends on all that came before it or ran beside it.
  for (const auto& [issued, i] : clones) {
    const Outcome& outcome = recording.outcomes[i];
    add_clone(script.operations[i], outcome, flushed_after(outcome.acknowledged, flushes));
  }
}

void History::list_allowed(const Versions& versions, Time cut, std::vector<Value>& allowed) {
  Time newest_promise = 0;
  for (const Version& version : versions) {
    if (version.durable <= cut) newest_promise = std::max(newest_promise, version.issued);
  }
  allowed.clear();
  for (const Version& version : versions) {
    if (version.issued <= cut && version.acknowledged >= newest_promise)
      allowed.push_back(version.value);
  }
}

History History::after_crash(Time cut, const Visible& found, Time durable) const {
  History next;
  std::vector<Value> allowed;
  for (const auto& [block, sectors] : blocks_) {
    for (size_t i = 0; i < kBlockSectors; i++) {
      Versions& versions = next.blocks_[block][i];
      list_allowed(sectors[i], cut, allowed);
      for (const Value value : allowed) versions.push_back({value, 0, kCrashTime, kNever});
      versions.push_back(
          {values_in(found.contents, block)[i], kRestartTime, kRestartTime, durable});
    }
  }
  list_allowed(size_versions_, cut, allowed);
  for (const Value value : allowed) next.add_sizes(sizes_[value], {0, kCrashTime}, kNever);
  next.add_sizes(found.sizes, {kRestartTime, kRestartTime}, durable);
  return next;
}

void History::require_allowed_sizes(const dd_geometry& sizes, Time cut) const {
  std::vector<Value> allowed;
  list_allowed(size_versions_, cut, allowed);
  std::vector<std::string> texts(allowed.size());
  std::ranges::transform(allowed, texts.begin(), [&](Value i) { return sizes_text(sizes_[i]); });
  if (std::ranges::find(texts, sizes_text(sizes)) != texts.end()) return;
  throw dedup::Error(
      fmt::format("the sizes are {} instead of {}", sizes_text(sizes), fmt::join(texts, " or ")));
}

void History::require_allowed(const Visible& found, Time cut) const {
  require_allowed_sizes(found.sizes, cut);
  const Contents& contents = found.contents;
  for (const auto& [block, values] : contents) {
    if (!blocks_.contains(block))
      throw dedup::Error(fmt::format("block {} is mapped but was never written", block));
  }
  std::vector<Value> allowed;
  for (const auto& [block, sectors] : blocks_) {
    const BlockValues& values = values_in(contents, block);
    for (size_t i = 0; i < kBlockSectors; i++) {
      list_allowed(sectors[i], cut, allowed);
      if (std::ranges::find(allowed, values[i]) != allowed.end()) continue;
      std::vector<std::string> texts(allowed.size());
      std::ranges::transform(allowed, texts.begin(), value_text);
      throw dedup::Error(fmt::format("sector {} of block {} holds {} instead of {}", i, block,
                                     value_text(values[i]), fmt::join(texts, " or ")));
    }
  }
}

}  // namespace crash
