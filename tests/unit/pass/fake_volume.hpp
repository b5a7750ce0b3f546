// SPDX-License-Identifier: GPL-2.0-or-later
// Answers the module's messages from a table, so that the pass's decisions can be tested with any
// history and any clock. The guest tests run the pass against the module.
#pragma once

#include <dm-dedup/pack.h>
#include <fmt/format.h>

#include <map>
#include <optional>
#include <set>
#include <sstream>

#include "pass/primitives.hpp"

namespace dedup::pass {

class FakeVolume {
 public:
  // Contents that differ by this have one fingerprint.
  static constexpr uint64_t kTwin = 1ULL << 32;
  // Contents with this bit do not compress. Four of the others take a block.
  static constexpr uint64_t kNoise = 1ULL << 30;
  static constexpr uint64_t kReserve = 64;

  // Content 0 discards. Like the module, it overwrites in place what is not shared, and reuses
  // freed blocks.
  void write(uint64_t logical, uint64_t content) {
    touch(logical);
    Heat& heat = heat_[logical / kRegionBlocks];
    ++heat.writes;
    heat.seconds_since_write = now;
    const auto old = map_.find(logical);
    if (content != 0 && old != map_.end()) {
      if (!dd_is_packed(old->second) && store_[old->second].references == 1) {
        store_[old->second].content = content;
        return;
      }
      ++copied_on_write;
    }
    link(logical, content != 0 ? allocate_lowest(content) : 0);
  }

  void write_run(uint64_t logical, uint64_t first_content, uint64_t blocks) {
    for (uint64_t i = 0; i < blocks; ++i) write(logical + i, first_content + i);
  }

  void read(uint64_t region, uint64_t sequential, uint64_t random) {
    heat_[region].sequential_reads += sequential;
    heat_[region].random_reads += random;
  }

  void clone(uint64_t from, uint64_t to) {
    if (!map_.contains(from)) return;
    touch(to);
    link(to, map_[from]);
  }

  // As a writer does whose region the pass is not working on.
  void take_a_free_block() { allocate_lowest(0); }
  void restart() { heat_.clear(); }
  void crash() { ++history_; }
  uint64_t used() const { return store_.size(); }

  uint64_t distinct() const {
    std::set<uint64_t> contents;
    for (const auto& entry : map_) contents.insert(content_at(entry.second));
    return contents.size();
  }

  // Equal to distinct() if every duplicate is shared.
  uint64_t addresses() const {
    std::set<uint64_t> all;
    for (const auto& entry : map_) all.insert(entry.second);
    return all.size();
  }

  uint64_t packed_among(uint64_t first, uint64_t blocks) const {
    return std::count_if(map_.lower_bound(first), map_.lower_bound(first + blocks),
                         [](const auto& entry) { return dd_is_packed(entry.second); });
  }

  // Between the mapped blocks, since the requests on both sides of a hole are merged.
  uint64_t seeks(uint64_t first, uint64_t blocks) const {
    uint64_t count = 0;
    uint64_t next = 0;
    for (auto at = map_.lower_bound(first); at != map_.lower_bound(first + blocks); ++at) {
      count += next != 0 && next != at->second;
      next = at->second + 1;
    }
    return count;
  }

  // To read it all, so many blocks at a time.
  uint64_t requests(uint64_t blocks) const {
    uint64_t count = 0;
    for (uint64_t at = 0; at < size; at += blocks) {
      count += seeks(at, blocks) + (map_.lower_bound(at) != map_.lower_bound(at + blocks));
    }
    return count;
  }

  Primitives primitives() {
    return {"v", [this](const std::string& message) { return answer(message); }};
  }

  Seconds now = 1000 * kDay;
  std::string profile = "hdd";
  uint64_t cold_days = 0;  // so that a test of something else need not wait
  std::string secret = std::string(64, 'a');
  bool compression = false;
  bool packs_feature = false;
  uint64_t read_for_packs = 0;
  uint64_t size = 8 * kRegionBlocks;
  uint64_t total = 100000;
  uint64_t unseen_blocks = 0;  // in use, but not listed, as in a protected range
  std::set<uint64_t> busy;
  std::set<uint64_t> bad;
  uint64_t copied_on_write = 0;
  uint64_t refused_moves = 0;
  std::function<void(const std::string&)> before_message = [](const std::string&) {};

 private:
  struct Stored {
    uint64_t content = 0;
    uint64_t references = 0;
    std::vector<uint64_t> places{};  // of the pack that it heads
    uint64_t length = 1;
  };

  // 0 if nothing is stored there.
  uint64_t content_at(uint64_t address) const {
    const auto found = store_.find(dd_home_block(address));
    if (found == store_.end()) return 0;
    const Stored& stored = found->second;
    if (!dd_is_packed(address)) return stored.content;
    const bool exists =
        stored.length == dd_pack_length(address) && dd_pack_place(address) < stored.places.size();
    return exists ? stored.places[dd_pack_place(address)] : 0;
  }

  void touch(uint64_t logical) { changed_[logical / kRegionBlocks] = generation_; }

  uint64_t allocate(uint64_t content, uint64_t from) {
    while (store_.contains(from)) ++from;
    store_[from].content = content;
    return from;
  }

  uint64_t allocate_lowest(uint64_t content) {
    return lowest_free_ = allocate(content, lowest_free_);
  }

  void link(uint64_t logical, uint64_t physical) {
    if (physical != 0) ++store_[dd_home_block(physical)].references;
    const uint64_t old = dd_home_block(std::exchange(map_[logical], physical));
    if (old != 0 && --store_[old].references == 0) {
      store_.erase(store_.find(old), store_.lower_bound(old + store_[old].length));
      lowest_free_ = std::min(lowest_free_, old);
    }
    if (physical == 0) map_.erase(logical);
  }

  char compare(uint64_t logical, uint64_t physical) {
    if (!map_.contains(logical)) return 'u';
    if (busy.contains(logical)) return 'b';
    if (map_[logical] == physical) return 'k';
    return content_at(physical) == content_at(map_[logical]) ? 'e' : 'd';
  }

  std::string share(uint64_t logical, uint64_t physical, uint64_t count, bool whole) {
    std::string letters;
    for (uint64_t i = 0; i < count; ++i) letters += compare(logical + i, physical + i);
    if (whole && letters.find_first_not_of("ek") != std::string::npos) return letters;
    for (uint64_t i = 0; i < count; ++i) {
      if ((letters[i] = compare(logical + i, physical + i)) != 'e') continue;
      link(logical + i, physical + i);
      letters[i] = 's';
    }
    return letters;
  }

  std::string walk(const std::string& verb, uint64_t first, uint64_t count) {
    const uint64_t end = first + std::min<uint64_t>(count, DD_STEP_BLOCKS);
    std::string reply;
    for (auto at = map_.lower_bound(first); at != map_.end() && at->first < end; ++at) {
      const auto [logical, physical] = *at;
      const Stored& stored = store_[dd_home_block(physical)];
      if (verb == "map") {
        reply += fmt::format("{} {} 1 {}", logical, physical, stored.references);
        reply += dd_is_packed(physical) ? fmt::format(" {}\n", stored.places.size()) : "\n";
      } else if (verb == "fingerprints") {
        reply += fmt::format("{} {} {} {:x}\n", logical, physical, stored.references,
                             content_at(physical) % kTwin);
      }
    }
    return reply + fmt::format("next {}\n", end);
  }

  bool is_free(uint64_t block) const {
    return block != 0 && block <= total && !store_.contains(block) && !uncommitted_.contains(block);
  }

  std::string move(uint64_t first, uint64_t count, uint64_t to) {
    const std::map<uint64_t, uint64_t> moving(map_.lower_bound(first),
                                              map_.lower_bound(first + count));
    if (bad.lower_bound(first) != bad.lower_bound(first + count)) throw SystemError(EIO, "move");
    for (uint64_t i = 0; i < moving.size(); ++i) {
      if (is_free(to + i)) continue;
      ++refused_moves;
      throw SystemError(ENOSPC, "move");
    }
    const uint64_t end = to + moving.size();
    for (const auto& entry : moving) store_[to++].content = content_at(entry.second);
    to = end - moving.size();
    for (const auto& [logical, physical] : moving) {
      touch(logical);
      link(logical, to++);
      note_if_freed(physical);
    }
    return fmt::format("next {}\n", first + count);
  }

  void note_if_freed(uint64_t address) {
    if (!store_.contains(dd_home_block(address))) uncommitted_.insert(dd_home_block(address));
  }

  std::string move_anywhere(uint64_t first, uint64_t count) {
    if (bad.lower_bound(first) != bad.lower_bound(first + count)) throw SystemError(EIO, "move");
    if (used() + uncommitted_.size() + count > total) throw SystemError(ENOSPC, "move");
    for (uint64_t logical = first; logical < first + count; ++logical) {
      if (!map_.contains(logical)) continue;
      const uint64_t old = map_[logical];
      touch(logical);
      link(logical, allocate_lowest(content_at(old)));
      note_if_freed(old);
    }
    return fmt::format("next {}\n", first + count);
  }

  uint64_t store_pack(const std::vector<uint64_t>& contents, uint64_t length) {
    uint64_t head = pack_lane_;
    while (store_.lower_bound(head) != store_.lower_bound(head + length)) ++head;
    for (uint64_t i = 1; i < length; ++i) store_[head + i];
    store_[head] = {.places = contents, .length = length};
    pack_lane_ = head + length;
    packs_feature = true;
    return dd_packed_address(head, length, 0);
  }

  std::string pack(const std::string& message) {
    std::istringstream words(message);
    std::string word;
    uint64_t region = 0;
    words >> word >> region;
    std::vector<uint64_t> left;
    for (uint64_t first = 0; first < kRegionBlocks; first += DD_CHUNK_BLOCKS) {
      dd_chunk chunk{};
      if (!(words >> word) || !dd_mask_parse(word.c_str(), &chunk)) throw SystemError(EINVAL, word);
      for (unsigned i = 0; i < DD_CHUNK_BLOCKS; ++i) {
        const uint64_t logical = region * kRegionBlocks + first + i;
        if (dd_chunk_has(&chunk, i) && map_.contains(logical)) left.push_back(logical);
      }
    }
    const bool is_trial = message.ends_with(" try");
    if (!compression && !is_trial) throw SystemError(EPERM, "pack");
    uint64_t packed = 0;
    uint64_t taken = 0;
    uint64_t in_vain = 0;
    while (!left.empty()) {
      std::map<uint64_t, uint64_t> place_of;
      std::vector<uint64_t> contents;
      uint64_t quarters = 0;
      for (const uint64_t logical : left) {
        if (contents.size() == DD_PACK_PLACES) break;
        if (!place_of.try_emplace(map_[logical], contents.size()).second) continue;
        quarters += (contents.emplace_back(content_at(map_[logical])) & kNoise) != 0 ? 4 : 1;
      }
      read_for_packs += contents.size();
      const uint64_t length = std::max<uint64_t>(quarters / 4 + 1, DD_PACK_MIN_LENGTH);
      const bool gains = length <= dd_pack_longest(contents.size(), message.ends_with(" all"));
      if (gains && !is_trial && used() + uncommitted_.size() + length > total + kReserve) break;
      const uint64_t first = gains && !is_trial ? store_pack(contents, length) : 0;
      taken += gains ? length : 0;
      (gains ? packed : in_vain) += std::erase_if(left, [&](uint64_t logical) {
        const uint64_t old = map_[logical];
        if (!place_of.contains(old)) return false;
        if (first != 0) link(logical, first + place_of[old]);
        note_if_freed(old);
        return true;
      });
    }
    return fmt::format("{} {} {} {}\n", packed, taken, in_vain, left.size());
  }

  std::string pack_counters() const {
    uint64_t blocks = 0;
    uint64_t holds = 0;
    for (const auto& [block, stored] : store_) {
      blocks += stored.places.empty() ? 0 : stored.length;
      holds += std::min(stored.references, stored.places.size());
    }
    return fmt::format("pack_blocks {}\npacked_blocks {}\npacks_feature {}\nreserve_blocks {}\n",
                       blocks, holds, packs_feature, 2 * kReserve);
  }

  std::string list_free(uint64_t first) const {
    const uint64_t end = first > total ? first : (first / DD_GROUP_BLOCKS + 1) * DD_GROUP_BLOCKS;
    std::string reply;
    for (uint64_t stop = 0; first < std::min(end, total + 1); first = stop + 1) {
      for (stop = first; stop < end && is_free(stop);) ++stop;
      if (stop != first) reply += fmt::format("{} {}\n", first, stop - first);
    }
    return reply + fmt::format("next {}\n", end);
  }

  bool has_leaf(uint64_t region) const {
    const auto next = map_.lower_bound(region * kRegionBlocks);
    return next != map_.end() && next->first / kRegionBlocks == region;
  }

  // At its worst, the module joins all regions whose leaves it has freed into one range.
  std::string changes(uint64_t history, uint64_t since, uint64_t first, uint64_t end) const {
    std::set<uint64_t> regions;
    std::set<uint64_t> freed;
    for (const auto& [region, generation] : changed_) {
      if (region * kRegionBlocks < first || region * kRegionBlocks >= end) continue;
      if (history == history_ && generation < since) continue;
      if (has_leaf(region)) {
        regions.insert(region);
      } else if (history == history_) {
        freed.insert(region);
      }
    }
    std::map<uint64_t, uint64_t> spans;
    for (const uint64_t region : regions) spans[region] = region + 1;
    if (!freed.empty()) {
      uint64_t from = *freed.begin();
      const uint64_t until = *freed.rbegin() + 1;
      for (auto at = changed_.find(from); at != changed_.end() && at->first < until; ++at) {
        if (!has_leaf(at->first)) continue;
        if (from < at->first) spans[from] = at->first;
        from = at->first + 1;
      }
      spans[from] = until;
    }
    std::string reply;
    for (auto at = spans.begin(); at != spans.end();) {
      auto [from, until] = *at;
      while (++at != spans.end() && at->first == until) until = at->second;
      reply += fmt::format("{} {}\n", from * kRegionBlocks,
                           std::min(until * kRegionBlocks, end) - from * kRegionBlocks);
    }
    return reply + fmt::format("next {}\n", end);
  }

  std::string drain() {
    std::string reply;
    for (const auto& [region, heat] : std::exchange(heat_, {})) {
      reply += fmt::format("{} {} {} {} {}\n", region, heat.sequential_reads, heat.random_reads,
                           heat.writes, now - heat.seconds_since_write);
    }
    return reply + "next 0\n";
  }

  std::string answer(const std::string& message) {
    std::istringstream words(message);
    std::string verb;
    words >> verb;
    before_message(verb);
    std::vector<uint64_t> numbers;
    for (uint64_t number = 0; words >> number;) numbers.push_back(number);
    if (verb == "uuid") return "0123-abcd\n";
    if (verb == "secret") return secret + "\n";
    if (verb == "commit") {
      uncommitted_.clear();
      return "";
    }
    if (verb == "pack") return pack(message);
    if (verb == "unpacked") {
      if (packed_among(0, size) != 0) throw SystemError(EBUSY, message);
      packs_feature = false;
      return "";
    }
    if (verb == "move" && numbers.size() == 2) return move_anywhere(numbers[0], numbers[1]);
    if (verb == "move") return move(numbers.at(0), numbers.at(1), numbers.at(2));
    if (verb == "free") return list_free(numbers.at(0));
    if (verb == "cursor") return fmt::format("{} {}\n", history_, ++generation_);
    if (verb == "changed")
      return changes(numbers.at(0), numbers.at(1), numbers.at(2), numbers.at(2) + numbers.at(3));
    if (verb == "heat") return drain();
    if (verb == "stats") {
      const uint64_t taken = used() + uncommitted_.size();
      return fmt::format(
                 "logical_blocks {}\ndata_blocks_used {}\ndata_blocks_total {}\nlow_space {}\n",
                 size, taken + unseen_blocks, total + unseen_blocks, taken * 10 > total * 9) +
             (packs_feature
                  ? pack_counters()
                  : "packs_feature false\nreserve_blocks 0\npack_blocks 0\npacked_blocks 0\n");
    }
    if (verb == "member") return "none\n";
    if (verb == "get") {
      return "settle_seconds - - 300\nhot_reads - - 512\nsequential_percent - - 50\n"
             "low_water_percent - - 10\nprofile auto - " +
             profile +
             fmt::format("\ncold_days - - {}\ncompression - - {}\n", cold_days,
                         compression ? "on" : "off");
    }
    if (verb != "share") return walk(verb, numbers.at(0), numbers.at(1));
    std::string reply;
    uint64_t blocks = 0;
    for (size_t run = 0; run < numbers.size(); run += 3, reply += '\n') {
      reply +=
          share(numbers[run], numbers[run + 1], numbers.at(run + 2), message.ends_with("whole"));
      blocks += numbers[run + 2];
    }
    if (blocks > DD_STEP_BLOCKS || numbers.size() / 3 > DD_SHARE_RUNS)
      throw SystemError(EINVAL, message);
    return reply;
  }

  std::map<uint64_t, uint64_t> map_;
  std::map<uint64_t, Stored> store_;
  std::set<uint64_t> uncommitted_;  // what moves have left, which is not free yet
  std::map<uint64_t, uint64_t> changed_;
  std::map<uint64_t, Heat> heat_;    // with the time of the last write in place of its age
  uint64_t lowest_free_ = 1;         // or below it
  uint64_t pack_lane_ = 1ULL << 43;  // so that packed addresses need all their bits
  uint64_t history_ = 1;
  uint64_t generation_ = 1;
};

}  // namespace dedup::pass
