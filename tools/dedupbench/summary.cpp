// SPDX-License-Identifier: GPL-2.0-or-later
#include "summary.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "base/text.hpp"

namespace dedup::bench {
namespace {

// In thousandths.
constexpr std::array<std::pair<const char*, uint64_t>, 5> kPercentiles{
    {{"p50_ms", 500}, {"p90_ms", 900}, {"p99_ms", 990}, {"p99_9_ms", 999}, {"max_ms", 1000}}};

double ratio(double part, double whole) { return whole == 0 ? 0 : part / whole; }

Json workload_json(const Workload& workload) {
  const Shape shape = shape_of(workload);
  const uint64_t requests = shape.reads + shape.writes;
  return {{"name", workload.name},
          {"requests", requests},
          {"flushes", shape.flushes},
          {"set_up_requests", workload.set_up.requests.size()},
          {"unaligned_records", workload.widened_records},
          {"span_bytes", workload.end() * kBlockSize},
          {"write_percent", ratio(100.0 * shape.writes, requests)},
          {"mean_request_kib", ratio(4.0 * (shape.blocks_read + shape.blocks_written), requests)},
          {"duplicate_percent", ratio(100.0 * shape.duplicate_blocks, shape.blocks_written)},
          {"unchanged_percent", ratio(100.0 * shape.unchanged_blocks, shape.blocks_written)}};
}

void add_measurement(Json& report, const Measurement& measurement) {
  const Timings& timings = measurement.timings;
  std::vector<uint64_t> all = timings.read_ns;
  all.insert(all.end(), timings.write_ns.begin(), timings.write_ns.end());
  report["interrupted"] = measurement.interrupted;
  report["seconds"] = timings.seconds;
  report["flush_seconds"] = measurement.flush_seconds;
  report["requests_per_second"] = ratio(all.size(), timings.seconds);
  report["mib_per_second"] =
      ratio((timings.blocks_read + timings.blocks_written) / 256.0, timings.seconds);
  report["blocks_written"] = timings.blocks_written;
  report["blocks_verified"] = timings.blocks_read + measurement.blocks_read_back;
  report["latency"] = {{"all", latency_json(std::move(all))},
                       {"read", latency_json(timings.read_ns)},
                       {"write", latency_json(timings.write_ns)}};
  report["disks"] = Json::array();
  for (const DiskCounts& disk : measurement.disks) {
    report["disks"].push_back(
        {{"name", disk.name},
         {"reads", disk.reads},
         {"blocks_read", disk.blocks_read},
         {"writes", disk.writes},
         {"blocks_written", disk.blocks_written},
         {"flushes", disk.flushes},
         {"busy_percent",
          ratio(disk.busy_ms / 10.0, timings.seconds + measurement.flush_seconds)}});
  }
}

// The keys, or the values, of an object as a row of columns.
void print_columns(const std::string& title, const Json& object, bool keys) {
  fmt::print("{:10}", printable(title));
  for (const auto& [key, value] : object.items()) {
    if (value.is_string()) continue;
    std::string text = value.is_null() ? "-" : value.dump();
    if (value.is_number_float()) text = fmt::format("{:.2f}", value.get<double>());
    fmt::print(" {:>{}}", keys ? key : text, std::max<size_t>(key.size(), 9));
  }
  fmt::print("\n");
}

void print_text(const Json& report) {
  const auto number = [](const Json& object, const char* key) { return object[key].get<double>(); };
  const Json& shape = report["workload"];
  fmt::print("{}: {} requests within {}, after {} to set up\n",
             printable(shape["name"].get<std::string>()), shape["requests"].dump(),
             size_text(shape["span_bytes"].get<uint64_t>()), shape["set_up_requests"].dump());
  fmt::print("{:.1f}% writes, {:.1f} KiB a request, {:.1f}% of the written blocks duplicates\n",
             number(shape, "write_percent"), number(shape, "mean_request_kib"),
             number(shape, "duplicate_percent"));
  if (shape["flushes"] != 0) fmt::print("Flushes between them: {}\n", shape["flushes"].dump());
  if (shape["unaligned_records"] != 0) {
    fmt::print("Unaligned records, each widened to whole 4 KiB blocks: {}\n",
               shape["unaligned_records"].dump());
  }
  if (!report.contains("seconds")) return;
  fmt::print("\n{} {:.2f} s and a flush of {:.2f} s: {:.0f} requests and {:.1f} MiB a second\n",
             report["interrupted"].get<bool>() ? "Interrupted after" : "Took",
             number(report, "seconds"), number(report, "flush_seconds"),
             number(report, "requests_per_second"), number(report, "mib_per_second"));
  fmt::print("{} blocks were read, all correct\n\n", report["blocks_verified"].dump());
  print_columns("latency", report["latency"]["all"], true);
  for (const auto& [kind, latency] : report["latency"].items()) print_columns(kind, latency, false);
  if (report["disks"].empty()) return;
  fmt::print("\n");
  print_columns("disk", report["disks"][0], true);
  for (const Json& disk : report["disks"]) {
    print_columns(disk["name"].get<std::string>(), disk, false);
  }
}

}  // namespace

Json latency_json(std::vector<uint64_t> nanoseconds) {
  std::ranges::sort(nanoseconds);
  const size_t count = nanoseconds.size();
  const double total = std::accumulate(nanoseconds.begin(), nanoseconds.end(), 0.0);
  Json latency{{"requests", count}, {"mean_ms", count == 0 ? Json() : Json(total / count / 1e6)}};
  for (const auto& [key, share] : kPercentiles) {
    latency[key] = count == 0 ? Json() : Json(nanoseconds[(count * share + 999) / 1000 - 1] / 1e6);
  }
  return latency;
}

void print_summary(const Workload& workload, const std::optional<Measurement>& measurement,
                   bool json) {
  Json report{{"workload", workload_json(workload)}};
  if (measurement) add_measurement(report, *measurement);
  json ? print_json(report) : print_text(report);
}

}  // namespace dedup::bench
