// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/scan_devices.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sys/file.h>

#include <algorithm>
#include <filesystem>
#include <functional>
#include <map>
#include <set>

#include "admin/roster.hpp"
#include "admin/setup.hpp"
#include "admin/sightings.hpp"
#include "base/error.hpp"
#include "sys/mapper.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

using ScanState = ScanResult::State;

// The udev rule links each device of a volume into a folder here, named by its family.
constexpr std::string_view kMemberLinks = "/dev/dm-dedup/";
constexpr const char* kScanLocks = "/run/dm-dedup";

struct Scan {
  Starter starter = Starter::kScan;
  std::optional<dev_t> given{};  // the device that it is about
};

// One volume, on its way through a scan.
struct Candidate {
  ScanResult result;
  std::optional<roster::Entry> entry{};
  std::optional<DevicePaths> paths{};  // as long as it is to be started

  void leave(ScanState state, const std::string& detail) {
    result.state = state;
    result.detail = detail;
    paths.reset();
  }
};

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

// Keeps the devices that this host used, without their snapshots and backing disks. A scan by hand
// may take those others instead, but never one of each kind.
void drop_lookalikes(std::vector<Sighting>& devices, const roster::Entry& entry, const Scan& scan) {
  const auto is_original = [&](const Sighting& each) {
    return entry.has(each.super().role, device_origin(each.number));
  };
  const auto asks_for_originals = [&](const Sighting& each) {
    return is_original(each) && each.number == scan.given.value_or(each.number);
  };
  const bool originals =
      scan.starter == Starter::kUdev || std::ranges::any_of(devices, asks_for_originals);
  std::erase_if(devices, [&](const Sighting& each) { return is_original(each) != originals; });
}

void pair_devices(Candidate& candidate, const std::vector<Sighting>& devices) {
  std::vector<std::string> data;
  std::vector<std::string> metadata;
  for (const Sighting& each : devices) {
    (each.super().role == DD_ROLE_METADATA ? metadata : data).push_back(each.path);
  }
  if (data.size() > 1 || metadata.size() > 1) {
    throw Error(fmt::format(
        "{} are copies of one another: choose with dedupctl start, or give the copy a UUID of its "
        "own with dedupctl new-uuid",
        fmt::join(data.size() > 1 ? data : metadata, " and ")));
  }
  if (devices.front().super().role == DD_ROLE_BOTH && metadata.empty()) {
    candidate.paths = {data.front(), std::nullopt};
  } else if (!data.empty() && !metadata.empty()) {
    candidate.paths = {data.front(), metadata.front()};
  } else if (devices.front().is_shared()) {
    candidate.leave(ScanState::kIncomplete,
                    "It is a cluster's shared device, and no member's metadata device is here");
  } else {
    candidate.leave(ScanState::kIncomplete,
                    fmt::format("Its {} device is missing", data.empty() ? "data" : "metadata"));
  }
}

// Why the volume is not this host's to start, or else empty.
std::string foreign_fault(const DevicePaths& paths, const Sighting& home, Starter starter) {
  if (home.has_shared_data()) return reason_to_skip(paths.data, home.super());
  const std::string fault =
      foreign_start_fault(FileDevice(home.path, Access::kPeek), home.super(), starter);
  return fault.empty() ? "" : fault + ": see dedupctl start --force";
}

std::optional<std::string> running_name(const std::string& path) {
  const auto number = block_device_at(path);
  const auto names = number ? volumes_running_on(*number) : std::vector<std::string>();
  return names.empty() ? std::nullopt : std::optional(names.front());
}

void judge(Candidate& candidate, std::vector<Sighting> devices, const Scan& scan) {
  std::string& name = candidate.result.name;
  for (const Sighting& each : devices) {
    if (each.is_shared()) continue;
    if (each.has_map() || name.empty()) name = each.super().name;
    if (const auto running = running_name(each.path)) {
      name = *running;
      return candidate.leave(ScanState::kRunning, "");
    }
  }
  const auto is_given = [&](const Sighting& each) { return each.number == scan.given; };
  candidate.entry = roster::find(candidate.result.uuid);
  if (candidate.entry) {
    name = candidate.entry->name;
    drop_lookalikes(devices, *candidate.entry, scan);
    if (scan.given && std::ranges::none_of(devices, is_given)) {
      return candidate.leave(ScanState::kSkipped,
                             "This is a snapshot, a copy or a backing disk of the device that this "
                             "host used. If the volume has moved here, use dedupctl start once");
    }
    candidate.result.devices.clear();
    for (const Sighting& each : devices) candidate.result.devices.push_back(each.path);
  } else if (scan.starter == Starter::kUdev && !is_in_cluster(devices.front().super())) {
    return candidate.leave(ScanState::kSkipped,
                           "It was not created or started on this host: see dedupctl start");
  }
  pair_devices(candidate, devices);
  if (!candidate.paths) return;
  const Sighting& home = *std::ranges::find_if(devices, &Sighting::has_map);
  if (const auto fault = foreign_fault(*candidate.paths, home, scan.starter); !fault.empty()) {
    return candidate.leave(ScanState::kSkipped, fault);
  }
  if (name.empty())
    candidate.leave(ScanState::kUnnamed, "It has no stored name: use dedupctl start");
}

// Which one came first would decide whose data is mounted.
void settle_names(std::vector<Candidate>& candidates) {
  const std::vector<Candidate> all = candidates;
  for (Candidate& candidate : candidates) {
    for (const Candidate& rival : all) {
      if (!candidate.paths || rival.result.name != candidate.result.name ||
          rival.result.uuid == candidate.result.uuid) {
        continue;
      }
      const auto entry = roster::find_name(rival.result.name);
      if (entry && entry->uuid == candidate.result.uuid) continue;
      const bool rival_has_it = entry && entry->uuid == rival.result.uuid;
      if (!rival_has_it && !rival.paths) continue;
      candidate.leave(
          rival_has_it ? ScanState::kSkipped : ScanState::kFailed,
          fmt::format("The volume on {} has this name too{}: see dedupctl rename and start",
                      fmt::join(rival.result.devices, " and "),
                      rival_has_it ? ", and is this host's" : ""));
    }
  }
}

void start(Candidate& candidate, const Scan& scan) {
  if (!candidate.paths) return;
  const DevicePaths paths = *candidate.paths;
  ScanResult& result = candidate.result;
  const FileDescriptor lock = lock_out_other_scans(result.uuid);
  if (const auto running = running_name(paths.metadata.value_or(paths.data))) {
    result.name = *running;
    return candidate.leave(ScanState::kRunning, "");
  }
  const auto note = [&](const std::string& text) {
    result.detail += (result.detail.empty() ? "" : ". ") + text;
  };
  const auto warning =
      start_volume(paths, {.name = result.name, .starter = scan.starter, .note = note});
  if (warning) note(*warning);
  result.state = ScanState::kStarted;
}

// A shared device is the data device of each of its members, and stands alone only without any.
void hand_out_shared_devices(std::map<std::string, std::vector<Sighting>>& volumes) {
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

ScanResult unusable(const Sighting& device) {
  if (!device.tenancy.successor) return {.devices = {device.path}, .detail = device.probe.fault};
  return {.state = ScanState::kSkipped,
          .devices = {device.path},
          .detail = taken_over_text(*device.tenancy.successor)};
}

// One that fails does not stop the others.
void attempt(Candidate& candidate, const std::function<void()>& step) {
  try {
    step();
  } catch (const Error& error) {
    candidate.leave(ScanState::kFailed, error.what());
  }
}

std::vector<ScanResult> start_each_volume(const std::vector<Sighting>& sightings,
                                          const Scan& scan) {
  std::vector<ScanResult> results;
  std::map<std::string, std::vector<Sighting>> volumes;
  for (const Sighting& each : sightings) {
    if (each.is_usable()) {
      volumes[each.uuid()].push_back(each);
    } else {
      results.push_back(unusable(each));
    }
  }
  hand_out_shared_devices(volumes);
  std::vector<Candidate> candidates;
  for (const auto& volume : volumes) {
    Candidate candidate{{.uuid = volume.first}};
    for (const Sighting& each : volume.second) candidate.result.devices.push_back(each.path);
    attempt(candidate, [&] { judge(candidate, volume.second, scan); });
    candidates.push_back(candidate);
  }
  settle_names(candidates);
  for (Candidate& candidate : candidates) {
    attempt(candidate, [&] { start(candidate, scan); });
    results.push_back(candidate.result);
  }
  return results;
}

std::vector<std::string> linked_by_udev(const std::string& family) {
  std::error_code absent;
  std::vector<std::string> links;
  for (const auto& link :
       std::filesystem::directory_iterator(std::string(kMemberLinks) + family, absent)) {
    links.push_back(link.path());
  }
  std::ranges::sort(links);
  return links;
}

}  // namespace

const char* state_name(ScanResult::State state) {
  constexpr std::array kNames{"started", "running", "incomplete", "unnamed", "skipped", "failed"};
  return kNames.at(static_cast<size_t>(state));
}

std::vector<ScanResult> start_all_volumes() {
  // Fails without the rights that reading the devices needs, where a scan would just find nothing.
  mapper::names();
  return start_each_volume(sight_all(), {});
}

std::vector<ScanResult> start_volume_of(const std::string& path, bool trust_udev) {
  std::optional<Sighting> given;
  try {
    given = sight(path);
  } catch (const Error&) {
    // A short-lived snapshot may be gone before its turn comes, which must not fail the unit.
    if (!trust_udev || !path.starts_with("/dev/block/") || block_device_at(path)) throw;
    return {{.state = ScanState::kSkipped, .devices = {path}, .detail = "The device is gone"}};
  }
  if (!given) throw Error(path + ": The device does not begin with a volume: see dedupctl info");
  if (given->is_below_another_layer()) {
    throw Error(
        fmt::format("{}: The device is part of {}{}: scan that instead", path,
                    given->tenancy.layer ? "a RAID array or a DRBD device" : "another device",
                    describe_users(given->number)));
  }
  if (!given->is_usable()) return {unusable(*given)};
  std::vector<std::string> candidates;
  if (trust_udev) {
    candidates = linked_by_udev(given->family());
  } else if (given->super().role != DD_ROLE_BOTH) {
    candidates = readable_block_devices();
  }
  std::vector<Sighting> members{*given};
  for (const Sighting& other : sight_among(candidates)) {
    // Naming a device chooses it over its copies; that one appeared first does not.
    const bool is_copy = other.super().role == given->super().role;
    if (other.number == given->number || (is_copy && !trust_udev)) continue;
    const bool is_fellow =
        given->has_shared_data() && other.has_shared_data() && other.uuid() != given->uuid();
    if (other.family() == given->family() && !is_fellow) members.push_back(other);
  }
  return start_each_volume(members, {trust_udev ? Starter::kUdev : Starter::kScan, given->number});
}

std::vector<std::string> find_shared_devices() {
  std::vector<std::string> paths;
  for (const Sighting& member : sight_all()) {
    if (member.is_shared() && !member.tenancy.successor) paths.push_back(member.path);
  }
  return paths;
}

std::vector<std::string> find_metadata_devices(const Uuid& cluster) {
  std::vector<std::string> paths;
  for (const Sighting& member : sight_all()) {
    if (member.has_shared_data() && member.family() == uuid_text(cluster))
      paths.push_back(member.path);
  }
  return paths;
}

std::string udev_properties(const std::string& path) {
  const std::optional<Sighting> device = sight(path);
  std::string properties = "DEDUP_SEEN=1\n";
  if (!device || device->tenancy.successor || device->tenancy.layer) return properties;
  properties +=
      fmt::format("DEDUP_UUID={}\nID_FS_TYPE=dm_dedup\nID_FS_USAGE=other\n", device->family());
  if (device->probe.fault != nullptr) return properties;
  properties += fmt::format("ID_FS_VERSION={1}\nID_FS_UUID={0}\nID_FS_UUID_ENC={0}\n",
                            device->uuid(), __le32_to_cpu(device->super().version));
  const std::string name = device->super().name;
  if (is_valid_name(name))
    properties += fmt::format("ID_FS_LABEL={0}\nID_FS_LABEL_ENC={0}\n", name);
  return properties;
}

}  // namespace dedup
