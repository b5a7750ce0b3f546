// SPDX-License-Identifier: GPL-2.0-or-later
// Any words, as a table line and as a message: what is accepted must be allowed and print back.
#include <dm-dedup/protocol.h>

#include <memory>
#include <string_view>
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

void try_message(const std::vector<char*>& argv) {
  dd_message message;
  if (dd_parse_message(argv.size(), argv.data(), &message) != nullptr) return;
  REQUIRE(message.setting >= -1 && message.setting < DD_SETTING_COUNT);
  if (message.verb == DD_MSG_SET || message.verb == DD_MSG_STORE)
    require_round_trip(message.setting, message.value);
  if (message.verb == DD_MSG_MAP) {
    REQUIRE(message.first == strtoull(argv[1], nullptr, 10));
    REQUIRE(message.count == strtoull(argv[2], nullptr, 10));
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
