// SPDX-License-Identifier: GPL-2.0-or-later
// dedupd's thread that watches every volume, tells the administrator, and has volumes extended.
#pragma once

#include <list>

#include "alerts/autoextend.hpp"
#include "alerts/dm_events.hpp"
#include "alerts/jobs.hpp"
#include "alerts/outbox.hpp"
#include "alerts/told.hpp"

namespace dedup::alerts {

class Watcher {
 public:
  // `notify` gives the configuration's. Orders go to units if $DEDUP_RELAY_DIR names a folder.
  Watcher(std::function<Words()> notify, Log log);

 private:
  struct Delivery {
    Outbox::Letter letter;
    std::unique_ptr<Job> job;
  };

  struct Extending {
    std::unique_ptr<Job> job{};
    // Which devices were in need at the last look, and whether writes were waiting.
    std::array<bool, 3> occasion{};
    Time not_before{};
    std::chrono::seconds pause{};
    std::string failure{};
  };

  struct Watched {
    std::string name{};
    bool is_running = false;
    Marks known{};
    Outbox outbox{};
    std::list<Delivery> deliveries{};
    Extending extending{};
  };

  void run(const std::stop_token& stop);
  void look_at_all();
  void look_at(const RunningVolume& volume);
  void consider_extending(Watched& watched, const Need& need, bool is_full);
  // These return whether a job is still running.
  bool tend_all(bool may_start);
  bool tend_extension(Watched& watched);
  bool tend_deliveries(const std::string& key, Watched& watched, bool may_start);
  void announce(Watched& watched, const Notice& notice);
  std::unique_ptr<Job> start(const Order& order) const;

  std::function<Words()> notify_;
  Log log_;
  DmEvents events_;
  Told told_;
  std::map<std::string, Watched> watched_;
  std::map<std::string, std::string> complaints_;  // of the last look, by the volume's name
  Time next_look_{};
  std::jthread thread_;  // last, so that it ends first
};

}  // namespace dedup::alerts
