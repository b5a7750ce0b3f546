// SPDX-License-Identifier: GPL-2.0-or-later
// Other programs, which run while their caller goes on.
#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace dedup::alerts {

using Words = std::vector<std::string>;

struct JobResult {
  bool succeeded = false;
  std::string text{};  // the output, if that was asked for; or else why it failed
};

class Job {
 public:
  virtual ~Job() = default;

  // Never waits. None until the job has ended, after which it must not be called again.
  virtual std::optional<JobResult> poll() = 0;
  JobResult wait();
};

struct Command {
  Words words;  // no shell reads them
  Words environment{};
  // After this, it is killed with its process group.
  std::optional<std::chrono::seconds> limit{};
  // Whether the result has its standard output or, after a failure, its standard error.
  bool captures = false;
};

// A program that cannot be started gives a job that has failed.
std::unique_ptr<Job> start_command(const Command& command);
std::unique_ptr<Job> failed_job(const std::string& cause);

// What dedupd has others do.
struct Order {
  enum Kind { kNotify, kAutoextend };

  Kind kind;
  std::string volume;
  std::string event{};
  std::string message{};
  std::string time{};
};

inline constexpr std::chrono::seconds kNotifyLimit{60};
// Why an order to notify has failed, if that is all.
inline constexpr const char* kNoProgram = "The configuration has no line 'notify = PROGRAM'";

// "notify" or "autoextend".
std::string kind_name(Order::Kind kind);
// In a child of this process. `notify` is the configuration's.
std::unique_ptr<Job> start_order(const Order& order, const Words& notify);

}  // namespace dedup::alerts
