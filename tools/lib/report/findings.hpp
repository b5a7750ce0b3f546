// SPDX-License-Identifier: GPL-2.0-or-later
// Prints what the offline tools found, for people or as JSON.
#pragma once

#include <cstdio>

#include "files/casualties.hpp"
#include "mend/backup.hpp"
#include "offline/audit.hpp"
#include "offline/export.hpp"
#include "offline/rehash.hpp"
#include "offline/verify.hpp"
#include "pool/places.hpp"
#include "repair/repair.hpp"

namespace dedup {

struct Output {
  FILE* file;
  bool json;
  std::string device;                    // the volume's name in messages
  std::optional<pool::Places> places{};  // of a pool, whose ranges are given by disk
  // If it is set, what it finds for the ranges follows them.
  std::function<void(const RangeList&, const files::CasualtyVisitor&)> find_files{};
};

// What a verify did to the volume's record of bad blocks.
enum class Recording { kUnchanged, kUpdated, kNotUpdated };

void print_findings(const Output& output, const CheckReport& report);
void print_findings(const Output& output, const AuditReport& report);
void print_findings(const Output& output, const VerifyReport& report,
                    Recording recording = Recording::kUnchanged);
void print_findings(const Output& output, const OnlineVerifyReport& report);
void print_findings(const Output& output, const BackupReport& report);
void print_findings(const Output& output, const RehashReport& report);
void print_findings(const Output& output, const ExportReport& report);
void print_findings(const Output& output, const RepairReport& report, bool dry_run);
void print_reverted(const Output& output, uint64_t blocks, bool dry_run);

}  // namespace dedup
