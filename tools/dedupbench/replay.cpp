// SPDX-License-Identifier: GPL-2.0-or-later
#include "replay.hpp"

#include <algorithm>
#include <map>
#include <optional>

#include "input/fiu.hpp"

namespace dedup::bench {
namespace {

constexpr uint64_t kMergeGapNs = 1'000'000;
constexpr uint64_t kCompactBlocks = 256;
// About thirty years, which leaves room to add it to the clock.
constexpr double kLatestNs = 1e18;

class Merger {
 public:
  Merger(Workload& workload, double speed) : workload_(workload), speed_(speed) {}

  void take(const input::Record& record) {
    if (!start_ns_) start_ns_ = record.time_ns;
    // Records from different CPUs can be slightly out of order.
    const uint64_t time = std::max(record.time_ns, latest_ns_);
    if (record.write != open_.write || record.device != open_.device ||
        record.block != open_.block + open_.contents.size() || time - latest_ns_ > kMergeGapNs ||
        open_.contents.size() + record.contents.size() > kLargestRequestBlocks) {
      close();
    }
    if (open_.contents.empty()) open_ = {time, record.device, record.block, record.write, {}};
    open_.contents.insert(open_.contents.end(), record.contents.begin(), record.contents.end());
    latest_ns_ = time;
  }

  void close() {
    if (open_.contents.empty()) return;
    const double after = open_.time_ns - start_ns_.value_or(0);
    const auto time = static_cast<uint64_t>(speed_ > 0 ? std::min(after / speed_, kLatestNs) : 0);
    if (open_.write) {
      workload_.measured.add_write(time, open_.block, open_.contents);
    } else {
      provide_for_read();
      workload_.measured.add_read(time, open_.block, open_.contents.size());
    }
    touched_.write(open_.block, open_.contents);
    open_.contents.clear();
  }

 private:
  void provide_for_read() {
    const std::span contents(open_.contents);
    for (size_t first = 0, end = 0; first < contents.size(); first = ++end) {
      while (end < contents.size() && touched_.at(open_.block + end) == kUnwritten) ++end;
      if (end == first) continue;
      workload_.set_up.add_write(0, open_.block + first, contents.subspan(first, end - first));
    }
  }

  Workload& workload_;
  double speed_;
  Image touched_;
  input::Record open_;
  std::optional<uint64_t> start_ns_;
  uint64_t latest_ns_ = 0;
};

// Keeps the order of the addresses, so neighbours stay neighbours.
void compact(Workload& workload) {
  std::map<uint64_t, uint64_t> places;
  for (const Request& request : workload.measured.requests) {
    const uint64_t last = (request.block + request.blocks - 1) / kCompactBlocks;
    for (uint64_t piece = request.block / kCompactBlocks; piece <= last; ++piece) places[piece];
  }
  uint64_t next = 0;
  for (auto& [piece, place] : places) place = next++ * kCompactBlocks;
  for (RequestList* list : {&workload.set_up, &workload.measured}) {
    for (Request& request : list->requests) {
      request.block = places.at(request.block / kCompactBlocks) + request.block % kCompactBlocks;
    }
  }
}

}  // namespace

Workload replay_workload(const ReplayOptions& options) {
  Workload workload{.name = "trace " + options.path, .timed = options.speed > 0};
  Merger merger(workload, options.speed);
  input::read_fiu_trace(options.path, [&](const input::Record& record) {
    workload.widened_records += record.is_widened ? 1 : 0;
    merger.take(record);
  });
  merger.close();
  if (options.compact) compact(workload);
  return workload;
}

}  // namespace dedup::bench
