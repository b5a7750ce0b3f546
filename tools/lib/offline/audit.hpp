// SPDX-License-Identifier: GPL-2.0-or-later
// Judges a whole cluster from its stopped members' metadata. It needs no etcd, and writes nothing.
#pragma once

#include "disk/slots.hpp"
#include "offline/crosscheck.hpp"

namespace dedup {

struct AuditedMember {
  unsigned number = 0;  // of its slot
  Slot slot{};
  std::string device{};                 // empty if its metadata was not among those given
  std::optional<CheckReport> report{};  // none if it could not be checked
};

struct AuditReport {
  Uuid cluster{};
  std::vector<AuditedMember> members;  // by slot
  DamageList damage;                   // of the cluster, and a line for each damaged member
  SharingFigures figures;
  std::vector<std::string> notes;

  // Otherwise a missing member's groups count as unowned, and its holds do not count.
  bool is_complete() const;
};

// Throws if a device holds something other than a member of this cluster, or two hold the same.
AuditReport audit_cluster(BlockDevice& shared, const std::vector<BlockDevice*>& metadata,
                          const OfflineOptions& options = {});

}  // namespace dedup
