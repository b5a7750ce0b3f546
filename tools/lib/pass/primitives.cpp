// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/primitives.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>

#include "live/module.hpp"
#include "pool/pool.hpp"

namespace dedup::pass {
namespace {

// Removes and returns what precedes the separator.
std::string_view take(std::string_view& text, char separator) {
  const std::string_view head = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(head.size() + 1, text.size()));
  return head;
}

uint64_t value_in_force(const std::vector<SettingState>& settings, dd_setting setting) {
  const auto found = std::ranges::find(settings, dd_settings[setting].key, &SettingState::key);
  __u64 value = 0;
  if (found == settings.end() ||
      dd_setting_parse(setting, found->in_force.c_str(), &value) != nullptr) {
    reject_reply(dd_settings[setting].key);
  }
  return value;
}

// Removes from `offers` as many as fit in one message, and returns that.
std::string share_message(std::span<const Offer>& offers) {
  std::string message = "share";
  size_t taken = 0;
  const size_t most = std::min<size_t>(offers.size(), DD_STEP_BLOCKS);
  for (unsigned runs = 0; runs < DD_SHARE_RUNS && taken < most; ++runs) {
    const Offer& head = offers[taken];
    uint64_t count = 1;
    while (taken + count < most && offers[taken + count].logical == head.logical + count &&
           offers[taken + count].physical == head.physical + count) {
      ++count;
    }
    message += fmt::format(" {} {} {}", head.logical.value(), head.physical.value(), count);
    taken += count;
  }
  offers = offers.subspan(taken);
  return message;
}

}  // namespace

// A pass parses a line for every block, so this allocates nothing.
class Primitives::Line {
 public:
  explicit Line(std::string_view text) : whole_(text), rest_(text) {}

  std::string_view word() { return take(rest_, ' '); }

  bool is_at_end() const { return rest_.empty(); }

  // Takes that word if it comes next.
  bool skip(std::string_view wanted) { return rest_.starts_with(wanted) && word() == wanted; }

  uint64_t number(int base = 10) {
    const std::string_view digits = word();
    uint64_t value = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), value, base);
    if (error != std::errc() || end != digits.end()) reject_reply(whole_);
    return value;
  }

 private:
  std::string_view whole_;
  std::string_view rest_;
};

Primitives::Primitives(std::string name, Transport transport)
    : name_(std::move(name)), transport_(std::move(transport)) {
  const Statistics current = statistics();
  learn_size(current);
  is_pool_ = pool::is_pool(current);
  uuid_ = send("uuid");
  uuid_.erase(uuid_.find_last_not_of('\n') + 1);
  // It names a folder.
  if (uuid_.empty() || uuid_.find_first_not_of("0123456789abcdef-") != std::string::npos) {
    reject_reply(uuid_);
  }
}

Primitives::Primitives(const std::string& name)
    : Primitives(name, [name](const std::string& text) { return send_to_module(name, text); }) {}

Span Primitives::region(uint64_t number) const {
  const uint64_t first = std::min(number * kRegionBlocks, blocks_);
  return {LogicalBlock(first), std::min(kRegionBlocks, blocks_ - first)};
}

void Primitives::check_disks_known() const {
  if (!is_pool_ || !pool::awaits_disks(statistics())) return;
  throw Interrupted(
      fmt::format("{0}: Waiting to be told of its disks: see dedupctl disk start {0}", name_));
}

void Primitives::check_identity() const {
  if (!send("uuid").starts_with(uuid_)) throw Interrupted(name_ + ": The volume was replaced");
}

std::string Primitives::send(const std::string& message) const {
  try {
    return transport_(message);
  } catch (const SystemError& error) {
    switch (error.code()) {
      case EAGAIN:
        throw Interrupted(
            fmt::format("{0}: The volume is suspended: run dmsetup resume {0}", name_));
      case EROFS:
        throw Interrupted(name_ + ": The volume cannot be written: see dedupctl stats");
      case ENXIO:
        throw Interrupted(name_ + ": The volume was stopped");
      case ERANGE:
        throw Interrupted(name_ + ": The volume is smaller than when this work began");
      default:
        throw SystemError(error.code(), fmt::format("{}: The message '{}' failed", name_,
                                                    message.substr(0, message.find(' '))));
    }
  }
}

uint64_t Primitives::page(const std::string& message, const Visitor& visit) const {
  const std::string reply = send(message);
  for (std::string_view rest = reply; !rest.empty();) {
    const std::string_view text = take(rest, '\n');
    Line line(text);
    if (text.starts_with("next ")) {
      line.word();
      return line.number();
    }
    visit(line);
  }
  reject_reply("no cursor");
}

LogicalBlock Primitives::step(const std::string& verb, Span span, const Visitor& visit) const {
  const LogicalBlock next(
      page(fmt::format("{} {} {}", verb, span.first.value(), span.blocks), visit));
  if (next <= span.first) reject_reply("the cursor does not advance");
  return std::min(next, span.end());
}

void Primitives::walk(const std::string& verb, Span span, const Visitor& visit) const {
  for (LogicalBlock at = span.first; at < span.end();)
    at = step(verb, {at, span.end() - at}, visit);
}

Thresholds Primitives::thresholds() const {
  const std::vector<SettingState> settings = parse_settings(send("get"));
  // `dedupctl map` also runs between the upgrade of the tools and that of the module.
  const auto newer = [&](dd_setting which) -> uint64_t {
    const dd_setting_info& info = dd_settings[which];
    const bool has = std::ranges::find(settings, info.key, &SettingState::key) != settings.end();
    return has ? value_in_force(settings, which) : info.initial;
  };
  return {value_in_force(settings, DD_SET_SETTLE_SECONDS),
          value_in_force(settings, DD_SET_HOT_READS),
          value_in_force(settings, DD_SET_SEQUENTIAL_PERCENT),
          value_in_force(settings, DD_SET_PROFILE) == DD_PROFILE_FLASH,
          newer(DD_SET_COLD_DAYS),
          newer(DD_SET_COMPRESSION) != DD_OFF,
          value_in_force(settings, DD_SET_LOW_WATER_PERCENT)};
}

uint64_t Primitives::setting(dd_setting which) const {
  return value_in_force(parse_settings(send("get")), which);
}

void Primitives::for_each_extent(Span span, const std::function<void(const Extent&)>& visit) const {
  walk_extents([this](const std::string& text) { return send(text); }, span.first, span.end(),
               visit);
}

void Primitives::list_extents(Span span, const std::function<void(const Extent&)>& visit) const {
  walk("map", span, [&](Line& line) {
    Extent extent{LogicalBlock(line.number())};
    if (!line.skip("lost")) extent.physical = PhysicalBlock(line.number());
    extent.blocks = line.number();
    extent.references = line.number();
    if (!line.is_at_end()) extent.places = line.number();
    if (extent.logical < span.first || extent.logical + extent.blocks > span.end())
      reject_reply("a block that was not asked for");
    visit(extent);
  });
}

Moment Primitives::moment() const {
  const std::string reply = send("cursor");
  std::string_view rest = reply;
  Line line(take(rest, '\n'));
  return {line.number(), line.number()};
}

void Primitives::for_each_change(Moment since, const std::function<void(Span)>& visit) const {
  walk(fmt::format("changed {} {}", since.history, since.generation), whole(), [&](Line& line) {
    visit({LogicalBlock(line.number()), line.number()});
  });
}

// No volume has this history, so all that it has counts as changed.
void Primitives::for_each_leaf(Span span, const std::function<void(Span)>& visit) const {
  walk("changed 0 0", span, [&](Line& line) {
    visit({LogicalBlock(line.number()), line.number()});
  });
}

void Primitives::drain_heat(const std::function<void(const Heat&)>& visit) const {
  uint64_t slot = 0;
  do {
    slot = page(fmt::format("heat {}", slot), [&](Line& line) {
      visit({line.number(), line.number(), line.number(), line.number(), line.number()});
    });
  } while (slot != 0);
}

std::vector<Mapping> Primitives::fingerprints(Span span) const {
  std::vector<Mapping> mappings;
  walk("fingerprints", span, [&](Line& line) {
    mappings.push_back({LogicalBlock(line.number()), PhysicalBlock(line.number()), line.number(),
                        line.number(16)});
    const LogicalBlock logical = mappings.back().logical;
    if (logical < span.first || logical >= span.end())
      reject_reply("a block that was not asked for");
  });
  return mappings;
}

std::vector<Answer> Primitives::share(std::span<const Offer> offers, bool whole) const {
  std::vector<Answer> answers;
  while (answers.size() < offers.size()) {
    std::span<const Offer> rest = offers.subspan(answers.size());
    const std::string message = share_message(rest) + (whole ? " whole" : "");
    const size_t end = offers.size() - rest.size();
    if (share_step(message, answers)) {
      if (answers.size() != end) reject_reply("not one answer for each block");
      continue;
    }
    // One bad sector must not end this pass and every later one.
    for (const Offer& offer : offers.subspan(answers.size(), end - answers.size())) {
      rest = {&offer, 1};
      if (whole || !share_step(share_message(rest), answers)) answers.push_back(Answer::kUnmapped);
    }
  }
  return answers;
}

bool Primitives::share_step(const std::string& message, std::vector<Answer>& answers) const {
  std::string reply;
  try {
    reply = send(message);
  } catch (const SystemError& error) {
    if (error.code() != EIO) throw;
    return false;
  }
  if (reply.empty() || reply.find_first_not_of("skdube\n") != std::string::npos)
    reject_reply(reply);
  for (const char letter : reply) {
    if (letter != '\n') answers.push_back(static_cast<Answer>(letter));
  }
  return true;
}

PackAnswer Primitives::pack(std::span<const LogicalBlock> blocks, Effort effort) const {
  std::array<dd_chunk, kRegionBlocks / DD_CHUNK_BLOCKS> chunks{};
  for (const LogicalBlock block : blocks) {
    const auto slot = static_cast<unsigned>(block.value() % kRegionBlocks);
    dd_chunk_add(&chunks[slot / DD_CHUNK_BLOCKS], slot % DD_CHUNK_BLOCKS);
  }
  std::string message = fmt::format("pack {}", blocks.front().value() / kRegionBlocks);
  for (const dd_chunk& chunk : chunks) {
    std::array<char, DD_MASK_DIGITS + 1> mask{};
    dd_mask_print(&chunk, mask.data());
    message += fmt::format(" {}", mask.data());
  }
  message += std::array{"", " all", " try"}[static_cast<size_t>(effort)];
  try {
    const std::string reply = send(message);
    std::string_view rest = reply;
    Line line(take(rest, '\n'));
    return {line.number(), line.number(), line.number(), line.number()};
  } catch (const SystemError& error) {
    if (error.code() == EIO) return {.met_damage = true};
    if (error.code() == ENOSPC) return {.no_room = blocks.size()};
    if (effort == Effort::kTrial) return {};
    if (error.code() == EPERM) throw Interrupted(name_ + ": Compression was turned off");
    if (error.code() == EBUSY) throw Interrupted(name_ + ": Awaiting the recount");
    throw;
  }
}

bool Primitives::declare_unpacked() const {
  try {
    send("unpacked");
    return true;
  } catch (const SystemError& error) {
    if (error.code() != EBUSY) throw;
    return false;
  }
}

PhysicalBlock Primitives::list_free(PhysicalBlock from,
                                    const std::function<void(PhysicalSpan)>& visit) const {
  const PhysicalBlock next(page(fmt::format("free {}", from.value()), [&](Line& line) {
    const PhysicalSpan run{PhysicalBlock(line.number()), line.number()};
    if (run.blocks > DD_GROUP_BLOCKS) reject_reply("a free run that is longer than a group");
    visit(run);
  }));
  if (next < from) reject_reply("the cursor goes back");
  return next;
}

Move Primitives::move(Span span, std::optional<PhysicalBlock> to) const {
  try {
    if (to) {
      send(fmt::format("move {} {} {}", span.first.value(), span.blocks, to->value()));
    } else {
      walk("move", span, [](Line&) {});
    }
    return Move::kDone;
  } catch (const SystemError& error) {
    if (error.code() != ENOSPC && error.code() != EIO) throw;
    return error.code() == EIO ? Move::kBadData : Move::kNoRoom;
  }
}

}  // namespace dedup::pass
