// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/observer.hpp"

#include <fmt/format.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <utility>

#include "admin/roster.hpp"
#include "disk/formatter.hpp"
#include "live/damage.hpp"
#include "live/module.hpp"
#include "live/running.hpp"
#include "pack/sample.hpp"
#include "sys/errands.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

std::string flag_field(bool flag) { return flag ? "yes" : ""; }

std::string no_answer(std::chrono::milliseconds patience) {
  return fmt::format("gives no answer within {:g} s",
                     std::chrono::duration<double>(patience).count());
}

// Asking the device mapper about every device could hang on a stranger's, such as a thin pool.
Fields ask_for_names() {
  // Fails without the right to use it.
  mapper::names();
  Fields names;
  for (const auto& entry : std::filesystem::directory_iterator("/sys/block")) {
    std::string name;
    if (access((entry.path() / "dedup").c_str(), F_OK) == 0 &&
        std::getline(std::ifstream(entry.path() / "dm/name"), name)) {
      names.push_back(name);
    }
  }
  std::ranges::sort(names);
  return names;
}

enum VolumeField {
  kName,
  kSuspended,
  kReadOnly,
  kTable,
  kStats,
  kStreams,
  kSettings,
  kUuid,
  kSizes,
  kMember,
  kCause,
  kTraffic,
  kIncidents,
};

// None of these messages needs I/O.
Fields ask_module(const std::string& argument) {
  const RunningVolume volume = RunningVolume::open(argument);
  Fields fields{volume.name(), flag_field(volume.is_suspended()), flag_field(volume.is_read_only()),
                volume.table().parameters};
  for (const char* message : {"stats", "streams", "get", "uuid", "sizes", "member", "cause"}) {
    fields.push_back(volume.send(message));
  }
  fields.push_back(first_line(sysfs_folder(volume.number()) / "stat"));
  fields.push_back(ask_for_incidents(volume, Statistics(fields[kStats])));
  return fields;
}

std::string uuid_in(const Fields& fields) {
  return fields[kUuid].substr(0, fields[kUuid].find('\n'));
}

Observation to_observation(const Fields& fields) {
  Observation seen{.name = fields[kName],
                   .statistics = Statistics(fields[kStats]),
                   .streams = parse_streams(fields[kStreams]),
                   .suspended = !fields[kSuspended].empty(),
                   .started_read_only = !fields[kReadOnly].empty(),
                   .causes = parse_causes(fields[kCause]),
                   .member = parse_membership(fields[kMember]),
                   .uuid = uuid_in(fields),
                   .incidents = parse_incidents(fields[kIncidents]),
                   .traffic = parse_traffic(fields[kTraffic])};
  const dd_geometry sizes = parse_sizes(fields[kSizes]);
  seen.is_split = dd_is_split(&sizes);
  seen.always_fits = !seen.member && sizes.logical_blocks <= fitting_logical_blocks(sizes);
  for (const SettingState& setting : parse_settings(fields[kSettings])) {
    __u64 value = 0;
    const auto is = [&](dd_setting which) {
      return setting.key == dd_settings[which].key &&
             dd_setting_parse(which, setting.in_force.c_str(), &value) == nullptr;
    };
    if (is(DD_SET_RESERVE)) seen.reserve_released = value != DD_RESERVE_HELD;
    if (is(DD_SET_COMPRESSION)) seen.compresses = value != DD_OFF;
    if (is(DD_SET_CLUSTER_FREE)) seen.cluster_free_blocks = value / kBlockSize;
  }
  return seen;
}

// The data device's, and then the metadata device's if there is one.
std::vector<DeviceNeeds> needs_of(const Fields& fields, const Observation& seen) {
  const dd_geometry sizes = parse_sizes(fields[kSizes]);
  std::vector<DeviceNeeds> needs;
  std::istringstream table(fields[kTable]);
  for (const uint64_t blocks : {sizes.data_blocks, sizes.metadata_blocks}) {
    unsigned major = 0;
    unsigned minor = 0;
    char colon = 0;
    if (!(table >> major >> colon >> minor)) break;
    const bool is_shared = seen.member && needs.empty();
    needs.push_back(
        {makedev(major, minor), blocks, !seen.started_read_only, is_shared ? "" : uuid_in(fields)});
  }
  return needs;
}

// The cluster, and then each fault as its number in one byte and its text.
Fields ask_device(const DeviceNeeds& needs) {
  const DeviceFindings findings = examine_device(needs);
  Fields fields{findings.cluster};
  for (const auto& [fault, text] : findings.faults)
    fields.push_back(static_cast<char>(fault) + text);
  return fields;
}

DeviceFindings to_findings(const Outcome& outcome, dev_t device,
                           std::chrono::milliseconds patience) {
  if (outcome.is_late())
    return {{{Fault::kSilent, device_path(device) + " " + no_answer(patience)}}};
  try {
    const Fields fields = outcome.answer();
    DeviceFindings findings{.cluster = fields.at(0)};
    for (size_t i = 1; i < fields.size(); ++i) {
      findings.faults.push_back({static_cast<Fault>(fields[i].at(0)), fields[i].substr(1)});
    }
    return findings;
  } catch (const Error& error) {
    return {{{Fault::kUnexamined,
              fmt::format("{} cannot be examined ({})", device_path(device), error.what())}}};
  }
}

Fields ask_folder(const std::string& name, const std::string& uuid) {
  const pass::BackgroundStatus status = pass::read_status(name, uuid);
  return {std::string(reinterpret_cast<const char*>(&status.summary), sizeof status.summary),
          flag_field(status.daemon_running), flag_field(status.paused), status.obstacle,
          std::string(reinterpret_cast<const char*>(&status.packing), sizeof status.packing)};
}

pass::BackgroundStatus to_status(const Outcome& outcome, std::chrono::milliseconds patience) {
  pass::BackgroundStatus status;
  try {
    if (outcome.is_late()) {
      throw Error(
          fmt::format("its folder {} {}", pass::state_root().string(), no_answer(patience)));
    }
    const Fields fields = outcome.answer();
    status = {{}, !fields.at(1).empty(), !fields.at(2).empty(), fields.at(3)};
    std::memcpy(static_cast<void*>(&status.summary), fields[0].data(), sizeof status.summary);
    std::memcpy(static_cast<void*>(&status.packing), fields.at(4).data(), sizeof status.packing);
  } catch (const Error& error) {
    status.obstacle = error.what();
  }
  return status;
}

static_assert(std::is_trivially_copyable_v<Growth>);

Fields ask_for_growth(const std::string& name) {
  const Growth growth = plan_resize(RunningVolume::open(name), std::nullopt);
  return {std::string(reinterpret_cast<const char*>(&growth), sizeof growth)};
}

std::optional<Growth> to_growth(const Outcome& outcome) {
  if (outcome.is_late()) return std::nullopt;
  try {
    Growth growth{};
    std::memcpy(static_cast<void*>(&growth), outcome.answer().at(0).data(), sizeof growth);
    return growth;
  } catch (const Error&) {
    return std::nullopt;  // the verdict tells of a device that is gone or has shrunk
  }
}

Fields ask_to_clear(const std::string& name) {
  const RunningVolume volume = RunningVolume::open(name);
  const Statistics statistics = volume.statistics();
  const std::string incidents = ask_for_incidents(volume, statistics);
  // Even with none, the module may have the cause of a failed read to forget.
  if (!incidents.empty() || (statistics.has(DD_STAT_INCIDENTS) && !volume.has_stopped_writing() &&
                             !volume.is_read_only() && !volume.is_suspended())) {
    clear_incidents(volume);
  }
  return {incidents};
}

void add_background(Observation& seen, pass::BackgroundStatus& background) {
  if (!seen.compresses && !seen.member) {
    const uint64_t used = seen.statistics.number(DD_STAT_DATA_USED);
    background.suggested_saving = pass::suggested_saving(
        background.packing,
        used - std::min(used, seen.statistics.number_or_0(DD_STAT_PACK_BLOCKS)));
  }
  const pass::Summary& summary = background.summary;
  const DamageCounts damage = damage_of(seen.statistics);
  seen.background_paused = background.paused;
  seen.background_percent =
      summary.activity != pass::Activity::kIdle ? summary.progress_percent : 0;
  seen.background_obstacle = background.obstacle;
  seen.last_pass_at = summary.last_pass_at;
  seen.last_scrub_at = pass::last_scrub_at(summary, damage);
  seen.damage_suspected = summary.suspects_damage(damage);
}

void add_devices(Observation& seen, std::vector<DeviceFindings> findings, dev_t data) {
  if (findings.size() == 2 && !findings[0].cluster.empty() && !findings[1].cluster.empty() &&
      findings[0].cluster != findings[1].cluster) {
    findings[0].faults.push_back(
        {Fault::kOverwritten, device_path(data) + " now holds another cluster"});
  }
  for (DeviceFindings& each : findings) seen.devices.push_back(std::move(each.faults));
}

}  // namespace

const Observation& Inspection::seen() const {
  if (!observation) std::rethrow_exception(failure);
  return *observation;
}

Health Inspection::health() const {
  try {
    return judge_health(seen());
  } catch (const UsageError&) {
    throw;
  } catch (const Error& error) {
    return health_after(name, error);
  }
}

std::vector<std::string> Observer::names() const {
  const Outcome outcome = run_errands({{"names", ask_for_names}}, patience).front();
  if (outcome.is_late()) throw Error("The device mapper " + no_answer(patience));
  return outcome.answer();
}

std::vector<Inspection> Observer::observe_all(const std::vector<std::string>& volumes) const {
  std::vector<Errand> errands;
  errands.reserve(volumes.size());
  for (const std::string& volume : volumes) {
    errands.push_back({"volume " + volume, [volume] { return ask_module(volume); }});
  }
  const std::vector<Outcome> replies =
      run_errands(std::exchange(errands, {}), patience_with_module);

  std::vector<Inspection> inspections;
  std::vector<std::vector<DeviceNeeds>> needs(volumes.size());
  for (size_t i = 0; i < volumes.size(); ++i) {
    Inspection& inspection = inspections.emplace_back(Inspection{volumes[i]});
    try {
      if (replies[i].is_late())
        throw Error(fmt::format("{}: The volume {}", volumes[i], no_answer(patience_with_module)));
      const Fields fields = replies[i].answer();
      Observation seen = to_observation(fields);
      if (examines_devices) needs[i] = needs_of(fields, seen);
      inspection = {fields[kName], std::move(seen)};
      errands.push_back({"folder " + inspection.name,
                         [fields] { return ask_folder(fields[kName], uuid_in(fields)); }});
      if (plans_growth) {
        errands.push_back({"growth " + inspection.name,
                           [name = inspection.name] { return ask_for_growth(name); }});
      }
      for (const DeviceNeeds& each : needs[i]) {
        errands.push_back(
            {"device " + device_number_text(each.device), [each] { return ask_device(each); }});
      }
    } catch (const Error&) {
      inspection.failure = std::current_exception();
    }
  }

  const std::vector<Outcome> outcomes = run_errands(errands, patience);
  auto outcome = outcomes.begin();
  for (size_t i = 0; i < volumes.size(); ++i) {
    std::optional<Observation>& seen = inspections[i].observation;
    if (!seen) continue;
    inspections[i].background = to_status(*outcome++, patience);
    add_background(*seen, inspections[i].background);
    if (plans_growth) inspections[i].growth = to_growth(*outcome++);
    std::vector<DeviceFindings> findings;
    for (const DeviceNeeds& each : needs[i])
      findings.push_back(to_findings(*outcome++, each.device, patience));
    if (!findings.empty()) add_devices(*seen, std::move(findings), needs[i].front().device);
  }
  return inspections;
}

bool Observer::is_daemon_running(const std::vector<Inspection>& inspections) const {
  for (const Inspection& inspection : inspections) {
    if (inspection.observation) return inspection.background.daemon_running;
  }
  const auto ask = [] { return Fields{flag_field(pass::Lock::has_owner(pass::state_root()))}; };
  const Outcome outcome = run_errands({{"folder", ask}}, patience).front();
  return !outcome.is_late() && !outcome.answer().at(0).empty();
}

Health health_after(const std::string& name, const Error& failure) {
  if (lacks_right_to_ask()) {
    return {name, Severity::kUnknown, {"no right to use the device mapper (run this as root)"}};
  }
  std::string problem = failure.what();
  if (problem.starts_with(name + ": ")) problem.erase(0, name.size() + 2);
  return {name, Severity::kCritical, {problem}};
}

std::vector<Health> missing_volumes(const std::vector<Inspection>& running) {
  std::vector<Health> missing;
  for (const roster::Entry& entry : roster::all()) {
    // It may run under another name.
    const auto is_it = [&](const Inspection& each) {
      return each.observation ? each.observation->uuid == entry.uuid : each.name == entry.name;
    };
    if (std::ranges::any_of(running, is_it)) continue;
    missing.push_back({entry.name,
                       Severity::kCritical,
                       {fmt::format("not running, though this host starts it at boot (run dedupctl "
                                    "start {0}, or dedupctl autostart --remove {0})",
                                    entry.name)}});
  }
  return missing;
}

std::vector<Incident> take_incidents(const std::string& volume,
                                     std::chrono::milliseconds patience) {
  const Outcome outcome =
      run_errands({{"clear " + volume, [&] { return ask_to_clear(volume); }}}, patience).front();
  if (outcome.is_late()) {
    throw Error(
        fmt::format("{}: The volume {}, so its incidents may stay", volume, no_answer(patience)));
  }
  return parse_incidents(outcome.answer().at(0));
}

}  // namespace dedup
