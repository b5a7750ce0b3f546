// SPDX-License-Identifier: GPL-2.0-or-later
// Shows some regions to the cluster: links each block to the earliest offer of its content, and
// offers those that have none.
#pragma once

#include "cluster/catalog.hpp"
#include "disk/catalog_kind.hpp"

namespace dedup::cluster {

struct Exchanged {
  uint64_t offered = 0;
  uint64_t linked = 0;
  uint64_t searched = 0;  // read from the shared device, around samples
};

struct ShownRegion {
  uint64_t number = 0;
  bool runs_only = false;  // link only whole runs, so that reads stay in sequence
  // The outcome: whether duplicates outside runs were left, and whether any block was in use.
  bool declined = false;
  bool busy = false;
};

// `breathe` is called between steps, while no Turn exists. The caller owns the volume's pass::Lock.
void exchange(Member& member, Catalog& catalog, CatalogKind kind, std::span<ShownRegion> regions,
              const std::function<void()>& breathe, Exchanged& total);

}  // namespace dedup::cluster
