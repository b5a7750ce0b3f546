// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the block devices that begin with a volume's superblock.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "disk/slots.hpp"
#include "disk/tenancy.hpp"
#include "disk/volume.hpp"

namespace dedup {

struct Sighting {
  std::string path;
  dev_t number;
  HeaderProbe probe;
  Tenancy tenancy;

  const dd_super& super() const { return probe.header.super; }
  std::string uuid() const { return uuid_text(super()); }
  bool is_usable() const { return probe.fault == nullptr && !tenancy.successor; }
  bool has_map() const { return is_usable() && !dd_is_label(&super()); }
  bool is_shared() const { return super().role == DD_ROLE_SHARED; }
  bool has_shared_data() const { return is_in_cluster(super()) && !is_shared(); }
  // The UUID of the data device, which the members of a cluster have in common.
  std::string family() const {
    return has_shared_data() ? uuid_text(to_uuid(super().cluster)) : uuid();
  }
  // A mirror's leg, a path of a multipath disk or a cache's origin shows the superblock too.
  // Starting from there would go behind the back of the layer above.
  bool is_below_another_layer() const;
};

// A backup superblock alone does not count: it outlives a wipe, and most other tools' formats.
// Throws if the device cannot be read.
std::optional<Sighting> sight(const std::string& path);
// These leave out what cannot be read, and what is below another layer.
std::vector<Sighting> sight_among(const std::vector<std::string>& paths);
std::vector<Sighting> sight_all();

}  // namespace dedup
