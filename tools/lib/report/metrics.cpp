// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/metrics.hpp"

#include <dm-dedup/format.h>
#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "base/text.hpp"

namespace dedup {
namespace {

std::string metric_label(std::string_view key, std::string_view value) {
  std::string text = fmt::format("{}=\"", key);
  for (const char c : printable(value)) {
    if (c == '\\' || c == '"') text += '\\';
    text += c;
  }
  return text + '"';
}

// The format wants all samples of a metric together, after its one description.
class Exposition {
 public:
  void add(const dd_counter_info& info, const std::string& labels, uint64_t value,
           std::string_view prefix = "") {
    const bool is_total = info.type == DD_COUNTER_TOTAL;
    std::string name = fmt::format("dedup_{}{}", prefix, info.key);
    // Prometheus keeps this suffix for what only rises.
    constexpr std::string_view kTotal = "_total";
    if (is_total) {
      name += kTotal;
    } else if (name.ends_with(kTotal)) {
      name.replace(name.size() - kTotal.size(), kTotal.size(), "_capacity");
    }
    // And this word for a type of metric.
    if (name == "dedup_summary_bytes") name = "dedup_summaries_bytes";
    std::string& text = families_[name];
    if (text.empty()) {
      text = fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name, info.meaning,
                         is_total ? "counter" : "gauge");
    }
    text += fmt::format("{}{} {}\n", name, labels.empty() ? "" : "{" + labels + "}", value);
  }

  void add_gauge(const char* key, const char* meaning, const std::string& labels, uint64_t value) {
    add({key, DD_COUNTER_GAUGE, meaning}, labels, value);
  }

  void add_flag(const char* key, const char* meaning, const std::string& labels, bool value) {
    add_gauge(key, meaning, labels, value ? 1 : 0);
  }

  std::string text() const {
    std::string all;
    for (const auto& [name, family] : families_) all += family;
    return all;
  }

 private:
  std::map<std::string, std::string> families_;
};

void expose_counters(Exposition& out, const std::string& labels, const Statistics& statistics) {
  for (const auto& [key, value] : statistics.all()) {
    const auto* info = std::ranges::find(dd_counters, key, &dd_counter_info::key);
    if (info == std::end(dd_counters)) continue;
    if (const auto* number = std::get_if<uint64_t>(&value)) out.add(*info, labels, *number);
    if (const auto* flag = std::get_if<bool>(&value)) out.add(*info, labels, *flag ? 1 : 0);
  }
  for (const char* mode : dd_mode_names) {
    out.add_flag("mode", "1 for the volume's mode", labels + "," + metric_label("mode", mode),
                 statistics.mode() == mode);
  }
}

void expose_devices(Exposition& out, const std::string& labels, const Observation& volume) {
  for (size_t role = 0; role < volume.devices.size(); ++role) {
    const std::vector<DeviceFault>& found = volume.devices[role];
    for (size_t fault = 0; fault < kFaultNames.size(); ++fault) {
      out.add_flag("device_fault", "1 for what has happened to a device, or to one below it",
                   fmt::format("{},{},{}", labels, metric_label("role", kDeviceRoles.at(role)),
                               metric_label("fault", kFaultNames.at(fault))),
                   std::ranges::count(found, static_cast<Fault>(fault), &DeviceFault::fault) != 0);
    }
  }
}

void expose_incidents(Exposition& out, const std::string& labels, const Observation& volume) {
  for (const char* kind : dd_incident_names) {
    const auto found = std::ranges::find(volume.incidents, kind, &Incident::kind);
    const Incident last = found != volume.incidents.end() ? *found : Incident{};
    const std::string of_kind = labels + "," + metric_label("kind", kind);
    out.add_gauge("incident_occurrences", "how often this has happened since status --clear",
                  of_kind, last.count);
    out.add_gauge("incident_timestamp_seconds", "when it last did, or 0", of_kind, last.time);
  }
}

void expose_volume(Exposition& out, const Observation& volume) {
  const std::string labels = metric_label("volume", volume.name);
  expose_counters(out, labels, volume.statistics);
  out.add_flag("suspended", "the device is suspended", labels, volume.suspended);
  out.add_flag("started_read_only", "the volume is read-only by choice", labels,
               volume.started_read_only);
  out.add_flag("cluster_member", "the volume is a member of a cluster", labels,
               volume.member.has_value());
  out.add_flag("background_paused", "dedupctl pause is in force", labels, volume.background_paused);
  out.add_gauge("background_progress_percent", "how far the current pass or scrub has come", labels,
                volume.background_percent);
  out.add_gauge("last_pass_timestamp_seconds", "when the last background pass ended, or 0", labels,
                volume.last_pass_at);
  out.add_gauge("last_scrub_timestamp_seconds", "when the last scrub ended, or 0", labels,
                volume.last_scrub_at);
  out.add_gauge("scrub_bad_blocks", "the same as dedup_bad_blocks", labels,
                damage_of(volume.statistics).bad_blocks);
  out.add_flag("damage_suspected",
               "a scrub before the upgrade found bad blocks, and none has ended since", labels,
               volume.damage_suspected);
  out.add_flag("background_blocked", "dedupd cannot work on the volume", labels,
               !volume.background_obstacle.empty());
  out.add_flag("reserve_released", "the reserve for a full volume is released", labels,
               volume.reserve_released);
  expose_devices(out, labels, volume);
  expose_incidents(out, labels, volume);
  for (const Stream& stream : volume.streams) {
    const std::string of_stream =
        fmt::format("{},{},start=\"{}\"", labels, metric_label("range", stream.range.label),
                    stream.range.first.byte_offset());
    for (size_t i = 0; i < stream.counters.size(); ++i) {
      out.add(dd_stream_counters[i], of_stream, stream.counters[i], "stream_");
    }
  }
}

}  // namespace

std::string metrics_text(const std::vector<Observation>& volumes,
                         const std::vector<std::string>& silent, bool daemon_running) {
  Exposition out;
  const auto add_verdict = [&](const std::string& name, bool up, Severity severity) {
    const std::string label = metric_label("volume", name);
    out.add_flag("up", "the volume answered", label, up);
    out.add_gauge("health", "what dedupctl health says: 0 OK, 1 WARNING, 2 CRITICAL", label,
                  static_cast<uint64_t>(severity));
  };
  out.add_flag("daemon_running", "dedupd is running", "", daemon_running);
  for (const Observation& volume : volumes) {
    add_verdict(volume.name, true, judge_health(volume).severity);
    expose_volume(out, volume);
  }
  for (const std::string& name : silent) add_verdict(name, false, Severity::kCritical);
  return out.text();
}

}  // namespace dedup
