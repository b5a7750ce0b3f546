// SPDX-License-Identifier: GPL-2.0-or-later
// A seeded random workload, checked against a model of a plain disk.
//
// It runs in rounds of concurrent requests, which may overlap. A sector that several of them wrote
// may hold what any one wrote, and is read to learn which. After a power cut it may hold anything
// that it has held since the last flush.
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <iostream>
#include <map>
#include <optional>
#include <random>
#include <thread>

#include "content.hpp"
#include "device.hpp"

namespace workload {
namespace {

constexpr uint64_t kLargestSectors = 2560;  // more than the target takes in one piece
constexpr uint64_t kPopularTags = 48;
constexpr uint64_t kRoundsPerEvent = 25;

// Sectors are numbered through the regions, without the gaps between them.
struct Action : Request {
  uint64_t first = 0;
  uint64_t count = 0;
  std::vector<Tag> tags;  // empty unless it changes data

  bool writes(uint64_t sector) const { return sector >= first && sector - first < tags.size(); }
};

class Model {
 public:
  explicit Model(const Options& options)
      : options_(options),
        random_(options.seed),
        region_sectors_(options.size / options.regions / kBlock * kSectorsPerBlock),
        sectors_(region_sectors_ * options.regions, kZeros),
        exact_(options.exact) {
    for (uint64_t i = 0; i < options.depth; ++i) buffers_.emplace_back(kLargestSectors * kSector);
    open();
    atom_ = device_->sector_size() / kSector;
    if (region_sectors_ == 0 || options.size > device_->size()) {
      throw failure("--size must fit the device and give each region a block");
    }
    const uint64_t slack = device_->size() - region_sectors_ * kSector;
    stride_ = options.regions == 1 ? 0 : slack / (options.regions - 1) / kBlock * kBlock;
  }

  void run() {
    try {
      for (round_ = 1; round_ <= options_.rounds; ++round_) {
        play_round();
        if (round_ % kRoundsPerEvent == 0) hold_event();
      }
      await_reply();
      verify_everything();
      verify_space();
    } catch (const std::exception& error) {
      throw failure("seed ", options_.seed, ", round ", round_, ": ", error.what());
    }
    std::cout << "requests=" << requests_ << " contested=" << contested_
              << " exact_checks=" << exact_checks_ << '\n';
  }

 private:
  uint64_t below(uint64_t limit) { return random_() % limit; }
  void open() { device_ = std::make_unique<Device>(options_.device, true, options_.depth); }

  uint64_t offset_of(uint64_t sector) const {
    return sector / region_sectors_ * stride_ + sector % region_sectors_ * kSector;
  }

  void choose_range(Action& action, const std::vector<Action>& others) {
    const uint64_t shape = below(100);
    const uint64_t unit = shape < 35 ? atom_ : kSectorsPerBlock;
    const uint64_t longest = shape < 75 ? 3 * kSectorsPerBlock : shape < 98 ? 128 : kLargestSectors;
    const bool collide = !others.empty() && below(3) == 0;
    action.first = collide ? others[below(others.size())].first + below(12) : random_();
    action.first = action.first % sectors_.size() / unit * unit;
    action.count = std::min((1 + below(longest / unit)) * unit,
                            region_sectors_ - action.first % region_sectors_);
    action.offset = offset_of(action.first);
    action.size = action.count * kSector;
  }

  // New data, a few popular blocks, zeros, and copies of what the volume holds elsewhere.
  void choose_content(Action& action) {
    const uint64_t style = below(6);
    const uint64_t shift = below(sectors_.size() / kSectorsPerBlock) * kSectorsPerBlock;
    uint64_t kind = 0;
    Tag tag = kZeros;
    for (uint64_t sector = action.first; sector < action.first + action.count; ++sector) {
      if (sector == action.first || sector % kSectorsPerBlock == 0) {
        kind = style < 4 ? style : below(4);
        tag = kind == 0 ? ++last_tag_ : kind == 1 ? 1 + below(kPopularTags) : kZeros;
        if (options_.text && tag % 8 != 0) tag |= kText;
      }
      action.tags.push_back(kind == 3 ? sectors_[(sector + shift) % sectors_.size()] : tag);
      fill_sector(action.bytes + (sector - action.first) * kSector, action.tags.back(), sector);
    }
  }

  Action choose_action(const std::vector<Action>& others) {
    Action action;
    const uint64_t kind = below(100);
    if (kind < 3) return action;
    action.op = kind < 7 ? Op::kDiscard : kind < 9 ? Op::kZero : kind < 30 ? Op::kRead : Op::kWrite;
    action.bytes = buffers_[others.size()].sector(0);
    choose_range(action, others);
    if (action.op == Op::kWrite) {
      action.fua = below(25) == 0;
      choose_content(action);
    } else if (action.op != Op::kRead) {
      action.tags.assign(action.count, kZeros);
    }
    return action;
  }

  void play_round() {
    std::vector<Action> actions;
    for (uint64_t left = 1 + below(options_.depth); left != 0; --left) {
      actions.push_back(choose_action(actions));
    }
    for (Action& action : actions) device_->submit(action);
    for (size_t i = 0; i < actions.size(); ++i) device_->wait();
    requests_ += actions.size();
    for (const Action& action : actions) {
      device_->throw_if_failed(action);
      if (action.op == Op::kFlush) unflushed_.clear();
      for (uint64_t i = 0; action.op == Op::kRead && i < action.count; ++i) {
        std::vector<Tag> allowed = written_to(action.first + i, actions);
        allowed.push_back(sectors_[action.first + i]);
        identify(action.bytes + i * kSector, action.first + i, allowed);
      }
    }
    for (const Action& action : actions) apply(action, actions);
  }

  static std::vector<Tag> written_to(uint64_t sector, const std::vector<Action>& actions) {
    std::vector<Tag> tags;
    for (const Action& action : actions) {
      if (action.writes(sector)) tags.push_back(action.tags[sector - action.first]);
    }
    return tags;
  }

  void apply(const Action& action, const std::vector<Action>& actions) {
    bool read_back = false;
    for (uint64_t i = 0; i < action.tags.size(); ++i) {
      const uint64_t sector = action.first + i;
      const auto writers =
          std::ranges::count_if(actions, [&](const Action& other) { return other.writes(sector); });
      std::vector<Tag>& history = unflushed_[sector];
      history.insert(history.end(), {sectors_[sector], action.tags[i]});
      if (writers == 1) {
        sectors_[sector] = action.tags[i];
        if (action.fua) history.clear();
        continue;
      }
      if (!read_back) device_->run({Op::kRead, action.offset, action.size, action.bytes});
      read_back = true;
      sectors_[sector] = identify(action.bytes + i * kSector, sector, written_to(sector, actions));
      ++contested_;
    }
  }

  Tag identify(const std::byte* bytes, uint64_t sector, std::span<const Tag> allowed) const {
    for (const Tag tag : allowed) {
      if (sector_holds(bytes, tag, sector)) return tag;
    }
    std::string expected;
    for (const Tag tag : allowed) expected += (expected.empty() ? "" : " or ") + describe_tag(tag);
    throw failure("wrong data at byte ", offset_of(sector), ": ", describe_sector(bytes),
                  ", expected ", expected);
  }

  void verify_everything(bool after_power_cut = false) {
    for (uint64_t first = 0, count = 0; first < sectors_.size(); first += count) {
      count = std::min(kLargestSectors, region_sectors_ - first % region_sectors_);
      device_->run({Op::kRead, offset_of(first), count * kSector, buffers_[0].sector(0)});
      for (uint64_t sector = first; sector < first + count; ++sector) {
        std::span<const Tag> allowed(&sectors_[sector], 1);
        const auto history = after_power_cut ? unflushed_.find(sector) : unflushed_.end();
        if (history != unflushed_.end() && !history->second.empty()) allowed = history->second;
        sectors_[sector] = identify(buffers_[0].sector(sector - first), sector, allowed);
      }
    }
  }

  void verify_space(std::optional<uint64_t> earlier_sum = std::nullopt) {
    device_->run({});
    unflushed_.clear();
    const Census census = take_census(sectors_);
    const uint64_t mapped = device_->counter("logical_blocks_mapped");
    const uint64_t used = device_->counter("data_blocks_used");
    if (mapped != census.mapped || (used < census.distinct && !options_.text) ||
        (!options_.moves && used > (exact_ ? census.distinct : mapped))) {
      // A step of a pass has its new references before it lets go of the old ones.
      if (asked_) {
        await_reply();
        return verify_space();
      }
      // The module gives the old references only a second to go. A leak stays as it is.
      if (earlier_sum != mapped + used) {
        std::this_thread::sleep_for(std::chrono::seconds(1));
        return verify_space(mapped + used);
      }
      throw failure("wrong space figures: ", used, " blocks used and ", mapped, " mapped, for ",
                    census.distinct, " distinct among ", census.mapped, " that are not zeros");
    }
    exact_checks_ += exact_ ? 1 : 0;
  }

  // An empty volume has leaked nothing, and its index knows every block again.
  void discard_everything() {
    for (uint64_t first = 0; first < sectors_.size(); first += region_sectors_) {
      device_->run({Op::kDiscard, offset_of(first), region_sectors_ * kSector});
    }
    std::ranges::fill(sectors_, kZeros);
    verify_space();
    exact_ = options_.exact;
  }

  void hold_event() {
    if (options_.events.empty()) return verify_space();
    const std::string& event = options_.events[below(options_.events.size())];
    const bool start_afresh = below(3) == 0;
    if (event != "restart" && event != "crash") {
      verify_space();
      // Requests go on meanwhile, so one that is still being served takes this one's turn.
      pollfd reply{STDIN_FILENO, POLLIN, 0};
      if (!asked_ || poll(&reply, 1, 0) == 1) ask(event);
      return;
    }
    // Closing a device sends no flush.
    device_.reset();
    ask(event);
    await_reply();
    open();
    exact_ = false;
    verify_everything(event == "crash");
    verify_space();
    if (start_afresh) discard_everything();
  }

  void ask(const std::string& event) {
    await_reply();
    std::cout << event << std::endl;
    asked_ = true;
  }

  void await_reply() {
    std::string reply;
    if (asked_ && !std::getline(std::cin, reply)) throw failure("an event got no reply");
    asked_ = false;
  }

  const Options& options_;
  std::mt19937_64 random_;
  uint64_t region_sectors_;
  std::vector<Tag> sectors_;
  std::map<uint64_t, std::vector<Tag>> unflushed_;
  bool exact_;
  bool asked_ = false;
  std::vector<Buffer> buffers_;
  std::unique_ptr<Device> device_;
  uint64_t atom_ = 1;
  uint64_t stride_ = 0;
  Tag last_tag_ = kPopularTags;
  uint64_t round_ = 0;
  uint64_t requests_ = 0;
  uint64_t contested_ = 0;
  uint64_t exact_checks_ = 0;
};

}  // namespace

void run_model(const Options& options) { Model(options).run(); }

}  // namespace workload
