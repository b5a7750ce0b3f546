// SPDX-License-Identifier: GPL-2.0-or-later
// One background pass over a volume. It can be interrupted or killed at any moment, and the next
// goes on from there.
#pragma once

#include "pack/rework.hpp"
#include "pass/config.hpp"
#include "pass/heat.hpp"
#include "pass/index.hpp"
#include "pass/state.hpp"

namespace dedup::pass {

// Whoever runs the work.
class Supervisor {
 public:
  virtual ~Supervisor() = default;

  // Called between steps. It may sleep, or throw Interrupted.
  virtual void step(Activity activity, uint64_t done, uint64_t total) = 0;
  // Blocks that were read past the module, whose counters do not show them. The next step pays.
  virtual void count_read(uint64_t /*blocks*/) {}
  virtual bool is_idle() = 0;
  virtual void note(const std::string& message) = 0;
  virtual Seconds now() { return wall_clock(); }
};

enum class Mode {
  kRoutine,  // opens the index only if there is work
  kAsked,
  kAll,     // treats everything as cold
  kUnpack,  // leaves no pack, or throws
};

struct PassReport {
  uint64_t examined_blocks = 0;
  uint64_t shared_blocks = 0;
  uint64_t moved_blocks = 0;
  uint64_t used_before = 0;
  uint64_t used_after = 0;
  uint64_t parts = 0;  // of the fingerprints, if the index could not hold them all
  bool low_space = false;
  bool no_room_to_move = false;
  Backlog left;
  bool compression = false;
  PackReport packs;
  uint64_t spared_regions = 0;  // not packed, because they are hot or unsettled
};

// The caller owns the Lock of `directory`, the volume's folder, for both.
PassReport run_pass(const Primitives& volume, const std::filesystem::path& directory,
                    const IndexMemory& memory, const Config& config, Mode mode,
                    Supervisor& supervisor);

}  // namespace dedup::pass
