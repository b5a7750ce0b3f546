// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/setup.hpp"

#include <dm-dedup/protocol.h>
#include <fmt/format.h>
#include <linux/dm-ioctl.h>

#include <algorithm>

#include "admin/identity.hpp"
#include "admin/roster.hpp"
#include "admin/stopping.hpp"
#include "base/error.hpp"
#include "disk/formatter.hpp"
#include "disk/owner.hpp"
#include "disk/slots.hpp"
#include "disk/tenancy.hpp"
#include "disk/volume.hpp"
#include "live/running.hpp"
#include "pool/devices.hpp"
#include "sys/kernel_log.hpp"
#include "sys/signatures.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

std::vector<FileDevice*> each_of(const Devices& devices) {
  if (!devices.metadata) return {devices.data.get()};
  return {devices.data.get(), devices.metadata.get()};
}

void check_sector_size(const Devices& devices, unsigned sector_size) {
  for (const FileDevice* device : each_of(devices)) {
    if (device->sector_size() <= sector_size) continue;
    throw Error(
        fmt::format("{}: The device has {}-byte sectors, so it cannot hold a volume with "
                    "{}-byte ones: see dedupctl format --sector-size",
                    device->name(), device->sector_size(), sector_size));
  }
}

void check_blank(const FileDevice& device) {
  const SignatureScan scan = scan_signatures(device);
  std::string contents = describe_volume_on(device);
  if (!scan.found.empty()) {
    contents = scan.found.front().description + (contents.empty() ? "" : " and " + contents);
  }
  if (!contents.empty()) {
    throw Error(fmt::format("{}: The device holds {}: add --force to destroy that", device.name(),
                            contents));
  }
  if (!scan.complete) {
    throw Error(device.name() +
                ": Cannot read the device to see what it holds: add --force to format it anyway");
  }
}

void store_settings(dd_header& header, const std::vector<Assignment>& settings) {
  for (const Assignment& each : settings) {
    header.settings.present |= __cpu_to_le64(1ULL << each.setting);
    header.settings.values[each.setting] = __cpu_to_le64(each.value);
  }
}

dd_header format_opened(const Devices& devices, const FormatRequest& request) {
  dd_header header = plan_volume(*devices.data, devices.metadata.get(),
                                 {request.name, request.logical_blocks, request.hash,
                                  choose_sector_size(devices, request.sector_size), request.pool});
  store_settings(header, request.stored);
  std::vector<std::pair<const FileDevice*, HeaderProbe>> before;
  for (const FileDevice* device : each_of(devices))
    before.emplace_back(device, probe_header(*device));
  if (request.force) {
    // What looks like a signature may be an old volume's data, so that volume must end first.
    for (FileDevice* device : each_of(devices)) erase_volume(*device);
    for (FileDevice* device : each_of(devices)) wipe_signatures(*device);
  } else {
    for (const FileDevice* device : each_of(devices)) check_blank(*device);
  }
  write_volume(*devices.data, devices.metadata.get(), header);
  for (const auto& [device, old] : before) {
    if (old.fault == nullptr) unrecord_erased(*device, old.header.super, print_note);
  }
  return header;
}

struct StartPlan {
  dd_super super;
  std::string uuid;
  mapper::Target target;
};

// Before the devices are paired, whose faults would be beside the point.
void check_own_devices(const Devices& devices, const StartRequest& request) {
  std::vector<dd_super> supers;
  for (const FileDevice* device : each_of(devices)) {
    const HeaderProbe probe = probe_header(*device);
    supers.push_back(probe.header.super);
    if (probe.copies_with_magic == 0) continue;
    check_not_reused(*device, probe.header);
    if (!request.force && !request.read_only) check_not_a_leg(*device, probe.header);
  }
  if (is_half_renewed(supers.front(), supers.back())) {
    throw Error(fmt::format(
        "{0}: A change of UUID was interrupted: run dedupctl new-uuid {0} --metadata {1}",
        devices.data->name(), devices.metadata->name()));
  }
}

void check_serves_sectors(const FileDevice& data, const dd_super& super) {
  if (data.sector_size() <= __le16_to_cpu(super.sector_size)) return;
  throw Error(fmt::format(
      "{0}: The device has {1}-byte sectors, and the volume on it {2}-byte ones: copy it to a "
      "device with {2}-byte sectors, save it with dedupctl export, or convert it with dedupctl "
      "repair {0} --sector-size {1} if what it holds can work with such sectors",
      data.name(), data.sector_size(), __le16_to_cpu(super.sector_size)));
}

std::string mapper_uuid_start(const dd_super& super) {
  return fmt::format("{}{}-", kMapperUuidPrefix, uuid_text(super));
}

// The module refuses this too, but can say neither which volume it is nor what to do.
void check_no_other_writer(const std::string& path, const dd_super& super,
                           const std::vector<mapper::Device>& mapped) {
  for (const mapper::Device& other : mapped) {
    if (other.read_only || other.targets.empty() || is_in_cluster(super) ||
        !other.uuid.starts_with(mapper_uuid_start(super))) {
      continue;
    }
    throw Error(fmt::format(
        "{}: A volume with this UUID is already running as {}. If this is another path to the same "
        "disk, use multipath. If it is a copy, add --read-only, or run dedupctl new-uuid on it",
        path, other.name));
  }
}

std::vector<mapper::Device> mapped_volumes() {
  std::vector<mapper::Device> devices;
  for (const dev_t number : running_volume_numbers()) {
    const std::string name = mapper_name(number);
    if (auto device = name.empty() ? std::nullopt : mapper::find(name)) devices.push_back(*device);
  }
  return devices;
}

// With the name in it, a volume and a snapshot of its devices can run side by side. One that has
// been renamed keeps the UUID with its old name.
std::string choose_mapper_uuid(const dd_super& super, const std::string& name,
                               const std::vector<mapper::Device>& mapped) {
  for (unsigned attempt = 0;; ++attempt) {
    std::string uuid =
        mapper_uuid_start(super) + (attempt == 0 ? "" : fmt::format("{}-", attempt)) + name;
    uuid.resize(std::min<size_t>(uuid.size(), DM_UUID_LEN - 1));
    if (std::ranges::find(mapped, uuid, &mapper::Device::uuid) == mapped.end()) return uuid;
  }
}

void check_owner(const Volume& volume, const StartRequest& request) {
  const std::string fault =
      foreign_start_fault(volume.metadata(), volume.header().super, request.starter);
  if (fault.empty() || request.force) return;
  const std::string message = volume.data().name() + ": " + fault;
  if (request.read_only) return request.note(message + ". If it is, reads here may be wrong");
  throw Error(message +
              ", and two writers would destroy it. Stop it there, or add --force if you are sure "
              "that it is not running");
}

// Closes the devices again, since the module must have them to itself.
StartPlan plan_start(const DevicePaths& paths, const StartRequest& request) {
  const Devices devices = open_volume_devices(paths, Access::kRead);
  check_startable(devices, request);
  check_own_devices(devices, request);
  const Volume volume(devices);
  const dd_super& super = volume.header().super;
  if (is_in_cluster(super)) check_membership(*devices.data, *devices.metadata, super);
  if (is_in_cluster(super)) check_fit_for_member(request.name, request.settings);
  check_serves_sectors(*devices.data, super);
  if (!request.read_only && !is_writable(super)) {
    throw Error(paths.data +
                ": The volume has a feature that this version can only read: add "
                "--read-only, or use a newer dm-dedup");
  }
  const std::vector<mapper::Device> mapped = mapped_volumes();
  if (!request.read_only) check_no_other_writer(paths.data, super, mapped);
  check_owner(volume, request);

  const auto metadata = devices.metadata ? std::optional(devices.metadata->number()) : std::nullopt;
  return {super,
          choose_mapper_uuid(super, request.name, mapped),
          {volume.geometry().logical_blocks * DD_BLOCK_SECTORS, DD_TARGET_NAME,
           table_parameters(devices.data->number(), metadata, request.settings)}};
}

// Only after the start: one that is refused must leave a running volume's mark as it is.
void claim_started(const DevicePaths& paths, const dd_super& super, const StartRequest& request) {
  try {
    write_owner(paths, super, Host::current());
  } catch (const Error& error) {
    request.note(std::string(error.what()) + ". So other hosts cannot see that it runs here");
  }
  record_volume(paths, super, request.name, request.starter, request.note);
}

// Returns false if there was any trouble, which has then been noted.
bool start_pool_disks(const StartRequest& request) {
  try {
    pool::Pool started(request.name, request.note);
    return pool::start_disks(started);
  } catch (const Error& error) {
    request.note(error.what());
    return false;
  }
}

std::optional<std::string> name_fault(const std::string& name) {
  // The device mapper's tools would write any other character as \xNN.
  constexpr std::string_view kPunctuation = "#+-.:=@_";
  const auto is_allowed = [&](unsigned char c) {
    return (c < 0x80 && isalnum(c) != 0) ||
           kPunctuation.find(static_cast<char>(c)) != std::string_view::npos;
  };
  if (name.empty() || name.size() >= DD_NAME_SIZE) {
    return fmt::format("A name has 1 to {} characters", DD_NAME_SIZE - 1);
  }
  if (!std::ranges::all_of(name, is_allowed) || name.front() == '-' || name.front() == '.') {
    return fmt::format(
        "'{}' cannot be a name: use ASCII letters, digits and {}, and start with neither - nor .",
        name, kPunctuation);
  }
  if (name == DM_CONTROL_NODE)
    return "The name 'control' is the device mapper's own: choose another";
  return std::nullopt;
}

}  // namespace

void check_name(const std::string& name) {
  if (const auto fault = name_fault(name)) throw UsageError(*fault);
}

bool is_valid_name(const std::string& name) { return !name_fault(name); }

unsigned choose_sector_size(const Devices& devices, std::optional<unsigned> wanted) {
  const bool needs_large = std::ranges::any_of(each_of(devices), [](const FileDevice* device) {
    return device->sector_size() > DD_SECTOR_SIZE;
  });
  const unsigned sector_size = wanted.value_or(needs_large ? DD_BLOCK_SIZE : DD_SECTOR_SIZE);
  check_sector_size(devices, sector_size);
  return sector_size;
}

void check_startable(const Devices& devices, const StartRequest& request) {
  for (const FileDevice* device : each_of(devices)) {
    if (device->is_image()) {
      throw Error(
          fmt::format("{0}: A volume runs only on a block device: attach the file with "
                      "losetup --find --show {0}",
                      device->name()));
    }
    if (device->is_write_protected() && !request.read_only) {
      throw Error(device->name() + ": The device is read-only: add --read-only");
    }
  }
  if (mapper::find(request.name)) {
    throw Error(request.name + ": A device of this name is already running: choose another name");
  }
  if (!mapper::has_target(DD_TARGET_NAME)) {
    throw Error(
        "Cannot load the module dm-dedup: install it for the running kernel with make "
        "install, or run modprobe dm-dedup to see why");
  }
}

void prepare_device(FileDevice& device, bool force) {
  if (!force) return check_blank(device);
  erase_volume(device);
  wipe_signatures(device);
}

void check_membership(BlockDevice& shared, const BlockDevice& metadata, const dd_super& member) {
  const std::string fault = membership_fault(Slots(shared), member, Host::current());
  if (!fault.empty()) throw Error(metadata.name() + ": " + fault);
}

dd_header format_devices(const DevicePaths& paths, const FormatRequest& request) {
  if (!request.name.empty()) check_name(request.name);
  const dd_header header = format_opened(Devices(paths, Access::kWrite), request);
  // A disk that is made ready beside a volume in service must not take its name.
  record_volume(paths, header.super, request.name, Starter::kScan, print_note);
  return header;
}

std::optional<std::string> start_volume(const DevicePaths& paths, const StartRequest& request) {
  check_name(request.name);
  const StartPlan plan = plan_start(paths, request);
  KernelLog log;
  try {
    mapper::create(request.name, plan.uuid, plan.target, request.read_only);
  } catch (const SystemError& error) {
    throw Error(error.what() + log.explanation());
  }

  // The module reads its metadata at the resume, and reports trouble there by its mode.
  const RunningVolume volume = RunningVolume::open(request.name);
  if (volume.status().mode == dd_mode_names[DD_MODE_FAIL]) {
    const std::string cause = volume.explain_mode(log);
    stop_volume(request.name);
    throw Error(paths.data + ": The volume cannot be used" + cause);
  }
  std::optional<std::string> warning;
  if (!request.read_only && volume.has_stopped_writing()) {
    warning = request.name + ": Started, but it cannot be written" + volume.explain_mode(log);
  } else if (!request.read_only) {
    claim_started(paths, plan.super, request);
  }
  if (pool::is_pool(plan.super) && !start_pool_disks(request) && !warning) {
    warning = fmt::format(
        "{0}: Started, but perhaps without some disks: see dedupctl disk list {0}", request.name);
  }
  return warning;
}

dd_header create_volume(const DevicePaths& paths, const FormatRequest& format,
                        const StartRequest& start) {
  check_name(start.name);
  dd_header header{};
  {
    const Devices devices(paths, Access::kWrite);
    check_startable(devices, start);
    header = format_opened(devices, format);
  }
  std::optional<std::string> warning;
  try {
    warning = start_volume(paths, start);
  } catch (const Error& error) {
    throw Error(
        fmt::format("{}. The volume is formatted: go on with dedupctl start", error.what()));
  }
  if (warning) {
    stop_volume(start.name);
    throw Error(*warning + ". It has been stopped again");
  }
  return header;
}

std::string table_parameters(dev_t data, std::optional<dev_t> metadata,
                             const std::vector<Assignment>& settings) {
  std::string line =
      device_number_text(data) + " " + (metadata ? device_number_text(*metadata) : "-");
  if (!settings.empty()) line += fmt::format(" {}", 2 * settings.size());
  for (const Assignment& setting : settings) line += " " + setting.words();
  return line;
}

void check_not_reused(const FileDevice& device, const dd_header& header) {
  if (const auto successor = judge_tenancy(device, header).successor) {
    throw Error(device.name() + ": " + taken_over_text(*successor));
  }
}

void check_not_a_leg(const FileDevice& device, const dd_header& header) {
  if (const auto layer = judge_tenancy(device, header).layer) {
    throw Error(fmt::format(
        "{}: The device ends with {}, so the volume is on the device above it: use that one, or "
        "add --force if it is gone for good",
        device.name(), layer->description));
  }
}

std::string foreign_start_fault(const BlockDevice& metadata, const dd_super& super,
                                Starter starter) {
  const Host host = Host::current();
  std::string fault = owner_fault(metadata, super, host);
  if (fault.empty() || starter != Starter::kUdev) return fault;
  // Early in the boot, a host that is named by DHCP does not have its name yet.
  const auto entry = roster::find(uuid_text(super));
  return entry && read_owner(metadata, super) == Host{entry->host, host.machine} ? "" : fault;
}

}  // namespace dedup
