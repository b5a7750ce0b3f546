// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/stopping.hpp"

#include <fmt/format.h>

#include <thread>

#include "base/error.hpp"
#include "disk/owner.hpp"
#include "disk/volume.hpp"
#include "live/running.hpp"
#include "pool/devices.hpp"
#include "sys/kernel_log.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

// The kernel's removal cannot fail for the target's sake, and leaves nothing to ask afterwards.
// So this commits while the volume can still give a cause, and then looks at what the removal left.
class LastCommit {
 public:
  explicit LastCommit(const RunningVolume& volume)
      : name_(volume.name()), number_(volume.number()), devices_(volume.devices()) {
    try {
      if (!volume.is_suspended()) volume.send("commit");
    } catch (const Error&) {
      // The mode tells whether this matters.
    }
    const RunningVolume now = RunningVolume::open(volume.name());
    recounting_ = now.status().recounting;
    if (now.has_stopped_writing()) {
      fault_ = "an error had ended its writing" + now.explain_mode(log_);
      return;
    }
    try {
      metadata_.emplace(devices_.metadata.value_or(devices_.data), Access::kPeek);
      super_ = probe_header(*metadata_).header.super;
      // A suspension has written all there is to write.
      if (volume.is_suspended()) super_.sequence = 0;
    } catch (const Error&) {
      metadata_.reset();  // as in a container with no node for the device
    }
  }

  // After the removal.
  std::optional<std::string> finish() {
    if (fault_.empty()) fault_ = removal_fault();
    if (!fault_.empty()) {
      return fmt::format(
          "{}: Stopped, but {}. What was not flushed may be lost: run dedupctl check {}{}", name_,
          fault_, devices_.data, devices_.metadata ? " --metadata " + *devices_.metadata : "");
    }
    try {
      if (metadata_) write_owner(devices_, super_, {});
    } catch (const Error&) {
      return std::nullopt;  // the mark does not count beside a clean superblock
    }
    return std::nullopt;
  }

 private:
  std::string removal_fault() {
    // An upgrade stops the volumes of the old module, which logs them by number.
    for (const std::string& subject : {name_, device_number_text(number_)}) {
      if (const auto cause = log_.complaint_after(subject + ": read-only until restarted: "))
        return "its last commit failed: " + *cause;
    }
    if (!metadata_) return {};
    const HeaderProbe after = probe_header(*metadata_);
    // A recount that is cut short leaves the volume unclean, with nothing lost.
    const bool is_written = is_clean(after.header.super) ||
                            (recounting_ && after.header.super.sequence != super_.sequence);
    if (after.fault != nullptr || after.header.old_copies != 0 || !is_written) {
      return "its last commit did not reach " + metadata_->name();
    }
    super_ = after.header.super;
    return {};
  }

  std::string name_;
  dev_t number_;
  DevicePaths devices_;
  KernelLog log_;
  std::string fault_;
  bool recounting_ = false;
  std::optional<FileDevice> metadata_;
  dd_super super_{};
};

// Returns false if the device is open.
bool try_to_remove(const std::string& name) {
  try {
    mapper::remove(name);
    return true;
  } catch (const SystemError& error) {
    if (error.code() != EBUSY) throw;
    return false;
  }
}

}  // namespace

std::optional<std::string> stop_volume(const std::string& name) {
  pool::stop_disks(find_mapped_device(name), true);
  // udev opens a device for a moment whenever a writer has closed it.
  constexpr int kAttempts = 20;
  for (int attempt = 1;; ++attempt) {
    const mapper::Device device = find_mapped_device(name);
    // A start that was killed leaves a device with no table.
    const bool is_remnant = device.targets.empty() && device.uuid.starts_with(kMapperUuidPrefix);
    const auto volume = is_remnant ? std::nullopt : std::optional(RunningVolume::open(device.name));
    if (device.open_count == 0) {
      std::optional<LastCommit> commit;
      if (volume && !volume->is_read_only()) commit.emplace(*volume);
      if (try_to_remove(device.name)) return commit ? commit->finish() : std::nullopt;
    }
    if (attempt == kAttempts || !describe_users(device.number).empty()) {
      throw Error(fmt::format("{}: The volume is in use{}: unmount or close it first", device.name,
                              describe_users_and_openers(device.number)));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
}

std::vector<std::string> stop_all_volumes() {
  std::vector<std::string> complaints;
  while (true) {
    std::vector<std::string> refusals;
    const std::vector<RunningVolume> volumes = RunningVolume::all();
    for (const RunningVolume& volume : volumes) {
      try {
        if (const auto loss = stop_volume(volume.name())) complaints.push_back(*loss);
      } catch (const Error& error) {
        refusals.emplace_back(error.what());
      }
    }
    if (refusals.empty() || refusals.size() == volumes.size()) {
      complaints.insert(complaints.end(), refusals.begin(), refusals.end());
      return complaints;
    }
  }
}

}  // namespace dedup
