// SPDX-License-Identifier: GPL-2.0-or-later
#include "report/stats_report.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "live/damage.hpp"

namespace dedup {
namespace {

Json to_json(const Value& value) {
  return std::visit([](const auto& held) { return Json(held); }, value);
}

std::string mode_text(const Statistics& statistics, bool is_member) {
  std::string mode = statistics.mode();
  if (statistics.flag_or_false(DD_STAT_DEVICE_FULL))
    return mode + ": the thin device below is full";
  if (mode == dd_mode_names[DD_MODE_OUT_OF_SPACE] && is_member) {
    return mode + ": see dedupctl cluster status; dedupctl set reserve=released makes some room";
  }
  if (mode == dd_mode_names[DD_MODE_OUT_OF_SPACE]) {
    return mode + ": resize, or discard data; dedupctl set reserve=released makes room for that";
  }
  if (mode == dd_mode_names[DD_MODE_RO])
    return mode + ": started read-only, or dedupctl health says what failed";
  if (mode == dd_mode_names[DD_MODE_FAIL])
    return mode + ": all I/O fails, and dedupctl health says why";
  return statistics.flag(DD_STAT_LOW_SPACE) ? mode + ", low on space" : mode;
}

Rows selection_rows(const Statistics& statistics) {
  const auto of = [&](dd_counter counter) { return statistics.number(counter); };
  return {
      {"  Categories",
       fmt::format("{} writes of one run (I), {} of short runs (II), {} with a long run (III)",
                   of(DD_STAT_CATEGORY_1), of(DD_STAT_CATEGORY_2), of(DD_STAT_CATEGORY_3))},
      {"  Duplicates",
       fmt::format("{} written by choice, {} found among old data{}",
                   blocks_text(of(DD_STAT_BLOCKS_DECLINED)), blocks_text(of(DD_STAT_BLOCKS_HINTED)),
                   statistics.flag(DD_STAT_SAMPLES_PENDING) ? " (still sampling it)" : "")},
      {"  Read cache",
       fmt::format("{} hits ({} of reads); it holds {}", of(DD_STAT_READ_CACHE_HITS),
                   percent_text(of(DD_STAT_READ_CACHE_HITS), of(DD_STAT_READ_REQUESTS)),
                   blocks_text(of(DD_STAT_READ_CACHE_BLOCKS)))}};
}

}  // namespace

std::string statistics_text(const Statistics& statistics, bool is_member) {
  const auto of = [&](dd_counter counter) { return statistics.number(counter); };
  Rows rows{{"Mode", mode_text(statistics, is_member)}};
  if (statistics.flag(DD_STAT_RECOUNT_PENDING)) {
    rows.push_back({"Recount", fmt::format("{}% done; until then the space figures are estimates",
                                           of(DD_STAT_RECOUNT_PERCENT))});
  }
  add_space(
      rows, of(DD_STAT_LOGICAL_BLOCKS), of(DD_STAT_LOGICAL_MAPPED),
      {of(DD_STAT_DATA_USED), of(DD_STAT_DATA_TOTAL), of(DD_STAT_METADATA_USED),
       of(DD_STAT_METADATA_TOTAL)},
      {statistics.number_or_0(DD_STAT_PACK_BLOCKS), statistics.number_or_0(DD_STAT_PACKED_BLOCKS)});
  if (is_member) add_sharing(rows, of(DD_STAT_PINNED), of(DD_STAT_BORROWED));
  const DamageCounts damage = damage_of(statistics);
  for (const std::string& phrase : damage_phrases(damage)) rows.push_back({"DAMAGE", phrase});
  rows.insert(
      rows.end(),
      {{"Memory",
        fmt::format("{} for the index, {} for metadata, {} for reads, of {} in all",
                    size_text(of(DD_STAT_INDEX_BYTES)), size_text(of(DD_STAT_METADATA_CACHE_BYTES)),
                    size_text(of(DD_STAT_READ_CACHE_BYTES)), size_text(of(DD_STAT_MEMORY_BYTES)))},
       {"  Metadata", fmt::format("summaries take {}; {}% of recent requests found it too small",
                                  size_text(of(DD_STAT_SUMMARY_BYTES)), of(DD_STAT_MISS_PERCENT))},
       {},
       {"Since the start"},
       {"  Requests", fmt::format("{} reads, {} writes, {} discards, {} flushes",
                                  of(DD_STAT_READ_REQUESTS), of(DD_STAT_WRITE_REQUESTS),
                                  of(DD_STAT_DISCARD_REQUESTS), of(DD_STAT_FLUSH_REQUESTS))},
       {"  Writes removed",
        fmt::format("{} ({})", of(DD_STAT_WRITES_REMOVED),
                    percent_text(of(DD_STAT_WRITES_REMOVED), of(DD_STAT_WRITE_REQUESTS)))},
       {"  Written",
        fmt::format("{} to new space, {} in place", blocks_text(of(DD_STAT_BLOCKS_NEW)),
                    blocks_text(of(DD_STAT_BLOCKS_IN_PLACE)))},
       {"  Not written",
        fmt::format("{} of duplicates, {} of zeros", blocks_text(of(DD_STAT_BLOCKS_DUPLICATE)),
                    blocks_text(of(DD_STAT_BLOCKS_ZERO)))}});
  for (Row& row : selection_rows(statistics)) rows.push_back(std::move(row));
  rows.push_back({"  Errors", fmt::format("{} of I/O, {} for lack of space", of(DD_STAT_IO_ERRORS),
                                          of(DD_STAT_NO_SPACE_ERRORS))});
  return aligned(rows);
}

std::string counters_text(const Statistics& statistics) {
  Rows rows;
  for (const auto& [key, value] : statistics.all()) {
    const auto* word = std::get_if<std::string>(&value);
    rows.push_back({key, word != nullptr ? *word : json_text(to_json(value))});
    for (const dd_counter_info& info : dd_counters) {
      if (key == info.key) rows.back().emplace_back(info.meaning);
    }
  }
  return aligned(rows);
}

std::string statistics_json(const std::string& name, const Statistics& statistics,
                            const std::vector<Stream>& streams) {
  Json object{{"name", name}};
  for (const auto& [key, value] : statistics.all()) object[key] = to_json(value);
  Json& array = object["streams"] = Json::array();
  for (const Stream& stream : streams) {
    Json each{{"number", stream.number}};
    each.update(range_json(stream.range));
    for (size_t i = 0; i < stream.counters.size(); ++i) {
      each[dd_stream_counters[i].key] = stream.counters[i];
    }
    array.push_back(std::move(each));
  }
  return json_document(object);
}

uint64_t requests_of(const Stream& stream) {
  return stream.counters[DD_STREAM_READ_REQUESTS] + stream.counters[DD_STREAM_WRITE_REQUESTS];
}

Row stream_cells(const Stream& stream) {
  const auto& [number, range, of] = stream;
  const uint64_t hashed = of[DD_STREAM_BLOCKS_HASHED];
  return {range.protect
              ? "never"
              : percent_text(of[DD_STREAM_BLOCKS_DUPLICATE], hashed) + " of " + blocks_text(hashed),
          fmt::format("{}%", of[DD_STREAM_LOCALITY]), std::to_string(of[DD_STREAM_INDEX_ENTRIES]),
          std::to_string(of[DD_STREAM_THRESHOLD]),
          range.label.empty() ? fmt::format("(slice {})", number) : range.label};
}

std::string streams_text(const std::vector<Stream>& streams, size_t most_slices) {
  if (streams.empty()) return "";
  std::vector<Stream> sorted = streams;
  std::ranges::stable_sort(sorted, std::greater(), requests_of);
  Rows rows{{"START", "LENGTH", "READS", "WRITES", "SHARED", "LOCALITY", "INDEXED", "THRESHOLD",
             "STREAM"}};
  size_t slices = 0;
  for (const Stream& stream : sorted) {
    if (stream.range.label.empty() && ++slices > most_slices) continue;
    Row row = stream_cells(stream);
    row.insert(row.begin(),
               {blocks_text(stream.range.first.value()), blocks_text(stream.range.blocks),
                std::to_string(stream.counters[DD_STREAM_READ_REQUESTS]),
                std::to_string(stream.counters[DD_STREAM_WRITE_REQUESTS])});
    rows.push_back(std::move(row));
  }
  std::string text = "\n" + aligned(rows);
  if (slices <= most_slices) return text;
  return text + fmt::format("and {} quieter slices: see --all\n", slices - most_slices);
}

Json range_json(const NamedRange& range) {
  return {{"label", range.label.empty() ? Json() : Json(range.label)},
          {"start", range.first.byte_offset()},
          {"length", range.blocks * kBlockSize},
          {"protect", range.protect}};
}

std::string ranges_text(const std::vector<ListedRange>& ranges, bool with_space) {
  Rows rows{{"START", "LENGTH", "PROTECT", "LABEL"}};
  if (with_space) rows[0].insert(rows[0].begin() + 2, {"HOLDS", "EXCLUSIVE", "SHARED"});
  const bool with_packs = std::ranges::any_of(
      ranges, [](const ListedRange& listed) { return listed.space && listed.space->packed != 0; });
  if (with_packs) rows[0].insert(rows[0].end() - 2, "COMPRESSION SAVES");
  for (const auto& [range, space] : ranges) {
    Row row{std::to_string(range.first.byte_offset()), std::to_string(range.blocks * kBlockSize),
            range.protect ? "yes" : "no", range.label};
    if (space) {
      row.insert(row.begin() + 2, {blocks_text(space->mapped), blocks_text(space->exclusive),
                                   blocks_text(space->shared)});
    } else if (with_space) {
      row.insert(row.begin() + 2, 3, "?");
    }
    if (with_packs)
      row.insert(row.end() - 2, space ? blocks_text(space->compression_saved()) : "?");
    rows.push_back(std::move(row));
  }
  return ranges.empty() ? "" : aligned(rows);
}

std::string ranges_json(const std::vector<ListedRange>& ranges, bool with_space) {
  Json array = Json::array();
  for (const auto& [range, space] : ranges) {
    Json object = range_json(range);
    if (with_space) {
      object["mapped_bytes"] = space ? Json(space->mapped * kBlockSize) : Json();
      object["exclusive_bytes"] = space ? Json(space->exclusive * kBlockSize) : Json();
      object["shared_bytes"] = space ? Json(space->shared * kBlockSize) : Json();
      object["compression_saved_bytes"] =
          space ? Json(space->compression_saved() * kBlockSize) : Json();
    }
    array.push_back(std::move(object));
  }
  return json_document(array);
}

}  // namespace dedup
