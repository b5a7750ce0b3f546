// SPDX-License-Identifier: GPL-2.0-or-later
#include "shrink/tail.hpp"

#include <fmt/format.h>

#include <sstream>

namespace dedup::shrink {

uint64_t read_numbers(const pass::Primitives& volume, const std::string& message, size_t per_line,
                      const std::function<void(std::span<const uint64_t>)>& visit) {
  std::vector<uint64_t> numbers(per_line);
  return read_page(volume.send(message), [&](const std::string& line) {
    std::istringstream words(line);
    for (uint64_t& number : numbers) words >> number;
    if (!words) reject_reply(line);
    visit(numbers);
  });
}

TailUse use_beyond(const pass::Primitives& volume, PhysicalBlock first) {
  TailUse use;
  uint64_t from = first.value();
  do {
    from = read_numbers(volume, fmt::format("beyond {}", from), 3, [&](const auto& line) {
      use = {use.data + line[0], use.in_packs + line[1], use.pages + line[2]};
    });
  } while (from != 0);
  return use;
}

bool has_bad_block_beyond(const pass::Primitives& volume, PhysicalBlock first) {
  return !volume.send(fmt::format("damage {}", first.value())).starts_with("next");
}

}  // namespace dedup::shrink
