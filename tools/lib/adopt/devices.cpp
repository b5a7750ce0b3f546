// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/devices.hpp"

#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <cstring>
#include <filesystem>
#include <thread>

#include "admin/locate.hpp"
#include "admin/setup.hpp"
#include "admin/sightings.hpp"
#include "base/text.hpp"
#include "offline/files.hpp"
#include "offline/rivals.hpp"
#include "sys/block_stack.hpp"
#include "sys/confirm.hpp"
#include "sys/interruption.hpp"
#include "sys/sysfs.hpp"

namespace dedup::adopt {
namespace {

class CountedDevice final : public BlockDevice {
 public:
  // `device` may be null.
  CountedDevice(FileDevice* device, uint64_t& written) : device_(device), written_(written) {}

  BlockDevice* get() { return device_ != nullptr ? this : nullptr; }
  std::string name() const override { return device_->name(); }
  uint64_t blocks() const override { return device_->blocks(); }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    device_->read(first, buffer);
  }
  void write(PhysicalBlock first, std::span<const std::byte> buffer) override {
    device_->write(first, buffer);
    written_ += buffer.size() / kBlockSize;
  }
  void flush() override { device_->flush(); }

 private:
  FileDevice* device_;
  uint64_t& written_;
};

std::string unclaimed_user(dev_t device) {
  std::vector<Window> parts = partitions_of(device);
  parts.push_back({device, {}});
  for (const Window& part : parts) {
    const std::vector<Window> loops = loops_over(part.device);
    if (!loops.empty()) return fmt::format(" (attached to {})", device_path(loops.front().device));
    if (std::string opener = describe_opener(part.device); !opener.empty()) return opener;
  }
  return {};
}

// A virtual machine or a loop device has a disk open without claiming it. So does udev, briefly.
void refuse_open_device(const std::string& path) {
  std::error_code ignored;
  const auto number = block_device_at(path);
  if (!number || !std::filesystem::is_block_file(path, ignored)) return;
  for (int attempts = 20;; --attempts) {
    const std::string user = unclaimed_user(*number);
    if (user.empty()) return;
    if (attempts == 0)
      throw Error(fmt::format("{}: The device is in use{}: end that first", path, user));
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
}

Devices open_alone(const DevicePaths& paths, Manner manner) {
  refuse_open_device(paths.data);
  if (paths.metadata) refuse_open_device(*paths.metadata);
  Devices devices(paths, manner.dry_run ? Access::kRead : Access::kWrite);
  for (const FileDevice* device : {devices.data.get(), devices.metadata.get()}) {
    if (device != nullptr && device->is_write_protected())
      throw Error(device->name() + ": The device is read-only: see blockdev --setrw");
  }
  return devices;
}

// It fails on a device that cannot have partitions.
void reread_partitions(const FileDevice& device) {
  if (!device.is_image()) ioctl(device.fd(), BLKRRPART);
}

void run_to_the_end(const char* command, const std::function<void()>& work) {
  const Interruptible interruptible;
  try {
    work();
  } catch (const Error& error) {
    throw Error(fmt::format("{}. The {} is unfinished: run it again", error.what(), command));
  }
}

// The first MiB does not show those of an array at the device's end, or a backup GPT.
void refuse_distant_signatures(const FileDevice& device, uint64_t content_blocks) {
  for (const Signature& signature : scan_signatures(device).found) {
    if (signature.offset < DD_HEAD_BLOCKS * kBlockSize) continue;
    if (signature.is_layer) {
      throw Error(fmt::format("{}: The device ends with {}: adopt the array above it instead",
                              device.name(), signature.description));
    }
    if (signature.offset / kBlockSize < content_blocks) continue;
    throw Error(
        fmt::format("{0}: The room after the data holds {1}. If that is left over, erase it with "
                    "wipefs --force --offset {2} {0}",
                    device.name(), signature.description, signature.offset));
  }
}

// The content may rely on its device's sectors, so the volume must offer the same.
unsigned sector_size_for(const Devices& devices) {
  const unsigned size = devices.data->sector_size();
  if (!devices.metadata || devices.metadata->sector_size() <= size) return size;
  throw Error(fmt::format("{}: The device has larger sectors than {}, which a volume cannot have",
                          devices.metadata->name(), devices.data->name()));
}

// Whether only the start is missing.
bool take_finished(const Devices& devices, const AdoptRequest& request, Outcome& outcome) {
  const HeaderProbe probe = probe_header(*devices.data);
  if (probe.fault != nullptr || (probe.copies_with_magic & 1) == 0) return false;
  const dd_super& super = probe.header.super;
  if (!is_newly_adopted(super) || !matches(request, super, __le64_to_cpu(super.logical_mapped)))
    return false;
  outcome.super = Volume(devices).header().super;
  outcome.content_blocks = __le64_to_cpu(outcome.super.logical_mapped);
  outcome.is_resumed = true;
  return is_newly_adopted(outcome.super);
}

void adopt_opened(const Devices& devices, const AdoptRequest& request, Manner manner,
                  Outcome& outcome) {
  CountedDevice data(devices.data.get(), outcome.written_blocks);
  CountedDevice metadata(devices.metadata.get(), outcome.written_blocks);
  // Such a device could never be adopted, so this comes before any advice on room.
  if (!read_mark(data)) refuse_distant_signatures(*devices.data, data.blocks() + 1);
  Adoption adoption(data, metadata.get(), request);
  const Mark& mark = adoption.mark();
  outcome.super = mark.super;
  outcome.content_type = adoption.content().type;
  outcome.content_blocks = mark.content_blocks;
  outcome.moved_blocks = adoption.moved_blocks();
  outcome.is_resumed = adoption.is_resumed();
  if (!adoption.is_resumed()) refuse_distant_signatures(*devices.data, mark.content_blocks);
  const bool takes_metadata = devices.metadata && !mark.has_metadata_on(metadata);
  if (takes_metadata && !request.force) prepare_device(*devices.metadata, false);
  if (adoption.content().type == "crypto_LUKS") {
    print_note(data.name() +
               ": Encrypted data has no duplicates: consider adopting the opened device");
  }
  if (manner.dry_run) return;

  if (!adoption.is_resumed()) {
    confirm(
        fmt::format("{}: This keeps the first {} as the volume {}, and overwrites the other {}{}",
                    data.name(), size_argument(mark.content_blocks * kBlockSize), request.name,
                    blocks_text(data.blocks() - mark.content_blocks),
                    devices.metadata ? " and " + metadata.name() : ""),
        manner.yes, Unattended::kProceed);
  }
  if (takes_metadata && request.force) prepare_device(*devices.metadata, true);
  run_to_the_end("adopt", [&] {
    outcome.super = adoption.run([&] { reread_partitions(*devices.data); }).super;
  });
}

// An unfinished reversal hides the volume from all that looks for sound ones.
DevicePaths locate_for_reversal(const DevicePaths& given) {
  DevicePaths paths = locate_stopped_volume(given);
  const bool is_name = !std::filesystem::exists(paths.data);
  std::optional<Mark> mark;
  if (!is_name) {
    mark = read_mark(FileDevice(paths.data, Access::kPeek));
    if (!mark) return with_other_device(paths);
    if (!mark->is_split() || paths.metadata || !block_device_at(paths.data)) return paths;
  }
  const std::vector<Sighting> all = sight_all();
  const auto only = [&](const auto& wanted) -> const Sighting* {
    return std::ranges::count_if(all, wanted) == 1 ? &*std::ranges::find_if(all, wanted) : nullptr;
  };
  const Sighting* data = only([&](const Sighting& each) {
    return is_being_adopted(each.super()) && each.super().role != DD_ROLE_METADATA &&
           (is_name ? paths.data == std::string_view(each.super().name,
                                                     strnlen(each.super().name, DD_NAME_SIZE))
                    : is_same_file(each.path, paths.data));
  });
  if (data == nullptr) return paths;
  const Sighting* metadata = only([&](const Sighting& each) {
    return each.super().role == DD_ROLE_METADATA && each.uuid() == data->uuid();
  });
  if (!paths.metadata && metadata != nullptr) paths.metadata = metadata->path;
  return {data->path, paths.metadata};
}

void require_ours(const Devices& devices) {
  for (const FileDevice* device : {devices.data.get(), devices.metadata.get()}) {
    if (device == nullptr) continue;
    const HeaderProbe probe = probe_header(*device);
    if (probe.fault != nullptr || is_in_cluster(probe.header.super)) return;
    check_not_reused(*device, probe.header);
    check_not_a_leg(*device, probe.header);
    if (dd_is_label(&probe.header.super)) continue;
    if (const std::string rival = rival_fault(*device, probe.header.super); !rival.empty()) {
      throw Error(device->name() + ": " + rival);
    }
  }
}

}  // namespace

Outcome adopt_device(const DevicePaths& paths, AdoptRequest request, Manner manner) {
  check_name(request.name);
  refuse_volume_name(paths);
  Outcome outcome{paths};
  const StartRequest start{request.name};
  {
    const Devices devices = open_alone(paths, manner);
    request.sector_size = sector_size_for(devices);
    outcome.device_blocks = devices.data->blocks();
    request.tail_bytes = devices.data->bytes() % kBlockSize;
    if (request.start && devices.data->is_image()) {
      throw Error(paths.data + ": A volume runs only on a block device: add --no-start");
    }
    if (request.start) check_startable(devices, start);
    if (!take_finished(devices, request, outcome)) {
      adopt_opened(devices, request, manner, outcome);
    } else if (!manner.dry_run) {
      devices.data->flush();
    }
  }
  if (manner.dry_run) return outcome;
  if (!request.start) {
    record_volume(paths, outcome.super, request.name, Starter::kScan, print_note);
    return outcome;
  }
  try {
    if (const auto warning = start_volume(paths, start)) throw Error(*warning);
  } catch (const Error& error) {
    throw Error(fmt::format("{}. The device is adopted: go on with dedupctl start", error.what()));
  }
  return outcome;
}

Outcome unadopt_device(const DevicePaths& given, ReversalOptions options, Manner manner) {
  Outcome outcome{locate_for_reversal(given)};
  const Devices devices = open_alone(outcome.devices, manner);
  CountedDevice data(devices.data.get(), outcome.written_blocks);
  CountedDevice metadata(devices.metadata.get(), outcome.written_blocks);
  options.zeroer = [&](PhysicalBlock first, uint64_t length) {
    zero_blocks(*devices.data, first, length);
    outcome.zeroed_blocks += length;
  };
  require_ours(devices);
  Reversal reversal(data, metadata.get(), options);
  outcome.super = reversal.mark().super;
  outcome.content_type = reversal.content().type;
  outcome.content_blocks = reversal.mark().content_blocks;
  outcome.device_blocks = data.blocks();
  outcome.dropped_blocks = reversal.dropped_blocks();
  outcome.is_resumed = reversal.is_resumed();
  if (const unsigned size = __le16_to_cpu(outcome.super.sector_size);
      !reversal.is_resumed() && !devices.data->is_image() && size != devices.data->sector_size()) {
    print_note(
        fmt::format("{0}: The device has {1}-byte sectors, and the volume {2}-byte ones. A "
                    "partition table in it "
                    "will need losetup --partscan --sector-size {2}",
                    data.name(), devices.data->sector_size(), size));
  }
  if (manner.dry_run) return outcome;

  if (!reversal.is_resumed()) {
    const bool drops = outcome.dropped_blocks != 0;
    confirm(
        fmt::format("{}: This replaces {} with its first {}{}", devices_text(outcome.devices),
                    describe_volume_on(data), size_argument(outcome.content_blocks * kBlockSize),
                    drops ? fmt::format(", and destroys the {} of data beyond",
                                        blocks_text(outcome.dropped_blocks))
                          : ""),
        manner.yes, drops ? Unattended::kRefuse : Unattended::kProceed);
    // Verifying may have taken hours, in which another host may have started the volume.
    require_ours(devices);
    if (__le64_to_cpu(Volume(devices).header().super.sequence) != reversal.mark().cursor) {
      throw Error(data.name() + ": The volume has been used meanwhile: see that it is stopped");
    }
  }
  run_to_the_end("unadopt", [&] {
    reversal.run([&] { unrecord_erased(*devices.data, outcome.super, print_note); });
  });
  if (reversal.has_lost_first_sector()) {
    print_note(data.name() +
               ": The content was used before this had finished, which overwrote the copy of its "
               "first 512 bytes. Those are now zeros, so install any boot loader there again");
  }
  reread_partitions(*devices.data);
  return outcome;
}

}  // namespace dedup::adopt
