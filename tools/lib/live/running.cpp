// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/running.hpp"

#include <dm-dedup/protocol.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <sstream>
#include <thread>

#include "base/error.hpp"
#include "base/text.hpp"
#include "live/module.hpp"
#include "sys/kernel_log.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

bool is_dedup(const mapper::Device& device) {
  return device.targets.size() == 1 && device.targets.front().type == DD_TARGET_NAME;
}

bool could_be_name(const std::string& text) {
  return !text.empty() && text.size() < DD_NAME_SIZE && text.find('/') == std::string::npos;
}

// The volume that is meant, or failing that any other device of the mapper's that is. It reads
// from no device, so it cannot hang on one.
std::optional<mapper::Device> look_up(const std::string& argument) {
  const std::string name = without_mapper_folder(argument);
  std::optional<mapper::Device> named = could_be_name(name) ? mapper::find(name) : std::nullopt;
  if (named && (is_dedup(*named) || name == argument)) return named;
  const std::optional<dev_t> number = named ? named->number : block_device_at(argument);
  if (!number) return std::nullopt;
  if (const std::string own = mapper_name(*number); !named && !own.empty()) {
    named = mapper::find(own);
    if (named && is_dedup(*named)) return named;
  }
  const std::vector<std::string> above = volumes_running_on(*number);
  if (above.size() > 1) {
    throw Error(fmt::format("{}: Several volumes run on this device ({}): name one", argument,
                            fmt::join(above, ", ")));
  }
  return above.empty() ? named : mapper::find(above.front());
}

[[noreturn]] void refuse_foreign(const mapper::Device& device) {
  throw Error(fmt::format(
      "{}: This is not a dedup volume ({}): see dmsetup", device.name,
      device.targets.empty() ? "it has no table" : "its target is " + device.targets.front().type));
}

[[noreturn]] void refuse_suspended(const std::string& name) {
  throw Error(fmt::format("{0}: The volume is suspended: run dmsetup resume {0}", name));
}

// From "major:minor".
std::string path_of(const std::string& number) {
  const std::optional<dev_t> device = parse_device_number(number);
  return device ? device_path(*device) : number;
}

}  // namespace

RunningVolume RunningVolume::open(const std::string& name) {
  mapper::Device device = find_mapped_device(name);
  if (!is_dedup(device)) refuse_foreign(device);
  return RunningVolume(std::move(device));
}

std::optional<RunningVolume> RunningVolume::find(const std::string& name) {
  std::optional<mapper::Device> device = look_up(name);
  if (!device || !is_dedup(*device)) return std::nullopt;
  return RunningVolume(std::move(*device));
}

std::vector<RunningVolume> RunningVolume::all() {
  std::vector<std::string> names = mapper::names();
  std::ranges::sort(names);
  std::vector<RunningVolume> volumes;
  for (const std::string& name : names) {
    auto device = mapper::find(name);
    if (device && is_dedup(*device)) volumes.push_back(RunningVolume(std::move(*device)));
  }
  return volumes;
}

mapper::Target RunningVolume::table() const {
  const std::vector<mapper::Target> targets = mapper::table(name());
  if (targets.empty()) throw Error(name() + ": The volume has just been stopped");
  return targets.front();
}

DevicePaths RunningVolume::devices() const {
  std::string data;
  std::string metadata;
  std::istringstream(table().parameters) >> data >> metadata;
  return {path_of(data), metadata != "-" ? std::optional(path_of(metadata)) : std::nullopt};
}

std::string RunningVolume::send(const std::string& message) const {
  KernelLog log;
  try {
    return send_to_module(name(), message);
  } catch (const SystemError& error) {
    if (error.code() == EROFS || error.code() == ENOSPC) throw;
    if (error.code() != EAGAIN) throw Error(error.what() + log.explanation());
    refuse_suspended(name());
  }
}

bool RunningVolume::store(const Assignment& assignment) const {
  try {
    send("store " + assignment.words());
    return true;
  } catch (const SystemError& error) {
    if (error.code() != EROFS) throw;
  }
  send("set " + assignment.words());
  return false;
}

Status RunningVolume::require_changeable() const {
  const RunningVolume now = open(name());
  if (now.is_suspended()) refuse_suspended(name());
  Status state = now.status();
  if (now.has_stopped_writing()) {
    throw Error(fmt::format("{0}: The volume cannot be written: see dedupctl stats {0}", name()));
  }
  return state;
}

void RunningVolume::await_changeable() const {
  ProgressBar bar("Awaiting the recount", 100);
  while (require_changeable().recounting) {
    bar.set(statistics().number(DD_STAT_RECOUNT_PERCENT));
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
  }
}

void RunningVolume::check_within(LogicalBlock first, uint64_t count, std::string_view what) const {
  if (first.value() <= blocks() && count <= blocks() - first.value()) return;
  throw Error(fmt::format("{}: The {} goes beyond the volume, which ends at {} bytes ({})", name(),
                          what, blocks() * kBlockSize, blocks_text(blocks())));
}

void RunningVolume::for_each_extent(LogicalBlock first, uint64_t count,
                                    const std::function<void(const Extent&)>& visit) const {
  check_within(first, count, "range");
  walk_extents([this](const std::string& message) { return send(message); }, first, first + count,
               visit);
}

bool RunningVolume::has_stopped_writing() const {
  const std::string mode = status().mode;
  return mode == dd_mode_names[DD_MODE_RO] || mode == dd_mode_names[DD_MODE_FAIL];
}

std::string RunningVolume::explain_mode(KernelLog& log) const {
  constexpr std::string_view kPrefix = "mode ";
  std::string logged = log.explanation();
  try {
    std::istringstream reply(send("cause"));
    for (std::string line; std::getline(reply, line);) {
      if (line.starts_with(kPrefix)) return ". The kernel says: " + line.substr(kPrefix.size());
    }
  } catch (const Error&) {
    return logged;  // asking why must not make a stop fail
  }
  return logged;
}

std::string without_mapper_folder(const std::string& argument) {
  constexpr std::string_view kFolder = "/dev/mapper/";
  return argument.starts_with(kFolder) ? argument.substr(kFolder.size()) : argument;
}

mapper::Device find_mapped_device(const std::string& argument) {
  if (auto device = look_up(argument)) return *device;
  if (const std::string name = without_mapper_folder(argument); could_be_name(name)) {
    throw Error(name + ": No volume of this name is running: see dedupctl list");
  }
  if (block_device_at(argument)) {
    throw Error(argument + ": No volume is running on this device: see dedupctl list");
  }
  throw UsageError(
      fmt::format("'{}' is not a volume's name or device: dedupctl list shows them", argument));
}

}  // namespace dedup
