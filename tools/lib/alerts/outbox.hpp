// SPDX-License-Identifier: GPL-2.0-or-later
// When a volume's notices are sent. It holds at most one of each event, and does no I/O.
#pragma once

#include <chrono>
#include <optional>

#include "alerts/notices.hpp"

namespace dedup::alerts {

using Time = std::chrono::steady_clock::time_point;

// An event that has not been sent within the longest gap goes at once. Any other, and one whose
// sending has failed, waits for a gap that grows each time.
class Outbox {
 public:
  static constexpr std::chrono::seconds kFirstGap{10};
  static constexpr std::chrono::seconds kLongestGap{3600};
  // How long a notice that is being sent keeps the next one waiting, for the sake of their order.
  static constexpr std::chrono::seconds kOrderPatience{3};

  struct Letter {
    uint64_t serial;
    Notice notice;
  };

  void add(const Notice& notice);
  // The next one to send now, of which finish() must hear.
  std::optional<Letter> take(Time now);
  void finish(const Letter& letter, bool succeeded);
  // Whether a new Outbox would do the same.
  bool is_at_rest(Time now) const { return entries_.empty() && is_calm(now); }

 private:
  enum class Stage { kWaiting, kDue, kSending };
  struct Entry {
    Letter letter;
    Stage stage;
  };

  bool is_calm(Time now) const { return !released_at_ || now - *released_at_ >= 2 * kLongestGap; }
  void release(Time now);

  std::vector<Entry> entries_;
  uint64_t serials_ = 0;
  std::optional<Letter> last_state_;
  std::map<std::string, Time> sent_at_;
  std::optional<Time> released_at_;
  std::chrono::seconds gap_ = kFirstGap;
};

}  // namespace dedup::alerts
