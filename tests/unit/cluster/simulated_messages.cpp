// SPDX-License-Identifier: GPL-2.0-or-later
// SimulatedVolume's replies. The module's own parser reads the messages, with its limits.
#include <fmt/format.h>

#include <algorithm>
#include <cstring>
#include <iterator>
#include <sstream>

#include "base/error.hpp"
#include "offline/fingerprint.hpp"
#include "simulated_volume.hpp"

namespace dedup::sim {
namespace {

// Replies are cut short, as the module's are, so that a caller must follow "next".
constexpr uint64_t kGroupsInReply = 16;
constexpr uint64_t kLinesInReply = 200;

dd_message parse_message(const std::string& text) {
  std::istringstream stream(text);
  std::vector<std::string> words(std::istream_iterator<std::string>(stream), {});
  std::vector<char*> arguments(words.size());
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();
  dd_message message{};
  if (const char* fault = dd_parse_message(arguments.size(), arguments.data(), &message)) {
    throw SystemError(EINVAL, fault);
  }
  return message;
}

uint64_t end_within(uint64_t first, uint64_t count, uint64_t size) {
  if (first > size || count > size - first) throw SystemError(ERANGE, "range");
  return first + count;
}

}  // namespace

Block bytes_of(Content content) {
  Block bytes{};
  const Content first_twin = content % kTwin;
  std::memcpy(bytes.data(), &first_twin, sizeof first_twin);
  return bytes;
}

uint64_t fingerprint_of(Content content) {
  return dedup::fingerprint_of(DD_HASH_XXHASH64, bytes_of(content));
}

std::string SimulatedVolume::say_statistics() const {
  uint64_t total = 0;
  for (const auto& entry : groups_) total += owns(entry.first) ? capacity(entry.first) : 0;
  const std::map<dd_counter, uint64_t> numbers = {
      {DD_STAT_LOGICAL_BLOCKS, map_.size()},
      {DD_STAT_LOGICAL_MAPPED, map_.size() - std::ranges::count(map_, 0)},
      {DD_STAT_DATA_USED, used()},
      {DD_STAT_DATA_TOTAL, total},
      {DD_STAT_PINNED, pinned()},
      {DD_STAT_BORROWED, borrowed()}};
  std::string reply = fmt::format("mode rw\nrecounting false\nlow_space {}\n",
                                  total - used() < cluster_free / DD_BLOCK_SIZE / 2);
  for (const auto& [counter, value] : numbers) {
    reply += fmt::format("{} {}\n", dd_counters[counter].key, value);
  }
  return reply;
}

std::string SimulatedVolume::say_settings() const {
  return fmt::format(
      "settle_seconds - - 300\nhot_reads - - 512\nsequential_percent - - 50\n"
      "low_water_percent - - 10\nprofile auto - flash\ncluster_free - - {}\n",
      cluster_free);
}

std::string SimulatedVolume::say_groups(const dd_message& message) const {
  const uint64_t end =
      std::min(end_within(message.first, message.count, data_.size() / kGroupBlocks),
               uint64_t{message.first} + kGroupsInReply);
  std::string reply;
  for (auto at = groups_.lower_bound(message.first); at != groups_.end() && at->first < end; ++at) {
    const Group& group = at->second;
    if (group.grant == DD_GRANT_FOREIGN && group.used == 0) continue;
    reply += fmt::format("{} {} {} {} {} {:d}\n", at->first, dd_grant_names[group.grant],
                         group.used, group.references, group.ledger.count(), group.awaits_recount);
  }
  return reply + fmt::format("next {}\n", end);
}

std::string SimulatedVolume::say_map(const dd_message& message) const {
  const bool of_ledger = message.first >= DD_LEDGER_BASE;
  const uint64_t base = of_ledger ? DD_LEDGER_BASE : 0;
  uint64_t at = message.first - base;
  const uint64_t end = end_within(at, message.count, of_ledger ? data_.size() : map_.size());
  const auto entry = [&](uint64_t i) { return !of_ledger ? map_[i] : in_ledger(i) ? i : 0; };
  const auto next_entry = [&](uint64_t i) {
    if (!of_ledger) return i + 1;
    const auto group = groups_.find(i / kGroupBlocks);
    const uint64_t slot =
        group != groups_.end() ? group->second.ledger._Find_next(i % kGroupBlocks) : kGroupBlocks;
    return std::min(end, i - i % kGroupBlocks + slot);
  };
  std::string reply;
  for (uint64_t lines = 0; at < end && lines < kLinesInReply;) {
    const uint64_t block = entry(at);
    if (block == 0) {
      at = next_entry(at);
      continue;
    }
    uint64_t length = 1;
    while (at + length < end && (at + length) % DD_REGION_BLOCKS != 0 &&
           entry(at + length) == block + length && count(block + length) == count(block)) {
      ++length;
    }
    reply += fmt::format("{} {} {} {}\n", base + at, block, length, count(block));
    at += length;
    ++lines;
  }
  return reply + fmt::format("next {}\n", base + at);
}

std::string SimulatedVolume::say_changes(const dd_message& message) const {
  const uint64_t end = end_within(message.first, message.count, map_.size());
  std::string reply;
  for (const auto& [region, generation] : changed_) {
    const uint64_t from = std::max<uint64_t>(region * DD_REGION_BLOCKS, message.first);
    const uint64_t to = std::min((region + 1) * DD_REGION_BLOCKS, end);
    if (from < to && (message.history != history_ || generation >= message.generation)) {
      reply += fmt::format("{} {}\n", from, to - from);
    }
  }
  return reply + fmt::format("next {}\n", end);
}

std::string SimulatedVolume::say_fingerprints(const dd_message& message) const {
  const uint64_t end = end_within(message.first, message.count, map_.size());
  uint64_t at = message.first;
  std::string reply;
  for (uint64_t lines = 0; at < end && lines < kLinesInReply; ++at) {
    if (map_[at] == 0) continue;
    reply +=
        fmt::format("{} {} {} {:x}\n", at, map_[at], count(map_[at]), fingerprint_of(read(at)));
    ++lines;
  }
  return reply + fmt::format("next {}\n", at);
}

std::string SimulatedVolume::do_share(const dd_message& message) {
  std::string reply;
  for (unsigned run = 0; run < message.runs; ++run, reply += '\n') {
    const auto [logical, block, blocks] = message.run[run];
    end_within(logical, blocks, map_.size());
    for (uint64_t i = 0; i < blocks; ++i) reply += share(logical + i, block + i);
  }
  return reply;
}

std::string SimulatedVolume::do_move(const dd_message& message) {
  const uint64_t end = std::min(end_within(message.first, message.count, map_.size()),
                                uint64_t{message.first} + DD_STEP_BLOCKS);
  for (uint64_t at = message.first; at < end; ++at) {
    if (map_[at] != 0) move(at);
  }
  return fmt::format("next {}\n", end);
}

std::string SimulatedVolume::do_ledger(const dd_message& message) {
  std::string reply;
  for (unsigned chunk = 0; chunk < message.chunks; ++chunk) {
    const dd_chunk& asked = message.chunk[chunk];
    dd_chunk done{};
    for (unsigned i = 0; i < DD_CHUNK_BLOCKS; ++i) {
      if (dd_chunk_has(&asked, i) &&
          change_ledger(message.verb, asked.number * DD_CHUNK_BLOCKS + i)) {
        dd_chunk_add(&done, i);
      }
    }
    char text[DD_MASK_DIGITS + 1];
    dd_mask_print(&done, text);
    reply += fmt::format("{}\n", text);
  }
  return reply;
}

std::string SimulatedVolume::answer(const std::string& text) {
  const dd_message message = parse_message(text);
  switch (message.verb) {
    case DD_MSG_STATS:
      return say_statistics();
    case DD_MSG_GET:
      return say_settings();
    case DD_MSG_UUID:
      return uuid_ + "\n";
    case DD_MSG_SECRET:
      return fmt::format("{:064x}\n", slot_ + 1);
    case DD_MSG_SIZES:
      return fmt::format("{} {} {}\n", map_.size(), data_.size(), geometry_.metadata_blocks);
    case DD_MSG_COMMIT:
    case DD_MSG_STREAMS:
      return "";
    case DD_MSG_MOMENT:
      return fmt::format("{} {}\n", history_, ++generation_);
    case DD_MSG_HEAT:
      return "next 0\n";
    case DD_MSG_CHANGED:
      return say_changes(message);
    case DD_MSG_MAP:
      return say_map(message);
    case DD_MSG_FINGERPRINTS:
      return say_fingerprints(message);
    case DD_MSG_SHARE:
      return do_share(message);
    case DD_MSG_MOVE:
      return do_move(message);
    case DD_MSG_MEMBER:
      return fmt::format("{} {} 0\n", slot_, room());
    case DD_MSG_GROUPS:
      return say_groups(message);
    case DD_MSG_GRANT:
      grant(message.first, static_cast<dd_grant>(message.value));
      return "";
    case DD_MSG_PIN:
    case DD_MSG_UNPIN:
    case DD_MSG_HOLD:
    case DD_MSG_RELEASE:
      return do_ledger(message);
    default:
      throw std::logic_error("This message is not simulated: " + text);
  }
}

}  // namespace dedup::sim
