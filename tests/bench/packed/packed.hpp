// SPDX-License-Identifier: GPL-2.0-or-later
// Workloads that are made outside an emulated guest, which is slow at parsing a trace.
#pragma once

#include "workload.hpp"

namespace dedup::bench {

// The file is good only for the build that wrote it.
void save_packed(const Workload& workload, const std::string& path);
Workload load_packed(const std::string& path);

// After 32 MiB of old data, 1500 rounds: a write of 64 KiB in which every fourth block is a random
// old one, three old blocks that are written by themselves, and two reads of such long writes.
Workload speckled_workload();

struct Template {
  const Workload* workload;
  unsigned machines;
};

struct MixOptions {
  // What each machine writes, and the space that it has.
  uint64_t blocks_each;
  uint64_t slice_blocks;
};

// Mixes as "SLADE" does: each machine repeats its template in a slice of its own, keeps 0 to 40% of
// the template's content, and is merged with the others by time. Here a machine repeats only the
// middle of the template, without flushes or reads of older data, and starts at a random moment.
Workload mix_machines(std::span<const Template> templates, MixOptions options);

}  // namespace dedup::bench
