// SPDX-License-Identifier: GPL-2.0-or-later
#include "player.hpp"

#include <fmt/format.h>
#include <liburing.h>

#include <algorithm>
#include <chrono>
#include <list>

#include "base/error.hpp"

namespace dedup::bench {
namespace {

// Bounds the wait for a stop that was asked for just before the wait began.
constexpr uint64_t kLongestWaitNs = 200'000'000;

struct Slot {
  const Request* request = nullptr;
  std::vector<Block> buffer;
  std::vector<Content> expected;
  uint64_t since_ns = 0;
  // Earlier requests that it must wait for.
  unsigned blockers = 0;
  bool retried = false;
  std::list<Slot>::iterator place;
};

bool conflict(const Request& a, const Request& b) {
  if (a.is_flush() || b.is_flush()) return a.write || b.write;
  return (a.write || b.write) && a.block < b.block + b.blocks && b.block < a.block + a.blocks;
}

class Player {
 public:
  Player(const FileDevice& device, const RequestList& list, Pace pace, Image& image)
      : device_(device), list_(list), pace_(pace), image_(image), free_(pace.depth) {
    if (const int code = -io_uring_queue_init(pace.depth, &ring_, 0)) {
      throw SystemError(code, "Cannot use io_uring; see the sysctl kernel.io_uring_disabled");
    }
  }
  Player(const Player&) = delete;
  Player& operator=(const Player&) = delete;
  ~Player() { io_uring_queue_exit(&ring_); }

  Timings run(const std::atomic<bool>& stop) {
    auto next = list_.requests.begin();
    while (true) {
      // After a failure, what is in flight still has to end before its buffers go.
      const bool more = next != list_.requests.end() && !stop && failure_.empty();
      if (!more && active_.empty()) break;
      uint64_t patience = kLongestWaitNs;
      if (more && !free_.empty()) {
        const uint64_t now = now_ns();
        patience = pace_.timed && next->time_ns > now ? std::min(next->time_ns - now, patience) : 0;
        if (patience == 0) admit(*next++);
      }
      wait(patience);
      reap();
    }
    if (!failure_.empty()) throw Error(device_.name() + ": " + failure_);
    timings_.seconds = now_ns() / 1e9;
    return std::move(timings_);
  }

 private:
  uint64_t now_ns() const {
    return std::chrono::nanoseconds(std::chrono::steady_clock::now() - start_).count();
  }

  void admit(const Request& request) {
    Slot& slot = free_.front();
    slot.request = &request;
    slot.place = free_.begin();
    slot.retried = false;
    if (slot.buffer.size() < request.blocks) slot.buffer.resize(request.blocks);
    slot.expected.clear();
    for (uint64_t i = 0; i < request.blocks; ++i) {
      if (request.write) {
        fill_block(slot.buffer[i], list_.contents(request)[i]);
      } else {
        slot.expected.push_back(image_.at(request.block + i));
      }
    }
    if (request.write) image_.write(request.block, list_.contents(request));
    slot.since_ns = pace_.timed ? request.time_ns : now_ns();
    slot.blockers = std::ranges::count_if(
        active_, [&](const Slot& earlier) { return conflict(*earlier.request, request); });
    active_.splice(active_.end(), free_, slot.place);
    if (slot.blockers == 0) send(slot);
  }

  // The ring has an entry for every slot, so there is always one to get.
  void send(Slot& slot) {
    const Request& request = *slot.request;
    io_uring_sqe* entry = io_uring_get_sqe(&ring_);
    if (request.is_flush()) {
      io_uring_prep_fsync(entry, device_.fd(), IORING_FSYNC_DATASYNC);
    } else {
      io_uring_prep_rw(request.write ? IORING_OP_WRITE : IORING_OP_READ, entry, device_.fd(),
                       slot.buffer.data(), request.blocks * kBlockSize, request.block * kBlockSize);
    }
    if (slot.retried) io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
    io_uring_sqe_set_data(entry, &slot);
  }

  void wait(uint64_t patience_ns) {
    int result = io_uring_submit(&ring_);
    if (result >= 0 && patience_ns != 0) {
      __kernel_timespec patience{0, static_cast<long long>(patience_ns)};
      io_uring_cqe* completion = nullptr;
      result = io_uring_wait_cqe_timeout(&ring_, &completion, &patience);
    }
    if (result < 0 && result != -ETIME && result != -EINTR && result != -EAGAIN) {
      throw SystemError(-result, device_.name() + ": Cannot send requests");
    }
  }

  void reap() {
    // One time for the batch, so that checking one read is not charged to the next.
    unsigned ready = io_uring_cq_ready(&ring_);
    const uint64_t now = now_ns();
    for (io_uring_cqe* completion = nullptr;
         ready > 0 && io_uring_peek_cqe(&ring_, &completion) == 0; --ready) {
      Slot& slot = *static_cast<Slot*>(io_uring_cqe_get_data(completion));
      const int result = completion->res;
      io_uring_cqe_seen(&ring_, completion);
      // A stacked device can refuse a request that may not block, too late for io_uring to retry.
      if (result == -EAGAIN && !std::exchange(slot.retried, true)) {
        send(slot);
        continue;
      }
      if (failure_.empty()) failure_ = find_fault(slot, result);
      finish(slot, now);
    }
  }

  static std::string find_fault(const Slot& slot, int result) {
    const Request& request = *slot.request;
    if (request.is_flush() && result < 0) {
      return "Cannot flush it: " + std::generic_category().message(-result);
    }
    if (result != static_cast<int>(request.blocks * kBlockSize)) {
      return fmt::format("Cannot {} {} blocks at block {}: {}", request.write ? "write" : "read",
                         request.blocks, request.block,
                         result < 0 ? std::generic_category().message(-result) : "cut short");
    }
    for (size_t i = 0; i < slot.expected.size(); ++i) {
      if (!block_holds(slot.buffer[i], slot.expected[i])) {
        return fmt::format("Wrong data: block {} is not what was last written there",
                           request.block + i);
      }
    }
    return "";
  }

  void finish(Slot& slot, uint64_t now) {
    const Request& request = *slot.request;
    if (!request.is_flush()) {
      (request.write ? timings_.write_ns : timings_.read_ns).push_back(now - slot.since_ns);
    }
    (request.write ? timings_.blocks_written : timings_.blocks_read) += request.blocks;
    for (auto later = std::next(slot.place); later != active_.end(); ++later) {
      if (conflict(request, *later->request) && --later->blockers == 0) send(*later);
    }
    free_.splice(free_.begin(), active_, slot.place);
  }

  const FileDevice& device_;
  const RequestList& list_;
  Pace pace_;
  Image& image_;
  std::list<Slot> free_;
  // In order of arrival.
  std::list<Slot> active_;
  io_uring ring_{};
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  Timings timings_;
  std::string failure_;
};

}  // namespace

Timings play(const FileDevice& device, const RequestList& list, Pace pace, Image& image,
             const std::atomic<bool>& stop) {
  return Player(device, list, pace, image).run(stop);
}

}  // namespace dedup::bench
