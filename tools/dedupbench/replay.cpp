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

  void take_flush(uint64_t time_ns) {
    if (!start_ns_) return;
    close();
    latest_ns_ = std::max(time_ns, latest_ns_);
    workload_.measured.add_flush(due_ns(latest_ns_));
  }

  void close() {
    if (open_.contents.empty()) return;
    const uint64_t time = due_ns(open_.time_ns);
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
  uint64_t due_ns(uint64_t time_ns) const {
    const double after = time_ns - start_ns_.value_or(0);
    return static_cast<uint64_t>(speed_ > 0 ? std::min(after / speed_, kLatestNs) : 0);
  }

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
    if (request.is_flush()) continue;
    const uint64_t last = (request.block + request.blocks - 1) / kCompactBlocks;
    for (uint64_t piece = request.block / kCompactBlocks; piece <= last; ++piece) places[piece];
  }
  uint64_t next = 0;
  for (auto& [piece, place] : places) place = next++ * kCompactBlocks;
  for (RequestList* list : {&workload.set_up, &workload.measured}) {
    for (Request& request : list->requests) {
      if (request.is_flush()) continue;
      request.block = places.at(request.block / kCompactBlocks) + request.block % kCompactBlocks;
    }
  }
}

}  // namespace

Workload replay_workload(const ReplayOptions& options) {
  Workload workload{.name = "trace " + options.path, .timed = options.speed > 0};
  Merger merger(workload, options.speed);
  const auto take = [&](const input::Record& record) {
    workload.widened_records += record.is_widened ? 1 : 0;
    merger.take(record);
  };
  input::read_fiu_trace(options.path, take, [&](uint64_t time_ns) { merger.take_flush(time_ns); });
  merger.close();
  if (options.compact) compact(workload);
  return workload;
}

}  // namespace dedup::bench
