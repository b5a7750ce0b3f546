// SPDX-License-Identifier: GPL-2.0-or-later
// One kind of request, over and over.
#include <algorithm>
#include <chrono>
#include <csignal>
#include <iostream>
#include <numeric>
#include <random>
#include <set>
#include <thread>
#include <unordered_map>
#include <utility>

#include "content.hpp"
#include "device.hpp"
#include "input/distribution.hpp"

namespace workload {
namespace {

using Clock = std::chrono::steady_clock;

volatile std::sig_atomic_t terminated = 0;

uint64_t microseconds_since(Clock::time_point start) {
  return std::chrono::duration_cast<std::chrono::microseconds>(Clock::now() - start).count();
}

// Where each request goes. The seed has no say, so that another seed overwrites the same places.
class Places {
 public:
  explicit Places(const Options& options) : options_(options) {
    if (options.scatter == 0) return;
    const uint64_t slots = options.scatter / options.request;
    if (count() > slots) throw failure("--scatter is smaller than --size");
    // A shuffle that stores only what it has moved, since there may be 2^40 slots.
    std::mt19937_64 random(slots);
    std::unordered_map<uint64_t, uint64_t> moved;
    for (uint64_t i = 0; i < count(); ++i) {
      const uint64_t other = i + random() % (slots - i);
      const uint64_t displaced = moved.try_emplace(i, i).first->second;
      slots_.push_back(std::exchange(moved.try_emplace(other, other).first->second, displaced));
    }
  }

  uint64_t count() const { return (options_.size + options_.request - 1) / options_.request; }
  uint64_t offset(uint64_t index) const {
    return options_.offset + (slots_.empty() ? index : slots_[index]) * options_.request;
  }
  uint64_t size(uint64_t index) const {
    return std::min(options_.request, options_.size - index * options_.request);
  }

 private:
  const Options& options_;
  std::vector<uint64_t> slots_;
};

// What each block holds, by its place in the order of the requests.
class Contents {
 public:
  explicit Contents(const Options& options) : options_(options) {
    if (!options.distribution.empty()) {
      originals_ = dedup::input::sample_distribution(options.distribution,
                                                     (options.size + kBlock - 1) / kBlock + 1);
      std::cout << "distinct="
                << std::set(originals_.begin(), originals_.begin() + options.size / kBlock).size()
                << ' ';
      return;
    }
    if (options.duplicates == 0) return;
    const uint64_t blocks = options.size / kBlock + 2;
    uint64_t copies = options.size / kBlock * options.duplicates / 100;
    std::mt19937_64 random(blocks);
    originals_.resize(blocks);
    std::iota(originals_.begin(), originals_.end(), 0);
    for (uint64_t i = 1; i < options.size / kBlock; ++i) {
      if (random() % (options.size / kBlock - i) >= copies) continue;
      originals_[i] = originals_[random() % i];
      --copies;
    }
  }

  Tag tag(uint64_t seed, uint64_t block) const {
    for (const Piece& piece : options_.pieces) {
      if (block < piece.blocks)
        return piece.seed != 0 ? piece.seed << 32 | (piece.first + block) : kZeros;
      block -= piece.blocks;
    }
    if (seed == 0) return kZeros;
    if (!originals_.empty()) block = originals_[block];
    const bool twin = options_.twins != 0 && block / options_.twins % 2 == 1;
    if (twin) block -= options_.twins;
    if (options_.distinct != 0) block %= options_.distinct;
    return seed << 32 | block | (twin ? kTwin : 0);
  }

 private:
  const Options& options_;
  std::vector<uint64_t> originals_;
};

class Transfer {
 public:
  Transfer(Op op, const Options& options)
      : op_(op),
        options_(options),
        places_(options),
        contents_(options),
        slots_(options.depth),
        device_(options.device, op != Op::kRead, options.depth) {
    const bool has_data = op == Op::kRead || op == Op::kWrite;
    for (uint64_t i = 0; i < options.depth; ++i) {
      buffers_.emplace_back(has_data ? options.request : 0);
      slots_[i].bytes = buffers_.back().sector(0);
    }
  }

  void run() {
    const Clock::time_point start = Clock::now();
    std::jthread scribbler;
    if (options_.scribble)
      scribbler = std::jthread([this](const std::stop_token& stop) { scribble(stop); });
    uint64_t in_flight = 0;
    for (Slot& slot : slots_) in_flight += start_next(slot) ? 1 : 0;
    while (in_flight != 0) {
      auto& slot = static_cast<Slot&>(device_.wait());
      if (finish(slot) && !start_next(slot)) --in_flight;
    }
    if (options_.flush) device_.run({});
    std::ranges::sort(latencies_);
    const uint64_t count = latencies_.size();
    std::cout << "requests=" << count << " failed=" << failed_
              << " elapsed_us=" << microseconds_since(start)
              << " mean_us=" << std::reduce(latencies_.begin(), latencies_.end()) / count
              << " median_us=" << latencies_[count / 2]
              << " p99_us=" << latencies_[count * 99 / 100] << '\n';
  }

 private:
  struct Slot : Request {
    uint64_t first_sector = 0;  // in the order of the requests
    Clock::time_point started;
  };

  void scribble(const std::stop_token& stop) const {
    while (!stop.stop_requested()) {
      for (const Buffer& buffer : buffers_) std::fill_n(buffer.sector(0), kSector, std::byte{0xee});
    }
  }

  bool start_next(Slot& slot) {
    if (options_.loop ? terminated != 0 && issued_ != 0 : issued_ == places_.count()) return false;
    const uint64_t index = issued_++ % places_.count();
    slot.op = op_;
    slot.offset = places_.offset(index);
    slot.size = places_.size(index);
    slot.fua = options_.fua;
    slot.first_sector = (options_.offset % kBlock + index * options_.request) / kSector;
    for (uint64_t i = 0; op_ == Op::kWrite && i < slot.size / kSector; ++i) {
      const uint64_t sector = slot.first_sector + i;
      fill_sector(slot.bytes + i * kSector, tag_of(options_.seed, sector), sector);
    }
    slot.started = Clock::now();
    device_.submit(slot);
    return true;
  }

  // False if the slot is busy again, with its flush.
  bool finish(Slot& slot) {
    if (!options_.keep_going) device_.throw_if_failed(slot);
    if (slot.error != 0) {
      ++failed_;
    } else if (options_.flush_each && slot.op != Op::kFlush) {
      slot.op = Op::kFlush;
      slot.size = 0;
      device_.submit(slot);
      return false;
    }
    latencies_.push_back(microseconds_since(slot.started));
    if (slot.op == Op::kRead && slot.error == 0 && !options_.any) verify(slot);
    return true;
  }

  void verify(const Slot& slot) const {
    for (uint64_t i = 0; i < slot.size / kSector; ++i) {
      const std::byte* bytes = slot.bytes + i * kSector;
      const uint64_t sector = slot.first_sector + i;
      const auto holds = [&](uint64_t seed) {
        return sector_holds(bytes, tag_of(seed, sector), sector);
      };
      if (holds(options_.seed) || (options_.or_seed && holds(*options_.or_seed))) continue;
      throw failure(options_.device, ": wrong data at byte ", slot.offset + i * kSector, ": ",
                    describe_sector(bytes), ", expected ",
                    describe_tag(tag_of(options_.seed, sector)));
    }
  }

  Tag tag_of(uint64_t seed, uint64_t sector) const {
    const Tag tag = contents_.tag(seed, sector / kSectorsPerBlock);
    return options_.text && tag != kZeros ? tag | kText : tag;
  }

  Op op_;
  const Options& options_;
  Places places_;
  Contents contents_;
  std::vector<Buffer> buffers_;
  std::vector<Slot> slots_;
  Device device_;  // after the buffers: its end waits for what is in flight
  uint64_t issued_ = 0;
  uint64_t failed_ = 0;
  std::vector<uint64_t> latencies_;
};

}  // namespace

void transfer(Op op, const Options& options) {
  if (op == Op::kFlush) return Device(options.device, true, 1).run({});
  if (options.loop) std::signal(SIGTERM, [](int) { terminated = 1; });
  Transfer(op, options).run();
}

}  // namespace workload
