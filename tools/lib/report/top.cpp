// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/top.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "live/damage.hpp"
#include "report/stats_report.hpp"

namespace dedup {
namespace {

// A total that fell has been restarted from 0.
uint64_t rise(uint64_t before, uint64_t after) { return after >= before ? after - before : after; }

uint64_t rise_of(const Interval& interval, dd_counter counter) {
  return rise(interval.before.statistics.number(counter),
              interval.after.statistics.number(counter));
}

double per_second(const Interval& interval, uint64_t events) {
  return static_cast<double>(events) / interval.seconds;
}

bool is_slice(const Stream& stream) { return stream.range.label.empty(); }

// The streams, the busiest first, with each total replaced by its rise.
std::vector<Stream> stream_rises(const Interval& interval) {
  std::vector<Stream> streams = interval.after.streams;
  // A resize moves the slices, which then have nothing to be compared with.
  if (interval.before.statistics.number(DD_STAT_LOGICAL_BLOCKS) !=
      interval.after.statistics.number(DD_STAT_LOGICAL_BLOCKS)) {
    std::erase_if(streams, is_slice);
  }
  for (Stream& stream : streams) {
    const auto old = std::ranges::find(interval.before.streams, stream.range, &Stream::range);
    if (old == interval.before.streams.end()) continue;
    for (size_t i = 0; i < stream.counters.size(); ++i) {
      if (dd_stream_counters[i].type != DD_COUNTER_TOTAL) continue;
      stream.counters[i] = rise(old->counters[i], stream.counters[i]);
    }
  }
  std::ranges::stable_sort(streams, std::greater(), requests_of);
  return streams;
}

Flow flow_of(const Interval& interval, Flow Traffic::*direction) {
  return (interval.after.traffic.*direction).since(interval.before.traffic.*direction);
}

std::string throughput_text(const Interval& interval) {
  const auto rate = [&](Flow Traffic::*direction) {
    return size_text(
        static_cast<uint64_t>(per_second(interval, flow_of(interval, direction).bytes)));
  };
  return fmt::format("{} read, {} written", rate(&Traffic::reads), rate(&Traffic::writes));
}

std::string latency_text(const Interval& interval) {
  const auto mean = [&](Flow Traffic::*direction, const char* noun) {
    const std::optional<double> time = flow_of(interval, direction).mean_milliseconds();
    return time ? fmt::format("{:.2f} ms a {}", *time, noun) : fmt::format("no {}s", noun);
  };
  return fmt::format("{}, {}; {} in flight", mean(&Traffic::reads, "read"),
                     mean(&Traffic::writes, "write"), interval.after.traffic.in_flight);
}

void add_traffic(Json& object, const Interval& interval) {
  const auto add = [&](Flow Traffic::*direction, const char* bytes, const char* latency) {
    const Flow flow = flow_of(interval, direction);
    const std::optional<double> time = flow.mean_milliseconds();
    object["per_second"][bytes] = per_second(interval, flow.bytes);
    object[latency] = time ? Json(*time) : Json();
  };
  add(&Traffic::reads, "read_bytes", "read_latency_ms");
  add(&Traffic::writes, "written_bytes", "write_latency_ms");
  object["requests_in_flight"] = interval.after.traffic.in_flight;
}

Rows activity_rows(const Interval& interval) {
  const auto now = [&](dd_counter counter) { return interval.after.statistics.number(counter); };
  const auto rate = [&](dd_counter counter) {
    return per_second(interval, rise_of(interval, counter));
  };
  const auto bytes = [&](dd_counter counter) {
    return size_text(static_cast<uint64_t>(rate(counter) * kBlockSize));
  };
  const auto of_writes = [&](dd_counter counter) {
    return percent_text(rise_of(interval, counter), rise_of(interval, DD_STAT_WRITE_REQUESTS));
  };
  return {
      {"Space", share_text(now(DD_STAT_DATA_USED), now(DD_STAT_DATA_TOTAL)) + ", holding " +
                    blocks_text(now(DD_STAT_LOGICAL_MAPPED))},
      {"Requests/s", fmt::format("{:.0f} reads, {:.0f} writes, {:.0f} discards, {:.0f} flushes",
                                 rate(DD_STAT_READ_REQUESTS), rate(DD_STAT_WRITE_REQUESTS),
                                 rate(DD_STAT_DISCARD_REQUESTS), rate(DD_STAT_FLUSH_REQUESTS))},
      {"Throughput/s", throughput_text(interval)},
      {"Latency", latency_text(interval)},
      {"Categories",
       fmt::format("I {}, II {}, III {} of {} writes; {} removed", of_writes(DD_STAT_CATEGORY_1),
                   of_writes(DD_STAT_CATEGORY_2), of_writes(DD_STAT_CATEGORY_3),
                   rise_of(interval, DD_STAT_WRITE_REQUESTS), of_writes(DD_STAT_WRITES_REMOVED))},
      {"Written/s", fmt::format("{} new, {} in place", bytes(DD_STAT_BLOCKS_NEW),
                                bytes(DD_STAT_BLOCKS_IN_PLACE))},
      {"Not written/s", fmt::format("{} of duplicates, {} of zeros",
                                    bytes(DD_STAT_BLOCKS_DUPLICATE), bytes(DD_STAT_BLOCKS_ZERO))},
      {"Cache split",
       fmt::format("{} index, {} reads; {} of {} reads hit", size_text(now(DD_STAT_INDEX_BYTES)),
                   size_text(now(DD_STAT_READ_CACHE_BYTES)),
                   percent_text(rise_of(interval, DD_STAT_READ_CACHE_HITS),
                                rise_of(interval, DD_STAT_READ_REQUESTS)),
                   rise_of(interval, DD_STAT_READ_REQUESTS))},
      {"Metadata/s",
       fmt::format("{} read, {} written, {:.0f} commits", bytes(DD_STAT_METADATA_READS),
                   bytes(DD_STAT_METADATA_WRITES), rate(DD_STAT_COMMITS))},
      {"Background/s", fmt::format("{} read, {} shared, {} moved, {} packed",
                                   bytes(DD_STAT_BLOCKS_HASHED), bytes(DD_STAT_BLOCKS_SHARED),
                                   bytes(DD_STAT_BLOCKS_MOVED), bytes(DD_STAT_BLOCKS_PACKED))}};
}

void add_figure(Json& object, const Interval& interval, const dd_counter_info& info,
                uint64_t figure) {
  if (info.type == DD_COUNTER_TOTAL) {
    object["per_second"][info.key] = per_second(interval, figure);
  } else {
    object[info.key] = figure;
  }
}

}  // namespace

std::string top_text(const Interval& interval) {
  Rows rows{{"READS/S", "WRITES/S", "SHARED", "LOCALITY", "INDEXED", "THRESHOLD", "STREAM"}};
  for (const Stream& stream : stream_rises(interval)) {
    if (is_slice(stream) && requests_of(stream) == 0) continue;
    Row row = stream_cells(stream);
    for (const dd_stream_counter counter : {DD_STREAM_WRITE_REQUESTS, DD_STREAM_READ_REQUESTS}) {
      row.insert(row.begin(),
                 fmt::format("{:.0f}", per_second(interval, stream.counters[counter])));
    }
    rows.push_back(std::move(row));
  }
  return health_text(judge_health(interval.after)) + "\n" + aligned(activity_rows(interval)) +
         "\n" + aligned(rows);
}

std::string top_json(const Interval& interval) {
  const Statistics& statistics = interval.after.statistics;
  Json object{
      {"name", interval.after.name}, {"seconds", interval.seconds}, {"mode", statistics.mode()}};
  for (int i = 0; i < DD_COUNTER_COUNT; ++i) {
    const auto counter = static_cast<dd_counter>(i);
    const dd_counter_info& info = dd_counters[i];
    if (!statistics.has(counter)) continue;
    if (info.type == DD_COUNTER_FLAG) {
      object[info.key] = statistics.flag(counter);
    } else if (info.type != DD_COUNTER_MODE) {
      add_figure(
          object, interval, info,
          info.type == DD_COUNTER_TOTAL ? rise_of(interval, counter) : statistics.number(counter));
    }
  }
  add_traffic(object, interval);
  Json& streams = object["streams"] = Json::array();
  for (const Stream& stream : stream_rises(interval)) {
    Json each = range_json(stream.range);
    for (size_t i = 0; i < stream.counters.size(); ++i) {
      add_figure(each, interval, dd_stream_counters[i], stream.counters[i]);
    }
    streams.push_back(std::move(each));
  }
  return json_text(object, -1) + "\n";
}

}  // namespace dedup
