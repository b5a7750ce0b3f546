// SPDX-License-Identifier: GPL-2.0-or-later
// The daemon's thread for one volume, so that a busy or stuck volume holds up no other.
#pragma once

#include <atomic>
#include <condition_variable>
#include <thread>

#include "cluster/collector.hpp"
#include "daemon/supplier.hpp"
#include "pass/beacon.hpp"
#include "pass/pacer.hpp"
#include "runner/pass.hpp"

namespace dedup::pass {

// One line on standard error.
void log(const std::string& message);
// Ends early if a stop is requested.
void sleep_until(const std::stop_token& stop, Clock::time_point time);

// What all workers share.
class Commons {
 public:
  explicit Commons(const Config& config) : memory(config.memory), config_(config) {}

  Config config() const;
  void set_config(const Config& config);

  const IndexMemory memory;
  RateLimit pass_rate;
  RateLimit scrub_rate;

 private:
  mutable std::mutex mutex_;
  Config config_;
};

class Worker final : private Supervisor {
 public:
  Worker(std::string name, Commons& commons);

  void request_stop() { thread_.request_stop(); }
  bool has_stopped() const { return stopped_; }

 private:
  // What a worker has while it owns the volume's state.
  struct Turn {
    Primitives volume;
    std::filesystem::path directory;
    Lock lock;
  };

  void serve();
  void take_turn();
  void work(Turn& turn);
  void share(const Turn& turn);
  void exchange(const Turn& turn);
  bool is_scrub_due(const Turn& turn, Summary& summary);
  void scrub(const Turn& turn);
  void set_obstacle(const std::string& message);
  void check_permission();
  void sample();
  void log_once(const std::string& message);

  void step(Activity activity, uint64_t done, uint64_t total) override;
  void count_read(uint64_t blocks) override { read_directly_ += blocks; }
  bool is_idle() override { return !meter_ || !meter_->is_busy(Clock::now()); }
  void note(const std::string& message) override { log(message); }

  const std::string name_;
  Commons& commons_;
  Beacon beacon_{name_};
  Config config_;
  Turn* turn_ = nullptr;
  std::optional<Meter> meter_;
  uint64_t read_directly_ = 0;  // blocks, since the last step that paid
  Clock::time_point turn_began_;
  Clock::time_point working_since_;
  Clock::time_point last_pass_ = Clock::time_point::min();
  bool scrub_unfinished_ = false;
  std::string last_complaint_;
  std::string last_cluster_complaint_;
  cluster::Collector collector_;
  std::optional<Supplier> supplier_;  // if the volume is a cluster's member
  std::stop_token stop_;
  std::atomic<bool> stopped_ = false;
  std::jthread thread_;  // last, so that it ends first
};

}  // namespace dedup::pass
