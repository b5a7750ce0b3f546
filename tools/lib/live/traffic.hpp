// SPDX-License-Identifier: GPL-2.0-or-later
// What the block layer has counted of a device's requests.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace dedup {

// The completed requests of one direction.
struct Flow {
  uint64_t requests = 0;
  uint64_t bytes = 0;
  uint32_t milliseconds = 0;  // that they took together; the kernel's figure wraps at 32 bits

  // All of this, if the device has been made anew since then.
  Flow since(const Flow& earlier) const;
  std::optional<double> mean_milliseconds() const;
};

struct Traffic {
  Flow reads;
  Flow writes;
  uint64_t in_flight = 0;
};

// From the device's `stat` in sysfs. What that lacks is 0.
Traffic parse_traffic(const std::string& line);

}  // namespace dedup
