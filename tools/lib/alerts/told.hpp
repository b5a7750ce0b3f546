// SPDX-License-Identifier: GPL-2.0-or-later
// What the administrator has been told, in a file for each volume in dedupd's folder.
#pragma once

#include <condition_variable>
#include <functional>
#include <thread>

#include "alerts/notices.hpp"

namespace dedup::alerts {

using Log = std::function<void(const std::string&)>;

// A thread of its own writes the files, since they may be on the volume that is full.
class Told {
 public:
  explicit Told(Log log);

  // A file that is lost or damaged only has things told again.
  Marks recall(const std::string& key);
  void add(const std::string& key, const Marks& marks);

 private:
  void write_files(const std::stop_token& stop);

  Log log_;
  std::map<std::string, Marks> marks_;  // the caller's thread's
  std::mutex mutex_;                    // guards unsaved_
  std::map<std::string, Marks> unsaved_;
  std::condition_variable_any changed_;
  std::jthread thread_;  // last, so that it ends first
};

}  // namespace dedup::alerts
