// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/watcher.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "alerts/relay.hpp"
#include "base/json.hpp"
#include "base/text.hpp"

namespace dedup::alerts {
namespace {

using namespace std::chrono_literals;

// No event says that space is no longer low, or that a setting has changed.
constexpr auto kLookInterval = 5s;
constexpr auto kTick = 100ms;
constexpr auto kIdleTick = 500ms;
// A notice that is on its way at the end gets this long, or it would be told again.
constexpr auto kFarewell = 2s;
// Between attempts to extend. The first also holds while writes wait, which they do for 60 s.
constexpr std::chrono::seconds kShortestPause = 15s;
constexpr std::chrono::seconds kLongestPause = 300s;

Time time_now() { return std::chrono::steady_clock::now(); }

uint64_t seconds_since_1970() { return std::time(nullptr); }

Look look_of(const RunningVolume& volume, const Statistics& statistics) {
  return {.name = volume.name(),
          .mode = statistics.mode(),
          .started_read_only = volume.is_read_only(),
          .is_low = statistics.flag(DD_STAT_LOW_SPACE),
          .is_device_full = statistics.flag_or_false(DD_STAT_DEVICE_FULL),
          .space = space_of(statistics),
          .incidents = parse_incidents(ask_for_incidents(volume, statistics)),
          .time = seconds_since_1970()};
}

}  // namespace

Watcher::Watcher(std::function<Words()> notify, Log log)
    : notify_(std::move(notify)),
      log_(std::move(log)),
      told_(log_),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void Watcher::run(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    if (time_now() >= next_look_) look_at_all();
    if (events_.wait(tend_all(true) ? kTick : kIdleTick)) {
      // Events that come together get one look.
      std::this_thread::sleep_for(kTick);
      next_look_ = {};
    }
  }
  for (const Time end = time_now() + kFarewell; tend_all(false) && time_now() < end;)
    std::this_thread::sleep_for(kTick);
}

void Watcher::look_at_all() {
  next_look_ = time_now() + kLookInterval;
  std::vector<RunningVolume> volumes;
  try {
    volumes = RunningVolume::all();
  } catch (const std::exception&) {
    return;  // the main thread meets this too, and reports it
  }
  for (auto& [key, watched] : watched_) watched.is_running = false;
  const std::map<std::string, std::string> earlier = std::exchange(complaints_, {});
  for (const RunningVolume& volume : volumes) {
    try {
      look_at(volume);
    } catch (const std::exception& error) {
      // Once may only mean that the volume has just been stopped.
      const auto before = earlier.find(volume.name());
      if (before != earlier.end() && before->second != error.what())
        log_(fmt::format("{}. So nobody is told of its events", error.what()));
      complaints_[volume.name()] = before != earlier.end() ? error.what() : "";
    }
  }
  std::erase_if(watched_, [](const auto& entry) {
    const Watched& watched = entry.second;
    return !watched.is_running && !watched.extending.job && watched.deliveries.empty() &&
           watched.outbox.is_at_rest(time_now());
  });
}

void Watcher::look_at(const RunningVolume& volume) {
  std::string uuid = volume.send("uuid");
  uuid.erase(uuid.find_last_not_of('\n') + 1);
  // A read-only copy may run beside its original, and has the incidents that it was made with.
  const std::string key = volume.is_read_only() ? uuid + "." + volume.name() : uuid;
  const auto [entry, is_new] = watched_.try_emplace(key);
  Watched& watched = entry->second;
  if (is_new) {
    watched.known = told_.recall(key);
    for (const auto& mark : told_.recall(uuid)) {
      if (mark.first != kStateMark) watched.known.insert(mark);
    }
  }
  watched.name = volume.name();
  watched.is_running = true;

  // The mode and the incidents take two messages, and must be of one moment.
  Statistics statistics = volume.statistics();
  Look look = look_of(volume, statistics);
  if (!look.incidents.empty()) statistics = volume.statistics();
  if (statistics.mode() != look.mode) look = look_of(volume, statistics);

  for (const Notice& notice : find_news(look, watched.known)) announce(watched, notice);
  consider_extending(watched, need_of(volume, statistics),
                     look.mode == dd_mode_names[DD_MODE_OUT_OF_SPACE]);
}

void Watcher::consider_extending(Watched& watched, const Need& need, bool is_full) {
  Extending& extending = watched.extending;
  if (extending.job) return;
  if (!need.is_any()) {
    extending = {};
    return;
  }
  const std::array occasion{need.data != 0, need.metadata != 0, is_full};
  const auto before = std::exchange(extending.occasion, occasion);
  if (std::ranges::equal(occasion, before, std::less_equal()) && time_now() < extending.not_before)
    return;
  extending.pause =
      is_full ? kShortestPause : std::clamp(2 * extending.pause, kShortestPause, kLongestPause);
  extending.job = start({Order::kAutoextend, watched.name});
}

bool Watcher::tend_all(bool may_start) {
  bool is_busy = false;
  for (auto& [key, watched] : watched_) {
    is_busy |= tend_extension(watched);
    is_busy |= tend_deliveries(key, watched, may_start);
  }
  return is_busy;
}

bool Watcher::tend_extension(Watched& watched) {
  Extending& extending = watched.extending;
  if (!extending.job) return false;
  const std::optional<JobResult> result = extending.job->poll();
  if (!result) return true;
  extending.job.reset();
  extending.not_before = time_now() + extending.pause;
  next_look_ = {};

  const Json report = Json::parse(result->text, nullptr, false);
  if (result->succeeded && report.is_object()) {
    if (!report.value("changed", false)) return false;
    extending = {};
    announce(watched, {"extended", printable(report.value("message", "")), seconds_since_1970()});
  } else if (std::exchange(extending.failure, result->text) != result->text) {
    std::string cause = result->text;
    for (const std::string& lead : {std::string("dedupctl: "), watched.name + ": "}) {
      if (cause.starts_with(lead)) cause.erase(0, lead.size());
    }
    announce(watched, {"extend_failed",
                       printable(watched.name + ": It needs more space, and got none. " + cause),
                       seconds_since_1970()});
  }
  return false;
}

bool Watcher::tend_deliveries(const std::string& key, Watched& watched, bool may_start) {
  watched.deliveries.remove_if([&](const Delivery& delivery) {
    const std::optional<JobResult> result = delivery.job->poll();
    if (!result) return false;
    const Notice& notice = delivery.letter.notice;
    // With no program to run, the log is all the telling there is.
    const bool is_told = result->succeeded || (result->text == kNoProgram && notify_().empty());
    watched.outbox.finish(delivery.letter, is_told);
    if (is_told) {
      told_.add(key, notice.marks);
    } else {
      log_(fmt::format("{}: Nobody has been told of the event {} yet: {}", watched.name,
                       notice.event, result->text));
    }
    return true;
  });
  while (const auto letter = may_start ? watched.outbox.take(time_now()) : std::nullopt) {
    const Notice& notice = letter->notice;
    watched.deliveries.push_back({*letter, start({Order::kNotify, watched.name, notice.event,
                                                  notice.message, std::to_string(notice.time)})});
  }
  return !watched.deliveries.empty();
}

void Watcher::announce(Watched& watched, const Notice& notice) {
  log_(fmt::format("{} [{}]", notice.message, notice.event));
  watched.outbox.add(notice);
}

// The unit gets an order even if this process knows of no program. It reads the configuration anew,
// as test-notify does, so a test that has passed holds without a reload.
std::unique_ptr<Job> Watcher::start(const Order& order) const {
  const char* relay = std::getenv("DEDUP_RELAY_DIR");
  return relay != nullptr && *relay != 0 ? relay_order(relay, order)
                                         : start_order(order, notify_());
}

}  // namespace dedup::alerts
