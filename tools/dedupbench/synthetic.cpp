// SPDX-License-Identifier: GPL-2.0-or-later
#include "synthetic.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "dice.hpp"

namespace dedup::bench {
namespace {

// Sizes and duplicates.
constexpr double kShareOf8k = 0.2;
constexpr uint64_t kLongestBlocks = 128;
constexpr double kUnchangedShare = 0.37;
constexpr double kMeanRunBlocks = 3;
constexpr uint64_t kFarthestReuse = 65536;
// Addresses.
constexpr uint64_t kZones = 128;
constexpr uint64_t kHotZoneEvery = 5;
constexpr double kHotShare = 0.8;
constexpr double kOverwriteShare = 0.3;
constexpr double kSequentialShare = 0.5;
constexpr uint64_t kLongestGapBlocks = 64;
constexpr uint64_t kOldExtents = 32;
// Time.
constexpr uint64_t kCycleRequests = 200;
constexpr double kWritesInWritePhase = 0.95;
constexpr double kWritesInReadPhase = 0.25;
constexpr double kMeanBurstRequests = 16;
constexpr double kBurstSpeed = 4;

class Synthesizer {
 public:
  Synthesizer(const Profile& profile, const SyntheticOptions& options)
      : profile_(profile),
        dice_(options.seed),
        zone_blocks_(options.span_blocks / kZones),
        next_content_(dice_.first_content()) {
    const double mean_blocks = profile.mean_request_kib / 4;
    const double small_blocks = profile.share_of_4k + 2 * kShareOf8k;
    mean_large_blocks_ = (mean_blocks - small_blocks) / (1 - profile.share_of_4k - kShareOf8k);
    // Small writes are the most redundant; the large ones make up the rest of the profile's share.
    const double share = profile.duplicate_share;
    small_duplicates_ = share == 0 ? 0 : share + (1 - share) / 4;
    large_duplicates_ =
        (share * mean_blocks - small_duplicates_ * small_blocks) / (mean_blocks - small_blocks);
  }

  // These are as long as any request, so a search of the history always ends.
  void add_old_data(RequestList& list) {
    for (uint64_t i = 0; i < kOldExtents; ++i) {
      commit(list, new_place(kLongestBlocks), new_contents(kLongestBlocks));
    }
  }

  void add_requests(RequestList& list, uint64_t count) {
    const double write_phase = kCycleRequests * (profile_.write_share - kWritesInReadPhase) /
                               (kWritesInWritePhase - kWritesInReadPhase);
    for (uint64_t i = 0; i < count; ++i) {
      const bool in_write_phase = i % kCycleRequests + dice_.fraction() < write_phase;
      const uint64_t blocks = request_blocks();
      if (dice_.chance(in_write_phase ? kWritesInWritePhase : kWritesInReadPhase)) {
        add_write(list, blocks);
      } else {
        add_read(list, blocks);
      }
    }
  }

  // Stretches them so that the list has exactly that mean rate.
  void set_times(RequestList& list, double rate) {
    std::vector<double> times;
    double now = 0;
    for (size_t i = 0; i < list.requests.size(); ++i) {
      times.push_back(now);
      now += dice_.exponential(1 / kBurstSpeed);
      if (dice_.chance(1 / kMeanBurstRequests)) {
        now += dice_.exponential(kMeanBurstRequests * (1 - 1 / kBurstSpeed));
      }
    }
    for (size_t i = 0; i < times.size(); ++i) {
      list.requests[i].time_ns = static_cast<uint64_t>(times[i] / now * times.size() / rate * 1e9);
    }
  }

 private:
  struct Written {
    uint64_t block;
    std::vector<Content> contents;
  };
  struct Extent {
    uint64_t block;
    uint64_t blocks;
  };

  uint64_t request_blocks() {
    const double draw = dice_.fraction();
    if (draw < profile_.share_of_4k) return 1;
    if (draw < profile_.share_of_4k + kShareOf8k) return 2;
    return std::min(2 + dice_.geometric(mean_large_blocks_ - 2), kLongestBlocks);
  }

  // The last write of at least that length, from the given one back.
  const Written& write_before(size_t index, uint64_t blocks) const {
    while (writes_[index].contents.size() < blocks) --index;
    return writes_[index];
  }

  size_t recent_of(size_t count) {
    return count - std::min(dice_.log_uniform(std::min(count, kFarthestReuse)), count);
  }

  const Written& recent_write(uint64_t blocks) {
    return write_before(recent_of(writes_.size()), blocks);
  }

  // As a filesystem allocates: onwards within one of its block groups.
  uint64_t new_place(uint64_t blocks) {
    if (!dice_.chance(kSequentialShare)) {
      const bool hot = dice_.chance(kHotShare);
      do zone_ = dice_.below(kZones);
      while ((zone_ % kHotZoneEvery == 0) != hot);
      cursors_[zone_] += dice_.below(kLongestGapBlocks + 1);
    }
    uint64_t& cursor = cursors_[zone_];
    if (cursor + blocks > zone_blocks_) cursor = 0;
    cursor += blocks;
    return zone_ * zone_blocks_ + cursor - blocks;
  }

  std::vector<Content> new_contents(uint64_t blocks) {
    std::vector<Content> contents(blocks);
    for (Content& content : contents) content = next_content_++;
    return contents;
  }

  void add_write(RequestList& list, uint64_t blocks) {
    // A large write is wholly duplicate with the square of its share, and otherwise a patchwork
    // whose runs are duplicates just often enough to keep that share.
    const double share = large_duplicates_;
    const bool whole = dice_.chance(blocks <= 2 ? small_duplicates_ : share * share);
    const double run_chance = whole ? 1 : blocks <= 2 ? 0 : share / (1 + share);
    const bool unchanged = run_chance > 0 && dice_.chance(kUnchangedShare);
    const bool overwrite = unchanged || dice_.chance(kOverwriteShare);
    const uint64_t block = overwrite ? recent_write(blocks).block : new_place(blocks);

    std::vector<Content> contents = new_contents(blocks);
    for (uint64_t at = 0, run = 0; at < blocks; at += run) {
      run = whole ? blocks : std::min(dice_.geometric(kMeanRunBlocks), blocks - at);
      if (!dice_.chance(run_chance)) continue;
      if (unchanged) {
        for (uint64_t i = at; i < at + run; ++i) contents[i] = image_.at(block + i);
      } else {
        const std::vector<Content>& source = recent_write(run).contents;
        const uint64_t from = whole ? 0 : dice_.below(source.size() - run + 1);
        std::copy_n(source.begin() + from, run, contents.begin() + at);
      }
    }
    commit(list, block, std::move(contents));
  }

  void commit(RequestList& list, uint64_t block, std::vector<Content> contents) {
    list.add_write(0, block, contents);
    image_.write(block, contents);
    writes_.push_back({block, std::move(contents)});
  }

  bool is_written(Extent extent) const {
    for (uint64_t i = 0; i < extent.blocks; ++i) {
      if (image_.at(extent.block + i) == kUnwritten) return false;
    }
    return true;
  }

  // Never of unwritten space, which would cost a thin volume nothing. It may span several writes.
  void add_read(RequestList& list, uint64_t blocks) {
    const double draw = dice_.fraction();
    const size_t index = draw < 0.5 ? dice_.below(writes_.size()) : recent_of(writes_.size());
    Extent extent{writes_[index].block, blocks};
    if (draw >= 0.75 && !reads_.empty()) extent.block = reads_[recent_of(reads_.size())];
    if (!is_written(extent)) extent.block = write_before(index, blocks).block;
    list.add_read(0, extent.block, blocks);
    reads_.push_back(extent.block);
  }

  const Profile& profile_;
  Dice dice_;
  uint64_t zone_blocks_;
  Content next_content_;
  double mean_large_blocks_;
  double small_duplicates_;
  double large_duplicates_;
  std::array<uint64_t, kZones> cursors_{};
  uint64_t zone_ = 0;
  Image image_;
  std::vector<Written> writes_;
  std::vector<uint64_t> reads_;
};

}  // namespace

Workload synthetic_workload(const SyntheticOptions& options) {
  const auto profile = std::ranges::find(kProfiles, options.profile, &Profile::name);
  if (profile == kProfiles.end()) {
    throw UsageError(fmt::format("'{}' is not web-vm, homes, mail or unique", options.profile));
  }
  if (options.span_blocks < kZones * kLongestBlocks) {
    throw UsageError("A synthetic workload needs at least " + blocks_text(kZones * kLongestBlocks));
  }
  Workload workload{.name = "synthetic " + options.profile, .timed = options.rate > 0};
  Synthesizer synthesizer(*profile, options);
  synthesizer.add_old_data(workload.set_up);
  synthesizer.add_requests(workload.set_up, options.warm_up);
  synthesizer.add_requests(workload.measured, options.requests);
  if (workload.timed) synthesizer.set_times(workload.measured, options.rate);
  return workload;
}

}  // namespace dedup::bench
