// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/damage.hpp"

#include <fmt/format.h>

#include <array>
#include <ctime>

namespace dedup {

DamageCounts damage_of(const Statistics& statistics) {
  return {.bad_blocks = statistics.number(DD_STAT_BAD_BLOCKS),
          .overflowed = statistics.flag(DD_STAT_OVERFLOWED),
          .lost_blocks = statistics.number(DD_STAT_LOST_BLOCKS),
          .verified_at = statistics.number(DD_STAT_VERIFIED_AT),
          .checked_blocks = statistics.number(DD_STAT_CHECKED_BLOCKS),
          .unchecked_blocks = statistics.number(DD_STAT_UNCHECKED_BLOCKS)};
}

std::vector<std::string> damage_phrases(const DamageCounts& damage) {
  constexpr const char* kAdvice = "(dedupctl verify names the ranges to restore)";
  std::vector<std::string> phrases;
  if (damage.overflowed) {
    phrases.push_back(fmt::format("{} bad blocks on record, and more that it had no room for {}",
                                  damage.bad_blocks, kAdvice));
  } else if (damage.bad_blocks != 0) {
    phrases.push_back(fmt::format("{} bad blocks {}", damage.bad_blocks, kAdvice));
  }
  if (damage.lost_blocks != 0) {
    phrases.push_back(fmt::format("{} lost blocks {}", damage.lost_blocks, kAdvice));
  }
  return phrases;
}

std::string verification_phrase(const DamageCounts& damage) {
  if (damage.verified_at == 0) return "not yet verified";
  return fmt::format("verified {}: {} blocks checked, {} not", time_text(damage.verified_at),
                     damage.checked_blocks, damage.unchecked_blocks);
}

std::string time_text(uint64_t seconds) {
  const auto time = static_cast<std::time_t>(seconds);
  std::tm local{};
  std::array<char, 32> text{};
  if (localtime_r(&time, &local) != nullptr)
    std::strftime(text.data(), text.size(), "%F %T", &local);
  return text.data();
}

}  // namespace dedup
