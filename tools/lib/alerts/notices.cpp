// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/notices.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <sstream>

#include "base/text.hpp"

namespace dedup::alerts {
namespace {

// A state is named by the event that announces it. Two of them are kinds of incident too.
constexpr const char* kWell = "recovered";
constexpr const char* kLow = "low_space";
constexpr const char* kFull = "full";
constexpr const char* kNotWriting = "mode";

std::string state_of(const Look& look) {
  const auto is = [&](dd_mode mode) { return look.mode == dd_mode_names[mode]; };
  if (is(DD_MODE_FAIL)) return kNotWriting;
  if (is(DD_MODE_RO)) return look.started_read_only ? kWell : kNotWriting;
  if (is(DD_MODE_OUT_OF_SPACE) || look.is_device_full) return kFull;
  return look.is_low ? kLow : kWell;
}

std::string state_sentence(const Look& look, const std::string& state) {
  const dd_space_figures& space = look.space;
  const std::string room =
      fmt::format("{} used, {} free", percent_text(space.data_used, space.data_total),
                  blocks_text(space.data_total - std::min(space.data_used, space.data_total)));
  const std::string advice = "Discard data, or grow a device and run dedupctl resize " + look.name;
  if (state == kNotWriting) {
    return fmt::format("{}: see dedupctl health {}",
                       look.mode == dd_mode_names[DD_MODE_FAIL] ? "All its I/O fails"
                                                                : "It is read-only after an error",
                       look.name);
  }
  if (state == kFull && look.is_device_full)
    return "The thin device below it is full, so writes wait or fail. Give that more space";
  if (state == kFull)
    return fmt::format("It is out of space ({}), so writes wait or fail. {}", room, advice);
  if (state == kLow) return fmt::format("It is low on space ({}). {}", room, advice);
  return fmt::format("It works normally again ({})", room);
}

std::string mark_of(const Incident& incident) {
  return fmt::format("{} {}", incident.count, incident.time);
}

// An incident that could not be stored leaves an older one on record after a restart.
bool is_fresh(const Incident& incident, const Marks& known) {
  const auto mark = known.find(incident.kind);
  uint64_t count = 0;
  uint64_t time = 0;
  if (mark != known.end()) std::istringstream(mark->second) >> count >> time;
  return incident.count > count || incident.time > time;
}

}  // namespace

std::vector<Notice> find_news(const Look& look, Marks& known) {
  const std::string state = state_of(look);
  const auto before = known.find(kStateMark);
  bool tells_state = state != (before != known.end() ? before->second : kWell);
  Notice present{.event = state,
                 .message = state_sentence(look, state),
                 .is_state = true,
                 .is_passing = state == kWell || state == kLow,
                 .marks = {{kStateMark, state}}};
  std::vector<Notice> notices;
  for (const Incident& incident : look.incidents) {
    if (!is_fresh(incident, known)) continue;
    const std::string record = "On record: " + incident_phrase(incident);
    const bool is_state = incident.kind == kFull || incident.kind == kNotWriting;
    tells_state |= is_state;
    if (incident.kind != state) {
      notices.push_back({.event = incident.kind, .message = record, .is_state = is_state});
      if (is_state) notices.back().marks[kStateMark] = incident.kind;
    } else {
      present.message += ". " + record;
    }
    (incident.kind != state ? notices.back() : present).marks[incident.kind] = mark_of(incident);
  }
  if (tells_state) notices.push_back(present);

  // The count starts again once the record has been cleared.
  if (look.incidents.empty()) known.clear();
  known[kStateMark] = state;
  for (const Incident& incident : look.incidents) known[incident.kind] = mark_of(incident);
  for (Notice& notice : notices) {
    notice.message = printable(look.name + ": " + notice.message);
    notice.time = look.time;
  }
  return notices;
}

}  // namespace dedup::alerts
