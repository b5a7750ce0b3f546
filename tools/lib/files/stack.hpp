// SPDX-License-Identifier: GPL-2.0-or-later
// Where a block device's bytes lie on running volumes, through partitions, loop devices and
// dm-linear, which is what a linear LV and a pool's disk are.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <vector>

#include "base/span_set.hpp"

namespace dedup::files {

struct Segment {
  Span span;  // of the device
  dev_t volume;
  uint64_t offset;  // on the volume

  Span on_volume() const { return {offset, offset + span.size()}; }
};

class Layout {
 public:
  // Throws an Error that names the obstacle if a volume lies below and the way cannot be followed.
  explicit Layout(dev_t device);

  uint64_t bytes() const { return bytes_; }
  // In order. What lies on no volume has none.
  const std::vector<Segment>& segments() const { return segments_; }
  // Visits the parts of those that lie within `span`.
  void translate(Span span, const std::function<void(const Segment&)>& visit) const;

 private:
  void follow_table(dev_t device);
  void append(const Layout& below, Span window, uint64_t start);

  uint64_t bytes_;
  std::vector<Segment> segments_;
};

// Its partitions, and the devices that are built on it.
std::vector<dev_t> devices_above(dev_t device);

}  // namespace dedup::files
