// SPDX-License-Identifier: GPL-2.0-or-later
// Work that may never end, such as a read of a device that does not answer. A process that waits
// for such I/O cannot even exit, so each errand has a process of its own, which can be left behind.
#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace dedup {

using Fields = std::vector<std::string>;

struct Errand {
  // What it may get stuck on. On the whole host only kMostPerSubject errands with one subject run
  // at a time, and others give up in the end, so that stuck processes do not pile up.
  std::string subject;
  std::function<Fields()> work;
};

inline constexpr int kMostPerSubject = 2;

class Outcome {
 public:
  explicit Outcome(std::optional<std::string> bytes = std::nullopt) : bytes_(std::move(bytes)) {}

  bool is_late() const { return !bytes_; }
  // Unless it is late. Throws what the work threw, as a UsageError or an Error.
  Fields answer() const;

 private:
  std::optional<std::string> bytes_;
};

// Runs them all at once, and returns within `patience`. They have none of this process's files, so
// the caller must not have used the device mapper, and must have no threads or other children.
// The count by subject is kept in byte-range locks on `lock_file`, which needs no space anywhere.
std::vector<Outcome> run_errands(const std::vector<Errand>& errands,
                                 std::chrono::milliseconds patience,
                                 const std::string& lock_file = "/dev/mapper/control");

}  // namespace dedup
