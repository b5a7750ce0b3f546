// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/device_faults.hpp"

#include <dm-dedup/validate.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <optional>
#include <set>
#include <sstream>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/slots.hpp"
#include "sys/device.hpp"
#include "sys/mapper.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

namespace fs = std::filesystem;

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::find(words, word) != words.end();
}

uint64_t bytes_of(const fs::path& folder) { return first_number(folder / "size") * DD_SECTOR_SIZE; }

// What a layer passes on to those below it.
struct Reliance {
  bool writes = false;
  bool is_redundant = false;  // a layer above can do without it
};

// Follows sysfs and the device mapper's tables down from one device, with no I/O.
class StackWalk {
 public:
  StackWalk(std::vector<DeviceFault>& faults, bool writes) : faults_(faults), writes_(writes) {}

  // `name` is for a device that is no longer there.
  void visit(const fs::path& link, const std::string& name, Reliance reliance) {
    std::error_code error;
    const fs::path folder = fs::canonical(link, error);
    if (error) return add(reliance, Fault::kGone, name + " is gone");
    if (!seen_.insert(folder).second) return;

    const std::string mapped = first_line(folder / "dm/name");
    const Layer layer{
        folder, mapped.empty() ? "/dev/" + folder.filename().string() : "/dev/mapper/" + mapped,
        reliance};
    check_state(layer);
    Reliance below = reliance;
    // One read-only layer says it all.
    below.writes = reliance.writes && first_number(folder / "ro") == 0;
    if (!mapped.empty()) check_table(layer, mapped, below);
    if (!first_line(folder / "md/degraded").empty()) below.is_redundant = true;
    if (!first_line(folder / "partition").empty()) visit(folder.parent_path(), layer.path, below);
    check_loop(layer, below);
    for (fs::directory_iterator at(folder / "slaves", error), end; !error && at != end;
         at.increment(error)) {
      visit(at->path(), "/dev/" + at->path().filename().string(), below);
    }
  }

 private:
  struct Layer {
    fs::path folder;
    std::string path;
    Reliance reliance;
  };

  void add(Reliance reliance, Fault fault, const std::string& text) {
    faults_.push_back({reliance.is_redundant && is_grave(fault) ? Fault::kDegraded : fault, text});
  }

  void add(const Layer& layer, Fault fault, const std::string& predicate) {
    add(layer.reliance, fault, layer.path + " " + predicate);
  }

  void check_state(const Layer& layer) {
    // SCSI's and NVMe's words.
    const std::string state = first_line(layer.folder / "device/state");
    if (is_one_of(state, {"offline", "transport-offline", "dead"})) {
      add(layer, Fault::kOffline, "is offline");
    } else if (is_one_of(state, {"blocked", "connecting"})) {
      add(layer, Fault::kSuspended, "has lost its connection, and holds back I/O");
    }
    if (first_number(layer.folder / "dm/suspended") != 0) {
      add(layer, Fault::kSuspended, "is suspended (see dmsetup resume)");
    }
    if (const uint64_t missing = first_number(layer.folder / "md/degraded")) {
      add(layer, Fault::kDegraded, fmt::format("lacks {} of its disks", missing));
    }
    if (layer.reliance.writes && first_number(layer.folder / "ro") != 0) {
      add(layer, Fault::kReadOnly, "has turned read-only");
    }
  }

  void check_table(const Layer& layer, const std::string& name, Reliance& below) {
    const std::vector<mapper::Target> targets = mapper::table(name);
    const auto has = [&](std::initializer_list<std::string_view> types) {
      return std::ranges::any_of(targets,
                                 [&](const auto& each) { return is_one_of(each.type, types); });
    };
    if (has({"error"})) add(layer, Fault::kFailing, "has a part that fails all I/O");
    if (has({"raid", "mirror", "multipath"})) below.is_redundant = true;
    // These may have an origin that they only read.
    if (has({"snapshot", "thin", "clone"})) below.writes = false;
    if (has({"thin-pool"})) below.writes = writes_;
    for (const mapper::Target& target : targets) {
      if (target.type == "linear") check_segment(layer, target);
    }
    if (has({"thin-pool", "dedup"})) check_pool(layer, name);
  }

  void check_segment(const Layer& layer, const mapper::Target& target) {
    std::string number;
    uint64_t offset = 0;
    std::istringstream(target.parameters) >> number >> offset;
    const fs::path folder = sysfs_folder(number);
    if (!first_line(folder / "size").empty() &&
        bytes_of(folder) < (offset + target.sectors) * DD_SECTOR_SIZE) {
      add(layer, Fault::kShrunk, "goes beyond the end of a device that has shrunk");
    }
  }

  void check_pool(const Layer& layer, const std::string& name) {
    const std::optional<mapper::Device> pool = mapper::find(name);
    if (!pool || pool->targets.empty()) return;
    std::istringstream words(pool->targets.front().parameters);
    for (std::string word; words >> word;) {
      if (is_one_of(word, {"Fail", "Error", "fail"})) add(layer, Fault::kFailing, "has failed");
      if (!writes_ || !is_one_of(word, {"ro", "out_of_data_space", "out_of_space"})) continue;
      add(layer, Fault::kReadOnly, word == "ro" ? "has turned read-only" : "is out of space");
    }
  }

  void check_loop(const Layer& layer, Reliance below) {
    const std::string file = first_line(layer.folder / "loop/backing_file");
    struct stat status {};
    if (stat(file.c_str(), &status) != 0) {
      if (file.ends_with(" (deleted)"))
        add(layer, Fault::kGone, "is on a file that is gone: " + file);
      return;
    }
    if (S_ISREG(status.st_mode) &&
        static_cast<uint64_t>(status.st_size) <
            first_number(layer.folder / "loop/offset") + bytes_of(layer.folder)) {
      add(layer, Fault::kShrunk, "is on a file that has shrunk: " + file);
    }
    // Not every filesystem has a device.
    const fs::path folder = sysfs_folder(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev);
    if (!first_line(folder / "dev").empty()) visit(folder, file, below);
  }

  std::vector<DeviceFault>& faults_;
  bool writes_;  // whether the volume does
  std::set<fs::path> seen_;
};

// Without udev, or in a container, a device may have only one of its names.
std::string node_of(dev_t device) {
  std::ifstream properties(sysfs_folder(device) / "uevent");
  constexpr std::string_view kKey = "DEVNAME=";
  for (std::string line; std::getline(properties, line);) {
    if (!line.starts_with(kKey)) continue;
    std::string node = "/dev/" + line.substr(kKey.size());
    if (block_device_at(node) == device) return node;
  }
  return device_path(device);
}

// All zeros unless this copy is sound.
dd_super read_super(const FileDevice& device, unsigned copy) {
  dd_header header{};
  // The module may be writing it just now.
  for (int attempt = 0; attempt < 3 && header.super.magic[0] == 0; ++attempt) {
    Block block;
    device.read(PhysicalBlock(dd_super_block(copy)), block);
    std::array<const void*, DD_SUPER_COPIES> copies{};
    copies.at(copy) = block.data();
    dd_header_read(copies.data(), &header);
  }
  return header.super;
}

void check_content(const FileDevice& device, const DeviceNeeds& needs, DeviceFindings& findings) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    const dd_super super = read_super(device, copy);
    const bool is_shared = super.role == DD_ROLE_SHARED;
    const std::string uuid = uuid_text(to_uuid(super.uuid));
    if (super.magic[0] == 0 || (needs.uuid.empty() ? !is_shared : uuid != needs.uuid)) {
      findings.faults.push_back(
          {Fault::kOverwritten,
           fmt::format("{} has had its {} superblock overwritten (copy the data off, then stop the "
                       "volume and run dedupctl check)",
                       device_path(needs.device), copy == 0 ? "first" : "second")});
      return;
    }
    if (is_shared) findings.cluster = uuid;
    if (dd_geometry_of(&super).member != 0 && !is_shared)
      findings.cluster = uuid_text(to_uuid(super.cluster));
  }
  // The kernel may not have heard yet that a disk has shrunk.
  try {
    Block block;
    device.read(PhysicalBlock(needs.blocks - 1), block);
  } catch (const SystemError& error) {
    // dm-integrity says this of a block that was never written.
    if (error.code() != EILSEQ) throw;
  }
}

void check_reads(const DeviceNeeds& needs, DeviceFindings& findings) {
  const std::string path = device_path(needs.device);
  std::optional<FileDevice> device;
  try {
    check_content(device.emplace(node_of(needs.device), Access::kPeek), needs, findings);
  } catch (const SystemError& error) {
    const std::string cause = std::generic_category().message(error.code());
    if (device) {
      findings.faults.push_back({Fault::kFailing, fmt::format("{} fails reads ({})", path, cause)});
    } else if (error.code() == ENXIO || error.code() == ENODEV || error.code() == ENOMEDIUM) {
      findings.faults.push_back({Fault::kOffline, fmt::format("{} is offline ({})", path, cause)});
    } else {
      throw;
    }
  }
}

}  // namespace

DeviceFindings examine_device(const DeviceNeeds& needs) {
  DeviceFindings findings;
  const std::string number = device_number_text(needs.device);
  const fs::path folder = sysfs_folder(number);
  StackWalk(findings.faults, needs.writes).visit(folder, number, {.writes = needs.writes});
  if (!first_line(folder / "size").empty() && bytes_of(folder) < needs.blocks * kBlockSize) {
    findings.faults.push_back(
        {Fault::kShrunk,
         fmt::format("{} has shrunk to {} bytes (grow it back to {})", device_path(needs.device),
                     bytes_of(folder), needs.blocks * kBlockSize)});
  }
  // A read would only hang, or fail for a reason that is known already.
  const auto forbids_reads = [](const DeviceFault& each) {
    return each.fault != Fault::kReadOnly && each.fault != Fault::kDegraded;
  };
  if (std::ranges::none_of(findings.faults, forbids_reads)) check_reads(needs, findings);
  return findings;
}

}  // namespace dedup
