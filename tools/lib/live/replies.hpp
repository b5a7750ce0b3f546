// SPDX-License-Identifier: GPL-2.0-or-later
// What the module answers, as typed values. protocol.h has the grammar. Whatever a newer module
// adds is kept; a reply that makes no sense throws Error.
#pragma once

#include <dm-dedup/counters.h>
#include <dm-dedup/layout.h>

#include <functional>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "base/blocks.hpp"

namespace dedup {

[[noreturn]] void reject_reply(std::string_view what);

using Value = std::variant<uint64_t, bool, std::string>;

struct Status {
  std::string mode;
  dd_space_figures space;
  bool recounting;
};

Status parse_status(const std::string& line);

dd_geometry parse_sizes(const std::string& reply);

// What a cluster's member answers to `member`.
struct Membership {
  uint64_t slot = 0;
  uint64_t writable_blocks = 0;
  uint64_t unheld_blocks = 0;
};

// None for a volume that is in no cluster.
std::optional<Membership> parse_membership(const std::string& reply);

class Statistics {
 public:
  explicit Statistics(const std::string& reply);

  const std::vector<std::pair<std::string, Value>>& all() const { return values_; }
  // An older module lacks some.
  bool has(dd_counter counter) const;
  uint64_t number(dd_counter counter) const;
  // For what an older module does not count, because it cannot happen there.
  uint64_t number_or_0(dd_counter counter) const;
  bool flag(dd_counter counter) const;
  bool flag_or_false(dd_counter counter) const { return has(counter) && flag(counter); }
  std::string mode() const;

 private:
  template <typename T>
  T get(dd_counter counter) const;

  std::vector<std::pair<std::string, Value>> values_;
};

struct SettingState {
  std::string key;
  std::string value;
  std::string source;
  std::string in_force;  // differs from the value only for `auto`
};

std::vector<SettingState> parse_settings(const std::string& reply);

struct NamedRange {
  std::string label;
  LogicalBlock first;
  uint64_t blocks;
  bool protect;

  bool operator==(const NamedRange&) const = default;
};

struct Stream {
  uint64_t number;
  NamedRange range;  // a slice has no label
  std::array<uint64_t, DD_STREAM_COUNTER_COUNT> counters;
};

std::vector<Stream> parse_streams(const std::string& reply);

// Visits each line before "next", and returns the number that follows that.
using LineVisitor = std::function<void(const std::string&)>;
uint64_t read_page(const std::string& reply, const LineVisitor& visit);
// The same for a walk, which must go on beyond `asked`.
LogicalBlock parse_next(
    const std::string& reply, LogicalBlock asked,
    const LineVisitor& visit = [](const std::string& line) { reject_reply(line); });

struct Extent {
  LogicalBlock logical;
  std::optional<PhysicalBlock> physical;  // none if the data is lost
  uint64_t blocks;
  uint64_t references;  // 0 if lost, or while a recount is awaited
  // Of the pack, if `physical` is a packed address. The references are then all those into it.
  uint64_t places = 0;

  bool is_packed() const { return physical && dd_is_packed(physical->value()); }
  bool operator==(const Extent&) const = default;
};

// Asks through `send` for one page of the map after another, and visits each extent in
// [first, end) once, joined with those that continue it.
void walk_extents(const std::function<std::string(const std::string&)>& send, LogicalBlock first,
                  LogicalBlock end, const std::function<void(const Extent&)>& visit);

}  // namespace dedup
