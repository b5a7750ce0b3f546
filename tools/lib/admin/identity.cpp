// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/identity.hpp"

#include <fmt/format.h>
#include <uuid/uuid.h>

#include <algorithm>
#include <cstring>

#include "admin/locate.hpp"
#include "admin/roster.hpp"
#include "admin/setup.hpp"
#include "admin/sightings.hpp"
#include "admin/stopping.hpp"
#include "base/error.hpp"
#include "disk/formatter.hpp"
#include "disk/owner.hpp"
#include "disk/tenancy.hpp"
#include "disk/volume.hpp"
#include "live/running.hpp"
#include "pool/devices.hpp"
#include "sys/confirm.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

// Also finds the volume that runs on a device that was given, and a stopped one's other device.
Located locate_subject(const DevicePaths& given) {
  Located located = locate_volume(given);
  if (located.running) return located;
  if (const auto outer = running_volume_at(given.data)) {
    throw Error(fmt::format(
        "{}: This may mean the running volume {}, or the volume that is stored in it: give the "
        "name of the one that you mean",
        given.data, *outer));
  }
  located.devices = with_other_device(located.devices);
  const auto number = block_device_at(located.devices.metadata.value_or(located.devices.data));
  if (!number || volumes_running_on(*number).empty() ||
      is_shared_device(FileDevice(device_path(*number), Access::kPeek))) {
    return located;
  }
  const RunningVolume volume = RunningVolume::open(volumes_running_on(*number).front());
  return {volume.devices(), volume.name()};
}

void refuse_member(const dd_super& super, const std::string& subject, std::string_view what) {
  if (!is_in_cluster(super)) return;
  throw Error(fmt::format("{}: A cluster knows its members by their {}, so that cannot change",
                          subject, what));
}

// Throws unless the device is the volume's own, and no other host's to write.
void check_ours(const FileDevice& device, bool force) {
  const HeaderProbe probe = probe_header(device);
  check_not_reused(device, probe.header);
  if (force) return;
  check_not_a_leg(device, probe.header);
  if (probe.fault != nullptr || dd_is_label(&probe.header.super)) return;
  if (const std::string fault = owner_fault(device, probe.header.super); !fault.empty()) {
    throw Error(
        fmt::format("{}: {}. If it is not, or this is a copy, add --force", device.name(), fault));
  }
}

void check_all_ours(const Devices& devices, bool force) {
  check_ours(*devices.data, force);
  if (devices.metadata) check_ours(*devices.metadata, force);
}

void check_changeable(const Devices& devices, const dd_super& super, bool force) {
  check_all_ours(devices, force);
  if (!is_writable(super)) {
    throw Error(devices.data->name() +
                ": The volume has a feature that this version can only read: use a newer dm-dedup");
  }
  if ((__le64_to_cpu(super.incompat) & DD_INCOMPAT_REPAIRING) != 0) {
    throw Error(devices.data->name() + ": A repair was interrupted: run dedupctl repair first");
  }
}

// One copy at a time, so that the other is always sound. A label's sequence is the stamp of its
// age.
void rewrite(BlockDevice& device, dd_header& header) {
  dd_super& super = header.super;
  if (!dd_is_label(&super)) super.sequence = __cpu_to_le64(__le64_to_cpu(super.sequence) + 1);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(device, header, copy);
    device.flush();
  }
}

void store_name(BlockDevice& device, dd_header header, const std::string& name) {
  std::ranges::fill(header.super.name, 0);
  name.copy(header.super.name, sizeof(header.super.name) - 1);
  rewrite(device, header);
}

// A copy of a volume shares its original's entry, and must leave that alone.
std::optional<roster::Entry> own_entry(const Located& located, const dd_super& super) {
  auto entry = roster::find(uuid_text(super));
  const auto data = block_device_at(located.devices.data);
  if (!entry || !data || is_transient(*data) || device_origin(*data) != entry->data_origin)
    return std::nullopt;
  if (located.running == entry->name) return entry;
  const auto is_twin = [&](const Sighting& each) {
    return each.uuid() == entry->uuid && each.super().role != DD_ROLE_METADATA &&
           each.number != *data && device_origin(each.number) == entry->data_origin;
  };
  return std::ranges::any_of(sight_all(), is_twin) ? std::nullopt : entry;
}

void rename_running(const RunningVolume& volume, const std::string& name) {
  if (name != volume.name() && mapper::find(name)) {
    throw Error(name + ": A device of this name is already running: choose another name");
  }
  const bool is_pool = pool::is_pool(volume.statistics());
  if (is_pool && name != volume.name())
    pool::check_pool_rename(find_mapped_device(volume.name()), name);
  try {
    volume.send("rename " + name);
  } catch (const SystemError& error) {
    if (error.code() != EROFS) throw;
    throw Error(volume.name() + ": The volume cannot be written, so it cannot store a name");
  }
  if (name != volume.name()) mapper::rename(volume.name(), name);
  if (!is_pool) return;
  try {
    pool::Pool renamed(name, print_note);
    const pool::Pool::Lock held = renamed.lock();
    pool::rename_devices(renamed);
  } catch (const Error& error) {
    print_note(fmt::format("{}. Its disks get their new names at its next start", error.what()));
  }
}

void rename_stopped(const DevicePaths& paths, const std::string& name, bool force) {
  const Devices devices(paths, Access::kWrite);
  const Volume volume(devices);
  check_changeable(devices, volume.header().super, force);
  store_name(volume.metadata(), volume.header(), name);
  if (volume.is_split()) store_name(volume.data(), volume.data_header(), name);
}

// A CRC takes its next four bytes by exclusive or with its state, so they can undo any difference
// that the bytes before them made.
void draw_uuid_with_same_seed(uint8_t* uuid) {
  constexpr size_t kHead = DD_UUID_SIZE - sizeof(uint32_t);
  uuid_t drawn;
  uuid_generate_random(drawn);
  const uint32_t difference = dd_crc32c(~0U, uuid, kHead) ^ dd_crc32c(~0U, drawn, kHead);
  std::copy_n(drawn, kHead, uuid);
  for (size_t i = 0; i < sizeof(difference); ++i) uuid[kHead + i] ^= difference >> 8 * i & 0xff;
}

void check_leaves_no_cluster(const DevicePaths& paths, const dd_super& super) {
  FileDevice data(paths.data, Access::kPeek);
  if (!is_shared_device(data)) {
    throw Error(paths.data +
                ": This is a cluster's member, and its shared device is not here to say whether it "
                "has left: run dedupctl cluster leave first, or add --force");
  }
  for (const Slot& slot : Slots(data).read()) {
    const bool is_at_stake = super.role == DD_ROLE_SHARED || slot.uuid == to_uuid(super.uuid);
    if (!is_at_stake || !slot.is_taken_by(slot.uuid) || slot.state == DD_SLOT_LEFT) continue;
    throw Error(
        fmt::format("{}: The cluster still has the member '{}': run dedupctl cluster leave first, "
                    "or add --force",
                    devices_text(paths), slot.name));
  }
}

// Throws unless both devices hold parts of one volume. A damaged one proves nothing either way.
void check_one_volume(const DevicePaths& paths) {
  const Devices devices(paths, Access::kPeek);
  std::vector<HeaderProbe> probes;
  for (const FileDevice* device : {devices.data.get(), devices.metadata.get()}) {
    if (device == nullptr) continue;
    if (probes.emplace_back(probe_header(*device)).copies_with_magic == 0) {
      throw Error(device->name() + ": The device holds no volume");
    }
  }
  if (probes.size() == 1 || probes[0].fault != nullptr || probes[1].fault != nullptr) return;
  if (const char* fault = dd_pairing_fault(&probes[0].header.super, &probes[1].header.super)) {
    throw Error(fmt::format("{}: {}", devices_text(paths), fault));
  }
}

// Without the first two tables, nothing takes the device for a volume that awaits repair.
void erase_with_tables(BlockDevice& device) {
  erase_volume(device);
  if (!has_volume_tables(device)) return;
  for (const unsigned offset : {DD_TABLE_DIRECTORY, DD_TABLE_ROOT}) {
    device.write(PhysicalBlock(DD_HEAD_BLOCKS + offset), Block{});
  }
  device.flush();
}

void erase_devices(const Devices& devices) {
  // Without its map the volume is gone, whatever becomes of the label.
  if (devices.metadata) erase_with_tables(*devices.metadata);
  erase_with_tables(*devices.data);
}

}  // namespace

void rename_volume(const IdentityRequest& request, const std::string& name) {
  check_name(name);
  const Located located = locate_subject(request.subject);
  const dd_super super = read_super(located.devices);
  refuse_member(super, request.subject.data, "names");
  std::optional<roster::Entry> entry = own_entry(located, super);
  if (const auto rival = roster::find_name(name); entry && rival && rival->uuid != entry->uuid) {
    throw Error(fmt::format(
        "{0}: This host starts another volume under that name: choose another, or run dedupctl "
        "autostart --remove {0}",
        name));
  }
  // The record goes first: if it cannot be written, the next boot would bring the old name back.
  if (entry) {
    roster::put({entry->uuid, name, entry->host, entry->data_origin, entry->metadata_origin});
  }
  try {
    if (!located.running) return rename_stopped(located.devices, name, request.force);
    rename_running(RunningVolume::open(*located.running), name);
  } catch (const Error&) {
    if (entry) roster::put(*entry);
    throw;
  }
  // One that had no name was not on record.
  if (roster::find(uuid_text(super))) return;
  record_volume(located.devices, read_super(located.devices), name, Starter::kUser, request.note);
}

bool is_half_renewed(const dd_super& data, const dd_super& metadata) {
  return data.role == DD_ROLE_DATA && metadata.role == DD_ROLE_METADATA &&
         !is_in_cluster(metadata) && to_uuid(metadata.cluster) == to_uuid(data.uuid);
}

dd_super write_new_uuid(BlockDevice& data, BlockDevice* metadata) {
  BlockDevice& home = metadata != nullptr ? *metadata : data;
  dd_header label = probe_header(data).header;
  dd_header header = probe_header(home).header;
  dd_super& super = header.super;
  if (!is_half_renewed(label.super, super)) {
    header = Volume(data, metadata).header();
    // Until the label has followed, a field that only a member needs ties the two devices together.
    if (metadata != nullptr) std::ranges::copy(super.uuid, super.cluster);
    draw_uuid_with_same_seed(super.uuid);
    // The module draws another, so that the two volumes' fingerprints cannot be compared.
    std::ranges::fill(super.notes.secret, 0);
    rewrite(home, header);
  }
  if (metadata != nullptr) {
    std::ranges::copy(super.uuid, label.super.uuid);
    std::ranges::fill(label.super.notes.secret, 0);
    rewrite(data, label);
    std::ranges::fill(super.cluster, 0);
    rewrite(home, header);
  }
  write_owner(home, super, {});
  return super;
}

std::string renew_uuid(const IdentityRequest& request) {
  const DevicePaths paths = with_other_device(locate_stopped_volume(request.subject));
  const dd_super super = read_super(paths);
  refuse_member(super, request.subject.data, "UUIDs");
  const Devices devices(paths, Access::kWrite);
  check_changeable(devices, super, request.force);
  return uuid_text(write_new_uuid(*devices.data, devices.metadata.get()));
}

DevicePaths destroy_volume(const IdentityRequest& request) {
  const Located located = locate_subject(request.subject);
  DevicePaths paths = located.devices;
  check_one_volume(paths);
  const FileDevice home(paths.metadata.value_or(paths.data), Access::kPeek);
  const dd_super super = probe_header(home).header.super;
  if (is_in_cluster(super) && !request.force) check_leaves_no_cluster(paths, super);
  // The shared device is the other members' too.
  if (is_in_cluster(super) && paths.metadata) paths = {*paths.metadata, std::nullopt};
  check_all_ours(Devices(paths, Access::kPeek), request.force || located.running);
  // A refusal comes before the question, and the claim lasts while the user thinks.
  auto devices = located.running ? nullptr : std::make_unique<Devices>(paths, Access::kWrite);

  confirm(fmt::format("{}: This destroys {} and all its data", devices_text(paths),
                      describe_volume_on(home)),
          request.yes);
  if (located.running) {
    stop_volume(*located.running);
    devices = std::make_unique<Devices>(paths, Access::kWrite);
  }
  erase_devices(*devices);
  unrecord_erased(home, super, request.note);
  if (!paths.metadata && !is_in_cluster(super) && super.metadata_blocks != 0) {
    request.note(fmt::format("{}: The volume's {} device was not named, and is as it was",
                             paths.data, super.role == DD_ROLE_DATA ? "metadata" : "data"));
  }
  return paths;
}

}  // namespace dedup
