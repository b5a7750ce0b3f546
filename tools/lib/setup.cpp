// SPDX-License-Identifier: GPL-2.0-or-later
#include "setup.hpp"

#include <dm-dedup/protocol.h>
#include <fmt/format.h>
#include <linux/dm-ioctl.h>

#include <algorithm>

#include "error.hpp"
#include "formatter.hpp"
#include "kernel_log.hpp"
#include "running.hpp"
#include "signatures.hpp"
#include "slots.hpp"
#include "sysfs.hpp"
#include "volume.hpp"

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

dd_header format_opened(const Devices& devices, const FormatRequest& request) {
  const dd_header header = plan_volume(*devices.data, devices.metadata.get(),
                                       {request.name, request.logical_blocks, request.hash,
                                        choose_sector_size(devices, request.sector_size)});
  if (request.force) {
    // What looks like a signature may be an old volume's data, so that volume must end first.
    for (FileDevice* device : each_of(devices)) erase_volume(*device);
    for (FileDevice* device : each_of(devices)) wipe_signatures(*device);
  } else {
    for (const FileDevice* device : each_of(devices)) check_blank(*device);
  }
  write_volume(*devices.data, devices.metadata.get(), header);
  return header;
}

struct StartPlan {
  std::string uuid;
  mapper::Target target;
};

// Closes the devices again, since the module must have them to itself.
StartPlan plan_start(const DevicePaths& paths, const StartRequest& request) {
  const Devices devices = open_volume_devices(paths, Access::kRead);
  check_startable(devices, request);
  const Volume volume(devices);
  const dd_super& super = volume.header().super;
  if (is_in_cluster(super)) check_membership(*devices.data, *devices.metadata, super);
  check_not_reused(*devices.data, volume.data_header());
  if (devices.metadata) check_not_reused(*devices.metadata, volume.header());
  check_sector_size(devices, __le16_to_cpu(super.sector_size));
  if (!request.read_only && !is_writable(super)) {
    throw Error(paths.data +
                ": The volume has a feature that this version can only read: add "
                "--read-only, or use a newer dm-dedup");
  }

  // With the name in it, a volume and a snapshot of its devices can run side by side.
  const std::string uuid =
      fmt::format("{}{}-{}", kMapperUuidPrefix, uuid_text(super), request.name);
  const auto metadata = devices.metadata ? std::optional(devices.metadata->number()) : std::nullopt;
  return {uuid.substr(0, DM_UUID_LEN - 1),
          {volume.geometry().logical_blocks * DD_BLOCK_SECTORS, DD_TARGET_NAME,
           table_parameters(devices.data->number(), metadata, request.settings)}};
}

}  // namespace

void check_name(const std::string& name) {
  // The device mapper's tools would write any other character as \xNN.
  constexpr std::string_view kPunctuation = "#+-.:=@_";
  const auto is_allowed = [&](unsigned char c) {
    return (c < 0x80 && isalnum(c) != 0) ||
           kPunctuation.find(static_cast<char>(c)) != std::string_view::npos;
  };
  if (name.empty() || name.size() >= DD_NAME_SIZE) {
    throw UsageError(fmt::format("A name has 1 to {} characters", DD_NAME_SIZE - 1));
  }
  if (!std::ranges::all_of(name, is_allowed) || name.front() == '-' || name.front() == '.') {
    throw UsageError(
        fmt::format("'{}' cannot be a name: use ASCII letters, digits and {}, and "
                    "start with neither - nor .",
                    name, kPunctuation));
  }
  if (name == DM_CONTROL_NODE)
    throw UsageError("The name 'control' is the device mapper's own: choose another");
}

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
  return format_opened(Devices(paths, Access::kWrite), request);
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
  const std::string mode = RunningVolume::open(request.name).status().mode;
  if (mode == dd_mode_names[DD_MODE_FAIL]) {
    stop_volume(request.name);
    throw Error(paths.data + ": The volume cannot be used" + log.explanation());
  }
  if (mode != dd_mode_names[DD_MODE_RO] || request.read_only) return std::nullopt;
  return request.name + ": Started, but it cannot be written" + log.explanation();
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
  const bool first_is_sound = (header.bad_copies & 1) == 0;
  for (const Signature& signature : scan_signatures(device).found) {
    // Beside a sound superblock, only the rest of the first MiB is sure not to be the volume's own.
    const bool in_head =
        signature.offset >= 2 * DD_SECTOR_SIZE && signature.offset < DD_HEAD_BLOCKS * kBlockSize;
    if (first_is_sound && !in_head) continue;
    throw Error(
        fmt::format("{0}: The device was a dedup volume's, but now holds {1}, which "
                    "starting would destroy. If that is the mistake, run wipefs --offset "
                    "{2} {0} and then dedupctl check",
                    device.name(), signature.description, signature.offset));
  }
}

}  // namespace dedup
