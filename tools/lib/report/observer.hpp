// SPDX-License-Identifier: GPL-2.0-or-later
// Asks the module, the devices below and dedupd's folder about running volumes. Any of them may
// never answer, so all asking is done by errands, and this process must not use the device mapper.
#pragma once

#include <chrono>
#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "admin/resize.hpp"
#include "base/error.hpp"
#include "pass/status.hpp"
#include "report/health.hpp"

namespace dedup {

inline constexpr std::chrono::seconds kDefaultPatience(5);

struct Inspection {
  std::string name;
  // None if the module did not answer for the volume, and then there is a failure.
  std::optional<Observation> observation{};
  std::exception_ptr failure{};
  pass::BackgroundStatus background{};
  // What `resize` would do. None if that was not asked, or if it would fail.
  std::optional<Growth> growth{};

  // Or throws the failure.
  const Observation& seen() const;
  // A failure is a verdict too, unless it is wrong usage.
  Health health() const;
};

struct Observer {
  // With the devices and the folder.
  std::chrono::milliseconds patience = kDefaultPatience;
  bool examines_devices = true;
  std::chrono::milliseconds patience_with_module = patience;
  bool plans_growth = false;

  // Of all running volumes, sorted.
  std::vector<std::string> names() const;
  // Takes what RunningVolume::open() does. All are asked at once.
  std::vector<Inspection> observe_all(const std::vector<std::string>& volumes) const;
  Inspection observe(const std::string& volume) const { return observe_all({volume}).front(); }
  // Asks only if there are no inspections to tell.
  bool is_daemon_running(const std::vector<Inspection>& inspections) const;
};

// A verdict on what could not be asked: UNKNOWN if this process lacks the right.
Health health_after(const std::string& name, const Error& failure);
// A verdict on each volume that this host starts at boot, and that is not among these.
std::vector<Health> missing_volumes(const std::vector<Inspection>& running);
// Clears a volume's incidents through an errand, and returns them.
std::vector<Incident> take_incidents(const std::string& volume, std::chrono::milliseconds patience);

}  // namespace dedup
