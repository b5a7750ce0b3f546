// SPDX-License-Identifier: GPL-2.0-or-later
// Several streams at once, each with its own speed and its own locality.
#include <iostream>
#include <random>
#include <unordered_set>

#include "content.hpp"
#include "device.hpp"

namespace workload {
namespace {

class Mix {
 public:
  explicit Mix(const Options& options)
      : options_(options),
        random_(options.seed),
        issued_(options.streams.size()),
        slots_(options.depth),
        device_(options.device, true, options.depth) {
    uint64_t largest = 0;
    for (size_t i = 0; i < options.streams.size(); ++i) {
      turns_.insert(turns_.end(), options.streams[i].weight, i);
      largest = std::max(largest, options.streams[i].request);
    }
    for (Request& slot : slots_) slot.bytes = buffers_.emplace_back(largest).sector(0);
  }

  void run() {
    for (uint64_t i = 0; i < options_.rounds + slots_.size(); ++i) {
      Request& slot = i < slots_.size() ? slots_[i] : device_.wait();
      device_.throw_if_failed(slot);
      if (i < options_.rounds) start(slot, turns_[i % turns_.size()]);
    }
    if (options_.flush) device_.run({});
    std::cout << "requests=" << options_.rounds << " blocks=" << blocks_
              << " duplicates=" << duplicates_ << '\n';
  }

 private:
  void start(Request& slot, size_t number) {
    const Stream& stream = options_.streams[number];
    const uint64_t turn = issued_[number]++, blocks = stream.request / kBlock;
    const uint64_t choice = stream.pool != 0 ? random_() % stream.pool : turn;
    slot.op = stream.op;
    slot.size = stream.request;
    slot.offset = stream.offset + (stream.op == Op::kRead ? choice : turn) * stream.request;
    if (stream.op == Op::kWrite) {
      // A pool is the same in every run. Unique data differs with the seed.
      const Tag first =
          (number + 1) << 52 | (stream.pool != 0 ? 0 : options_.seed << 32) | choice * blocks;
      for (uint64_t i = 0; i < blocks * kSectorsPerBlock; ++i) {
        fill_sector(slot.bytes + i * kSector, first + i / kSectorsPerBlock, i);
      }
      blocks_ += blocks;
      if (stream.pool != 0 && !written_.insert(first).second) duplicates_ += blocks;
    }
    device_.submit(slot);
  }

  const Options& options_;
  std::mt19937_64 random_;
  std::vector<size_t> turns_;
  std::vector<uint64_t> issued_;
  std::unordered_set<Tag> written_;
  std::vector<Buffer> buffers_;
  std::vector<Request> slots_;
  Device device_;  // after the buffers: its end waits for what is in flight
  uint64_t blocks_ = 0;
  uint64_t duplicates_ = 0;
};

}  // namespace

void run_mix(const Options& options) {
  if (options.streams.empty() || options.rounds < options.depth) {
    throw std::invalid_argument("mix needs a stream, and at least as many --rounds as --depth");
  }
  Mix(options).run();
}

}  // namespace workload
