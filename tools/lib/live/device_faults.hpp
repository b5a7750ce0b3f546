// SPDX-License-Identifier: GPL-2.0-or-later
// What has happened to a device under a running volume, or to any device below that one.
#pragma once

#include <sys/types.h>

#include <array>
#include <cstdint>
#include <string>
#include <vector>

namespace dedup {

enum class Fault {
  kGone,
  kOffline,
  kFailing,
  kSilent,
  kShrunk,
  kReadOnly,
  kOverwritten,
  // From here on the volume may well be sound.
  kSuspended,
  kDegraded,
  kUnexamined,
};

inline constexpr std::array kFaultNames{"gone",     "offline",   "failing",     "silent",
                                        "shrunk",   "read_only", "overwritten", "suspended",
                                        "degraded", "unexamined"};

inline bool is_grave(Fault fault) { return fault < Fault::kSuspended; }

struct DeviceFault {
  Fault fault;
  std::string text;  // names the device at fault

  bool operator==(const DeviceFault&) const = default;
};

// What a volume needs of one of its devices.
struct DeviceNeeds {
  dev_t device = 0;
  uint64_t blocks = 0;
  bool writes = false;
  std::string uuid{};  // in its superblocks; empty for a cluster's shared device
};

struct DeviceFindings {
  std::vector<DeviceFault> faults{};
  std::string cluster{};  // the UUID of the cluster that it belongs to, if any
};

// Reads three blocks, past the page cache, unless the kernel already says that this is useless. It
// opens nothing for writing, which would wake udev. It can hang, so it is for an errand.
DeviceFindings examine_device(const DeviceNeeds& needs);

}  // namespace dedup
