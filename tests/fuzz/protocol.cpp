// SPDX-License-Identifier: GPL-2.0-or-later
// Any words, as a table line and as a message: what is accepted must be allowed and print back.
#include <dm-dedup/protocol.h>

#include <memory>
#include <string>
#include <vector>

#include "input.hpp"

namespace {

void try_table_line(const std::vector<char*>& argv) {
  dd_table_line line;
  if (dd_parse_table_line(argv.size(), argv.data(), &line) != nullptr) return;
  REQUIRE(line.data == argv[0] && (line.metadata == nullptr || line.metadata == argv[1]));
  REQUIRE(line.settings.present >> DD_SETTING_COUNT == 0);
  REQUIRE((line.settings.present != 0) == (argv.size() > 3));
  for (unsigned setting = 0; setting < DD_SETTING_COUNT; ++setting) {
    if (dd_layer_has(&line.settings, setting))
      require_round_trip(setting, line.settings.values[setting]);
  }
}

void require_label(const dd_range& range, std::string_view hex) {
  const size_t length = strnlen(range.label, DD_LABEL_SIZE);
  REQUIRE(length != 0 && length < DD_LABEL_SIZE && hex.size() == 2 * length);
  for (size_t i = 0; i < length; ++i) {
    REQUIRE(std::stoi(std::string(hex.substr(2 * i, 2)), nullptr, 16) == (range.label[i] & 0xff));
  }
}

void require_runs(const dd_message& message, const std::vector<char*>& argv) {
  REQUIRE(message.runs != 0 && message.runs <= DD_SHARE_RUNS &&
          argv.size() == 1 + 3 * message.runs + message.value);
  __uint128_t blocks = 0;
  for (const dd_share_run& run : std::span(message.run, message.runs)) {
    REQUIRE(run.count != 0);
    blocks += run.count;
  }
  REQUIRE(blocks <= DD_STEP_BLOCKS);
}

void require_chunks(const dd_message& message, const std::vector<char*>& argv) {
  REQUIRE(message.chunks != 0 && message.chunks <= DD_LEDGER_CHUNKS &&
          argv.size() == 1 + 2 * message.chunks);
  for (size_t i = 0; i < message.chunks; ++i) {
    std::array<char, DD_MASK_DIGITS + 1> mask{};
    dd_mask_print(&message.chunk[i], mask.data());
    REQUIRE(message.chunk[i].number == strtoull(argv[1 + 2 * i], nullptr, 10));
    REQUIRE(strcmp(mask.data(), argv[2 + 2 * i]) == 0);
  }
}

void try_message(const std::vector<char*>& argv) {
  dd_message message;
  if (dd_parse_message(argv.size(), argv.data(), &message) != nullptr) return;
  REQUIRE(message.setting >= -1 && message.setting < DD_SETTING_COUNT);
  if (message.verb == DD_MSG_SET || message.verb == DD_MSG_STORE)
    require_round_trip(message.setting, message.value);
  const auto require_span = [&](size_t word) {
    REQUIRE(message.first == strtoull(argv.at(word), nullptr, 10));
    REQUIRE(message.count == strtoull(argv.at(word + 1), nullptr, 10));
  };
  switch (message.verb) {
    case DD_MSG_MAP:
    case DD_MSG_UNSHARE:
    case DD_MSG_FINGERPRINTS:
    case DD_MSG_VERIFY:
    case DD_MSG_MOVE:
    case DD_MSG_GROUPS:
    case DD_MSG_SCRUB:
    case DD_MSG_REFERRERS:
    case DD_MSG_DISK:
      return require_span(1);
    case DD_MSG_CLONE:
    case DD_MSG_ARM:
    case DD_MSG_DIFFERS:
      return require_span(2);
    case DD_MSG_CHANGED:
      return require_span(3);
    case DD_MSG_RANGE_ADD:
      require_span(3);
      REQUIRE(message.range.flags == (argv.size() == 6 ? DD_RANGE_PROTECT : 0));
      [[fallthrough]];
    case DD_MSG_RANGE_REMOVE:
      return require_label(message.range, argv.at(2));
    case DD_MSG_SHARE:
      return require_runs(message, argv);
    case DD_MSG_EVACUATE:
      REQUIRE(message.runs != 0 && message.runs <= DD_SHARE_RUNS &&
              argv.size() == 1 + 2 * message.runs);
      for (const dd_share_run& run : std::span(message.run, message.runs))
        REQUIRE(run.count != 0 && run.count <= DD_STEP_BLOCKS);
      return;
    case DD_MSG_PIN:
    case DD_MSG_UNPIN:
    case DD_MSG_HOLD:
    case DD_MSG_RELEASE:
      return require_chunks(message, argv);
    case DD_MSG_PACK:
      REQUIRE(message.first == strtoull(argv.at(1), nullptr, 10) &&
              argv.size() == 4 + message.value + message.count);
      return;
    case DD_MSG_MEND:
      REQUIRE(strlen(message.content) == 2 * DD_BLOCK_SIZE);
      return;
    case DD_MSG_GRANT:
      REQUIRE(message.first == strtoull(argv.at(1), nullptr, 10));
      REQUIRE(message.value < DD_GRANT_COUNT &&
              strcmp(dd_grant_names[message.value], argv.at(2)) == 0);
      return;
    default:
      REQUIRE(message.runs == 0 && message.chunks == 0 && message.count == 0);
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  // Each word has an allocation of its own size, so that reading past its end is caught.
  std::vector<std::unique_ptr<char[]>> words;
  std::vector<char*> argv;
  for (std::string_view rest(reinterpret_cast<const char*>(data), size); !rest.empty();) {
    const std::string_view word = rest.substr(0, rest.find(' '));
    argv.push_back(words.emplace_back(std::make_unique<char[]>(word.size() + 1)).get());
    word.copy(argv.back(), word.size());
    rest.remove_prefix(std::min(word.size() + 1, rest.size()));
  }
  argv.shrink_to_fit();
  try_table_line(argv);
  try_message(argv);
  return 0;
}
