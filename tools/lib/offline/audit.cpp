// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/audit.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"

namespace dedup {
namespace {

class Auditor {
 public:
  Auditor(BlockDevice& shared, const OfflineOptions& options) : shared_(shared), options_(options) {
    const Slots slots(shared);
    report_.cluster = to_uuid(slots.label().uuid);
    slots_ = slots.read();
  }

  void add(BlockDevice& device) {
    const HeaderProbe probe = probe_header(device);
    if (probe.fault != nullptr && probe.copies_with_magic != 0) {
      return report_.damage.add(DamageKind::kSuperblock, device.name() + ": " + probe.fault);
    }
    const Volume volume(shared_, &device, {.short_devices = true, .different_ages = true});
    const dd_super& super = volume.header().super;
    const uint64_t number = __le64_to_cpu(super.slot);
    const Slot& slot = slots_.at(number);
    if (!slot.damaged && !slot.is_taken_by(to_uuid(super.uuid))) {
      return report_.notes.push_back(device.name() + " is no longer a member, and is left out");
    }
    if (const auto& rival = volumes_.at(number)) {
      throw Error(fmt::format("{} and {} both hold the member in slot {}: choose with --member",
                              rival->metadata().name(), device.name(), number));
    }
    volumes_.at(number) = volume;
  }

  AuditReport run() {
    std::vector<Metadata> found;
    for (unsigned number = 0; number < DD_SLOTS; ++number) {
      if (slots_[number].is_vacant()) continue;
      if (slots_[number].state == DD_SLOT_FORGOTTEN) {
        report_.notes.push_back(
            fmt::format("The member in slot {} is being forgotten, and is left out: run dedupctl "
                        "cluster forget again",
                        number));
        continue;
      }
      AuditedMember member{number, slots_[number]};
      if (member.slot.damaged) {
        report_.damage.add(DamageKind::kSlot,
                           fmt::format("Slot {} of {} is damaged", number, shared_.name()));
      }
      if (const auto& volume = volumes_.at(number)) {
        member.device = volume->metadata().name();
        member.report = check_member(*volume);
        found.emplace_back(*volume);
      }
      report_.members.push_back(std::move(member));
    }
    check_label();
    report_.figures = crosscheck(found, options_, report_.damage);
    return std::move(report_);
  }

 private:
  CheckReport check_member(const Volume& volume) {
    CheckReport checked = check_volume(volume, options_);
    const std::string device = volume.metadata().name();
    if (!checked.damage.empty()) {
      const Damage& first = checked.damage.kept().front();
      const uint64_t more = checked.damage.total() - 1;
      report_.damage.add(first.kind,
                         fmt::format("{}: {}{}", device, first.text,
                                     more != 0 ? fmt::format(", and {} more", more) : ""));
    }
    if (!checked.clean) {
      report_.notes.push_back(
          device + " was not stopped in good order. If it is running, the audit means nothing");
    }
    if (checked.ledger && checked.ledger->groups == 0 && checked.ledger->unheld != 0) {
      report_.notes.push_back(
          device + " has no grants, as after a repair: start it and run dedupctl optimize");
    }
    return checked;
  }

  // A member's own check has covered it, if there was any.
  void check_label() {
    if (report_.damage.has(DamageKind::kSuperblock)) return;
    if (probe_header(shared_).header.bad_copies == 0) return;
    report_.damage.add(DamageKind::kSuperblock,
                       fmt::format("A copy of the label of {} is damaged", shared_.name()));
  }

  BlockDevice& shared_;
  const OfflineOptions& options_;
  std::vector<Slot> slots_;
  std::vector<std::optional<Volume>> volumes_{DD_SLOTS};  // by slot
  AuditReport report_;
};

}  // namespace

bool AuditReport::is_complete() const {
  return std::ranges::all_of(members,
                             [](const AuditedMember& member) { return member.report.has_value(); });
}

AuditReport audit_cluster(BlockDevice& shared, const std::vector<BlockDevice*>& metadata,
                          const OfflineOptions& options) {
  Auditor auditor(shared, options);
  for (BlockDevice* device : metadata) auditor.add(*device);
  return auditor.run();
}

}  // namespace dedup
