// SPDX-License-Identifier: GPL-2.0-or-later
// Adopts and unadopts on real devices: opens them, sees that nobody else has them, asks, and
// starts the volume.
#pragma once

#include "adopt/adoption.hpp"
#include "adopt/reversal.hpp"

namespace dedup::adopt {

struct Manner {
  bool dry_run = false;
  bool yes = false;
};

struct AdoptRequest : AdoptOptions {
  bool force = false;  // destroy what the metadata device holds
  bool start = true;
};

struct Outcome {
  DevicePaths devices;
  dd_super super{};
  std::string content_type{};
  uint64_t content_blocks = 0;
  uint64_t device_blocks = 0;
  uint64_t moved_blocks = 0;    // of an adoption
  uint64_t dropped_blocks = 0;  // of a reversal
  uint64_t written_blocks = 0;  // by this run, on both devices
  uint64_t zeroed_blocks = 0;   // beside those
  bool is_resumed = false;
};

Outcome adopt_device(const DevicePaths& paths, AdoptRequest request, Manner manner);
// `given` may be a stopped volume's name.
Outcome unadopt_device(const DevicePaths& given, ReversalOptions options, Manner manner);

}  // namespace dedup::adopt
