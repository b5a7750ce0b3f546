// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/usage_report.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"

namespace dedup::files {
namespace {

Row usage_row(const Figures& figures, const std::string& name) {
  const auto cell = [](std::optional<uint64_t> blocks) {
    return blocks ? blocks_text(*blocks) : "?";
  };
  return {cell(figures.mapped), cell(figures.stored), cell(figures.freed), name};
}

Json usage_object(const Usage& usage) {
  const auto bytes = [&](std::optional<uint64_t> blocks) {
    return blocks && usage.error.empty() ? Json(*blocks * kBlockSize) : Json();
  };
  return {{"mapped_bytes", bytes(usage.figures.mapped)},
          {"stored_bytes", bytes(usage.figures.stored)},
          {"freed_bytes", bytes(usage.figures.freed)},
          {"volumes", usage.volumes}};
}

}  // namespace

std::string usage_text(const UsageReport& report) {
  Rows rows{{"HOLDS", "STORED", "FREES", "PATH"}};
  for (const Usage& usage : report.paths) {
    if (usage.error.empty()) rows.push_back(usage_row(usage.figures, usage.path));
  }
  if (rows.size() > 2) rows.push_back(usage_row(report.total.figures, "(all together)"));
  std::string text = rows.size() > 1 ? aligned(rows) : "";
  for (const auto& [device, blocks] : report.untrimmed) {
    if (blocks == 0) continue;
    text += fmt::format("Note: {}: A trim also frees {} that was deleted earlier\n",
                        printable(device), blocks_text(blocks));
  }
  for (const std::string& note : report.notes) text += "Note: " + printable(note) + "\n";
  return text;
}

std::string usage_json(const UsageReport& report) {
  Json paths = Json::array();
  for (const Usage& usage : report.paths) {
    Json object{{"path", usage.path}};
    object.update(usage_object(usage));
    object["error"] = usage.error.empty() ? Json() : Json(usage.error);
    paths.push_back(std::move(object));
  }
  Json untrimmed = Json::array();
  for (const auto& [device, blocks] : report.untrimmed) {
    untrimmed.push_back({{"device", device}, {"freed_bytes", blocks * kBlockSize}});
  }
  return json_document({{"paths", paths},
                        {"total", usage_object(report.total)},
                        {"untrimmed", untrimmed},
                        {"complete", report.is_complete},
                        {"notes", report.notes}});
}

}  // namespace dedup::files
