// SPDX-License-Identifier: GPL-2.0-or-later
#include "history.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "error.hpp"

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

}  // namespace

History::Versions& History::versions_of(uint64_t sector) {
  const auto [block, is_new] = blocks_.try_emplace(sector / kBlockSectors);
  if (is_new) block->second.fill({Version{0, 0, 0, 0}});
  return block->second[sector % kBlockSectors];
}

void History::add(const Script& script, const Recording& recording, bool strong) {
  std::vector<Outcome> flushes;
  for (size_t i = 0; i < script.operations.size(); i++) {
    if (script.operations[i].action == Action::kFlush && recording.outcomes[i].error == 0)
      flushes.push_back(recording.outcomes[i]);
  }
  for (size_t i = 0; i < script.operations.size(); i++) {
    const Operation& operation = script.operations[i];
    const Outcome& outcome = recording.outcomes[i];
    if (!operation.changes_data()) continue;
    Time durable = kNever;
    if (outcome.error == 0) {
      const bool at_once = strong || operation.action == Action::kWriteFua;
      durable = at_once ? outcome.acknowledged : flushed_after(outcome.acknowledged, flushes);
    }
    for (uint64_t at = operation.sector; at < operation.sector + operation.count; at++) {
      versions_of(at).push_back(
          {operation.value_at(at), outcome.issued, outcome.acknowledged, durable});
    }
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

History History::after_crash(Time cut, const Contents& found, Time durable) const {
  History next;
  std::vector<Value> allowed;
  for (const auto& [block, sectors] : blocks_) {
    for (size_t i = 0; i < kBlockSectors; i++) {
      Versions& versions = next.blocks_[block][i];
      list_allowed(sectors[i], cut, allowed);
      for (const Value value : allowed) versions.push_back({value, 0, kCrashTime, kNever});
      versions.push_back({values_in(found, block)[i], kRestartTime, kRestartTime, durable});
    }
  }
  return next;
}

void History::require_allowed(const Contents& contents, Time cut) const {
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
