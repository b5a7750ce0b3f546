// SPDX-License-Identifier: GPL-2.0-or-later
// Makes sure that nothing uses a part of a volume, before it is changed behind its users' backs.
#pragma once

#include <map>

#include "base/descriptor.hpp"
#include "base/span_set.hpp"
#include "live/running.hpp"

namespace dedup {

// Follows the span up through linear and striped targets, partitions and loop devices. Whoever has
// one of those open counts as using all of it, and so does any other kind of holder. While this
// lives, the topmost of those devices are claimed, so that nobody mounts them.
class IdleSpan {
 public:
  // Throws if the span is in use, or may be. `ignore_openers` lets pass the programs that have the
  // volume itself open without a claim.
  IdleSpan(const RunningVolume& volume, Span span, bool ignore_openers);

  // These act on the volume and on those devices.
  void flush() const;
  void drop_buffers() const;

 private:
  void for_each_device(const char* purpose, int (*act)(int fd)) const;

  dev_t volume_;
  std::map<dev_t, FileDescriptor> stacked_;
};

// Names a partition or a holder of the device that covers part of the span, or may. Empty if none.
std::string describe_cover(dev_t device, Span span);

}  // namespace dedup
