// SPDX-License-Identifier: GPL-2.0-or-later
#include "scan_devices.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sys/file.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <map>
#include <set>

#include "error.hpp"
#include "running.hpp"
#include "setup.hpp"
#include "signatures.hpp"
#include "sysfs.hpp"
#include "volume.hpp"

namespace dedup {
namespace {

using ScanState = ScanResult::State;

// The udev rule links each device of a volume into a folder here, named by its family.
constexpr std::string_view kMemberLinks = "/dev/dm-dedup/";
constexpr const char* kScanLocks = "/run/dm-dedup";

// A device that begins with a superblock.
struct Member {
  std::string path;
  dev_t number;
  HeaderProbe probe;
  bool is_raid_leg;

  std::string uuid() const { return uuid_text(probe.header.super); }
  bool is_shared() const { return probe.header.super.role == DD_ROLE_SHARED; }
  bool has_shared_data() const { return is_in_cluster(probe.header.super) && !is_shared(); }
  // The UUID of the data device, which the members of a cluster have in common.
  std::string family() const {
    return has_shared_data() ? uuid_text(to_uuid(probe.header.super.cluster)) : uuid();
  }
  std::string sysfs() const { return "/sys/dev/block/" + device_number_text(number); }
};

std::string attribute_at(const std::filesystem::path& file) {
  std::string line;
  std::getline(std::ifstream(file), line);
  return line;
}

std::vector<std::filesystem::path> sorted_entries(const std::string& folder) {
  std::error_code absent;
  std::vector<std::filesystem::path> found(std::filesystem::directory_iterator(folder, absent), {});
  std::ranges::sort(found);
  return found;
}

// A backup superblock alone does not count: it outlives a wipe, and most other tools' formats.
std::optional<Member> read_member(const std::string& path) {
  const FileDevice device(path, Access::kPeek);
  if (device.is_image()) throw Error(path + ": This is not a block device: see losetup");
  const HeaderProbe probe = probe_header(device);
  if ((probe.copies_with_magic & 1) == 0) return std::nullopt;
  const bool is_raid_leg =
      std::ranges::any_of(scan_signatures(device).found, [](const Signature& signature) {
        return signature.description.find("_raid_member") != std::string::npos;
      });
  return Member{device_path(device.number()), device.number(), probe, is_raid_leg};
}

std::optional<std::string> volume_running_on(const Member& member) {
  for (const auto& holder : sorted_entries(member.sysfs() + "/holders")) {
    if (std::filesystem::exists(holder / "dedup")) return attribute_at(holder / "dm/name");
  }
  return std::nullopt;
}

// A mirror's leg, a path of a multipath disk or a cache's origin shows the superblock too.
// Starting from there would go behind the back of the layer above.
bool is_below_another_layer(const Member& member) {
  if (volume_running_on(member)) return false;
  if (member.is_raid_leg) return true;
  return std::ranges::any_of(sorted_entries(member.sysfs() + "/holders"), [](const auto& holder) {
    // Another scan may be starting it at this moment.
    return !attribute_at(holder / "dm/uuid").starts_with(kMapperUuidPrefix);
  });
}

std::vector<std::string> readable_block_devices() {
  std::vector<std::string> paths;
  for (const auto& entry : sorted_entries("/sys/class/block")) {
    // A read of a suspended device would wait for its resume.
    if (attribute_at(entry / "size") == "0" || attribute_at(entry / "dm/suspended") == "1")
      continue;
    std::string node = entry.filename();
    std::ranges::replace(node, '!', '/');
    paths.push_back("/dev/" + node);
  }
  return paths;
}

std::vector<Member> members_among(const std::vector<std::string>& paths) {
  std::vector<Member> members;
  for (const std::string& path : paths) {
    try {
      const auto member = read_member(path);
      if (member && !is_below_another_layer(*member)) members.push_back(*member);
    } catch (const Error&) {
      continue;  // such as a drive with no medium
    }
  }
  return members;
}

// A volume's two devices may appear at once, and each starts a scan.
FileDescriptor lock_out_other_scans(const std::string& uuid) {
  mkdir(kScanLocks, 0700);
  const std::string path = fmt::format("{}/{}.lock", kScanLocks, uuid);
  FileDescriptor lock(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!lock || flock(lock.get(), LOCK_EX) != 0) {
    const int code = errno;
    throw SystemError(code, path + ": Cannot lock it");
  }
  return lock;
}

// Why a cluster's member is not this host's to start, or else empty. A damaged slot is a failure.
std::string reason_to_skip(const std::string& shared, const dd_super& member) {
  FileDevice device(shared, Access::kPeek);
  const Slots slots(device);
  if (slots.read().at(__le64_to_cpu(member.slot)).damaged) return {};
  return membership_fault(slots, member, Host::current());
}

ScanState start_members(const std::vector<Member>& members, ScanResult& result) {
  const FileDescriptor lock = lock_out_other_scans(result.uuid);
  std::vector<std::string> data;
  std::vector<std::string> metadata;
  bool is_split = false;
  const Member* in_cluster = nullptr;
  for (const Member& member : members) {
    if (member.is_shared()) {
      data.push_back(member.path);
      continue;
    }
    if (member.has_shared_data()) in_cluster = &member;
    if (const auto name = volume_running_on(member)) {
      result.name = *name;
      return ScanState::kRunning;
    }
    const unsigned role = member.probe.header.super.role;
    (role == DD_ROLE_METADATA ? metadata : data).push_back(member.path);
    is_split |= role != DD_ROLE_BOTH;
    if (role != DD_ROLE_DATA || result.name.empty()) result.name = member.probe.header.super.name;
  }
  if (data.size() > 1 || metadata.size() > 1) {
    throw Error(fmt::format("{} are copies of one another: choose with dedupctl start",
                            fmt::join(data.size() > 1 ? data : metadata, " and ")));
  }
  if (!is_split && members.front().is_shared()) {
    result.detail = "It is a cluster's shared device, and no member's metadata device is here";
    return ScanState::kIncomplete;
  }
  if (is_split && (data.empty() || metadata.empty())) {
    result.detail = fmt::format("Its {} device is missing", data.empty() ? "data" : "metadata");
    return ScanState::kIncomplete;
  }
  if (in_cluster != nullptr) {
    result.detail = reason_to_skip(data.front(), in_cluster->probe.header.super);
    if (!result.detail.empty()) return ScanState::kSkipped;
  }
  if (result.name.empty()) {
    result.detail = "It has no stored name: use dedupctl start";
    return ScanState::kUnnamed;
  }
  const DevicePaths paths{data.front(), is_split ? std::optional(metadata.front()) : std::nullopt};
  result.detail = start_volume(paths, {.name = result.name}).value_or("");
  return ScanState::kStarted;
}

// A shared device is the data device of each of its members, and stands alone only without any.
void hand_out_shared_devices(std::map<std::string, std::vector<Member>>& volumes) {
  std::set<std::string> handed_out;
  for (auto& [uuid, devices] : volumes) {
    const auto shared = volumes.find(devices.front().family());
    if (shared == volumes.end() || shared->first == uuid || !shared->second.front().is_shared())
      continue;
    devices.insert(devices.begin(), shared->second.begin(), shared->second.end());
    handed_out.insert(shared->first);
  }
  for (const std::string& uuid : handed_out) volumes.erase(uuid);
}

std::vector<ScanResult> start_each_volume(const std::vector<Member>& members) {
  std::vector<ScanResult> results;
  std::map<std::string, std::vector<Member>> volumes;
  for (const Member& member : members) {
    if (member.probe.fault == nullptr) {
      volumes[member.uuid()].push_back(member);
    } else {
      results.push_back({.devices = {member.path}, .detail = member.probe.fault});
    }
  }
  hand_out_shared_devices(volumes);
  for (const auto& [uuid, its_members] : volumes) {
    ScanResult result{.uuid = uuid};
    for (const Member& member : its_members) result.devices.push_back(member.path);
    try {
      result.state = start_members(its_members, result);
    } catch (const Error& error) {
      result.detail = error.what();
    }
    results.push_back(result);
  }
  return results;
}

}  // namespace

const char* state_name(ScanResult::State state) {
  constexpr std::array kNames{"started", "running", "incomplete", "unnamed", "skipped", "failed"};
  return kNames.at(static_cast<size_t>(state));
}

std::vector<ScanResult> start_all_volumes() {
  // Fails without the rights that reading the devices needs, where a scan would just find nothing.
  mapper::names();
  return start_each_volume(members_among(readable_block_devices()));
}

std::vector<ScanResult> start_volume_of(const std::string& path, bool trust_udev) {
  const std::optional<Member> given = read_member(path);
  if (!given) throw Error(path + ": The device does not begin with a volume: see dedupctl info");
  if (is_below_another_layer(*given)) {
    throw Error(fmt::format("{}: The device is part of {}{}: scan that instead", path,
                            given->is_raid_leg ? "a RAID array" : "another device",
                            describe_users(given->number)));
  }
  std::vector<std::string> candidates;
  if (trust_udev) {
    const auto links = sorted_entries(std::string(kMemberLinks) + given->family());
    candidates.assign(links.begin(), links.end());
  } else if (given->probe.header.super.role != DD_ROLE_BOTH) {
    candidates = readable_block_devices();
  }
  std::vector<Member> members{*given};
  for (const Member& other : members_among(candidates)) {
    // Naming a device chooses it over its copies; that one appeared first does not.
    const bool is_copy = other.probe.header.super.role == given->probe.header.super.role;
    if (other.number == given->number || (is_copy && !trust_udev)) continue;
    const bool is_fellow =
        given->has_shared_data() && other.has_shared_data() && other.uuid() != given->uuid();
    if (other.family() == given->family() && !is_fellow) members.push_back(other);
  }
  return start_each_volume(members);
}

std::vector<std::string> find_shared_devices() {
  std::vector<std::string> paths;
  for (const Member& member : members_among(readable_block_devices())) {
    if (member.is_shared()) paths.push_back(member.path);
  }
  return paths;
}

std::vector<std::string> find_metadata_devices(const Uuid& cluster) {
  std::vector<std::string> paths;
  for (const Member& member : members_among(readable_block_devices())) {
    if (member.has_shared_data() && member.family() == uuid_text(cluster))
      paths.push_back(member.path);
  }
  return paths;
}

std::string udev_properties(const std::string& path) {
  const std::optional<Member> member = read_member(path);
  if (!member || member->is_raid_leg) return {};
  return fmt::format("DEDUP_UUID={}\n", member->family());
}

std::vector<std::string> stop_all_volumes() {
  while (true) {
    std::vector<std::string> refusals;
    const std::vector<RunningVolume> volumes = RunningVolume::all();
    for (const RunningVolume& volume : volumes) {
      try {
        stop_volume(volume.name());
      } catch (const Error& error) {
        refusals.emplace_back(error.what());
      }
    }
    if (refusals.empty() || refusals.size() == volumes.size()) return refusals;
  }
}

}  // namespace dedup
