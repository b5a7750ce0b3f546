// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/autostart.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "admin/roster.hpp"
#include "admin/setup.hpp"
#include "admin/sightings.hpp"
#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/owner.hpp"
#include "disk/volume.hpp"
#include "live/running.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

// None for a volume that udev would never start.
std::optional<roster::Entry> entry_for(const DevicePaths& paths, const dd_super& super,
                                       const std::string& name) {
  const auto data = block_device_at(paths.data);
  const auto metadata = paths.metadata ? block_device_at(*paths.metadata) : data;
  if (super.name[0] == 0 || !data || !metadata || is_transient(*data) || is_transient(*metadata)) {
    return std::nullopt;
  }
  return roster::Entry{uuid_text(super), name, Host::current().name, device_origin(*data),
                       paths.metadata ? device_origin(*metadata) : ""};
}

void record(const roster::Entry& entry, Starter starter, const Notes& note) {
  const std::vector<roster::Entry> entries = roster::all();
  const auto own = std::ranges::find(entries, entry.uuid, &roster::Entry::uuid);
  if (own != entries.end()) {
    // A snapshot that is started for a look must not take its original's place.
    if (own->name != entry.name) {
      note(fmt::format("{}: At boot this volume is still started as {}: see dedupctl rename",
                       entry.name, own->name));
    } else if (starter == Starter::kUser) {
      roster::put(entry);
    } else {
      roster::put({own->uuid, own->name, entry.host, own->data_origin, own->metadata_origin});
    }
    return;
  }
  const auto rival = std::ranges::find(entries, entry.name, &roster::Entry::name);
  if (rival == entries.end()) return roster::put(entry);
  if (starter != Starter::kUser) {
    return note(fmt::format(
        "{}: It will not start at boot, since this host has another volume of that name on record: "
        "see dedupctl autostart",
        entry.name));
  }
  roster::remove(rival->uuid);
  roster::put(entry);
  note(fmt::format("{}: At boot this volume is now started instead of the other of that name, {}",
                   entry.name, rival->uuid));
}

}  // namespace

void print_note(const std::string& note) { fmt::print(stderr, "dedupctl: {}\n", printable(note)); }

void record_volume(const DevicePaths& paths, const dd_super& super, const std::string& name,
                   Starter starter, const Notes& note) {
  const auto entry = entry_for(paths, super, name);
  if (!entry) return;
  try {
    record(*entry, starter, note);
  } catch (const Error& error) {
    // Early in the boot the root is read-only, and the volume is on record already.
    if (starter == Starter::kUdev) return;
    note(fmt::format("{}. So {} may not start at boot: see dedupctl autostart --add-running",
                     error.what(), name));
  }
}

void record_running_volumes() {
  std::string failures;
  for (const RunningVolume& volume : RunningVolume::all()) {
    if (volume.is_read_only()) continue;
    try {
      const DevicePaths paths = volume.devices();
      const dd_super super = read_super(paths);
      // dmsetup allows names that a record does not.
      const auto entry =
          entry_for(paths, super, is_valid_name(volume.name()) ? volume.name() : super.name);
      if (!entry || !is_valid_name(entry->name)) continue;
      record(*entry, Starter::kUser, print_note);
      if (!volume.has_stopped_writing()) {
        write_owner(paths, super, Host::current());
      }
    } catch (const Error& error) {
      failures += (failures.empty() ? "" : ". ") + std::string(error.what());
    }
  }
  if (!failures.empty()) throw Error(failures);
}

void unrecord_erased(const FileDevice& device, const dd_super& super, const Notes& note) {
  if (device.is_image() || is_transient(device.number())) return;
  const std::string uuid = uuid_text(super);
  try {
    const auto entry = roster::find(uuid);
    if (!entry || !entry->has(super.role, device_origin(device.number()))) return;
    const auto is_copy = [&](const Sighting& each) {
      return each.uuid() == uuid && each.is_usable() && each.super().role == super.role;
    };
    if (std::ranges::none_of(sight_all(), is_copy)) roster::remove(uuid);
  } catch (const Error& error) {
    note(error.what());
  }
}

}  // namespace dedup
