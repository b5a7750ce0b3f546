// SPDX-License-Identifier: GPL-2.0-or-later
#include "manage/known_damage.hpp"

#include <fmt/format.h>

#include <sstream>

#include "base/error.hpp"
#include "base/span_set.hpp"
#include "live/damage.hpp"
#include "sys/interruption.hpp"

namespace dedup::pool {
namespace {

SpanSet recorded_bad_blocks(const Pool& pool) {
  SpanSet bad;
  uint64_t next = 0;
  do {
    const uint64_t asked = next;
    next = read_page(pool.send(fmt::format("damage {}", asked)), [&](const std::string& line) {
      Area run;
      if (!(std::istringstream(line) >> run.first >> run.blocks)) reject_reply(line);
      bad.add({run.first, run.end()});
    });
    if (next != 0 && next <= asked) reject_reply("the cursor does not advance");
  } while (next != 0);
  return bad;
}

uint64_t sound_blocks_at_start(const Extent& extent, const SpanSet& bad) {
  if (!extent.physical) return 0;
  const uint64_t address = extent.physical->value();
  // The record knows a pack by its head.
  const uint64_t first = extent.is_packed() ? dd_pack_head(address) : address;
  const std::vector<Span> sound =
      bad.missing({first, first + (extent.is_packed() ? 1 : extent.blocks)});
  if (sound.empty() || sound.front().start != first) return 0;
  return extent.is_packed() ? extent.blocks : sound.front().size();
}

}  // namespace

std::optional<uint64_t> first_known_damage(const Pool& pool, Area area) {
  const SpanSet bad = recorded_bad_blocks(pool);
  std::optional<uint64_t> found;
  pool.volume().for_each_extent(LogicalBlock(area.first), area.blocks, [&](const Extent& extent) {
    check_interruption();
    const uint64_t sound = sound_blocks_at_start(extent, bad);
    if (!found && sound < extent.blocks)
      found = (extent.logical.value() + sound - area.first) * kBlockSize;
  });
  return found;
}

void warn_of_damage(const Pool& pool, const Record& record) try {
  const Statistics statistics = pool.volume().statistics();
  if (damage_phrases(damage_of(statistics)).empty() && statistics.number(DD_STAT_BAD_LEAVES) == 0)
    return;
  if (const auto byte = first_known_damage(pool, record.area)) {
    pool.note(fmt::format(
        "{}: Its data at byte {} is DAMAGED, as its source's is: run dedupctl verify {}",
        pool.title(record), *byte, pool.name()));
  }
} catch (const Error& error) {
  pool.note(fmt::format("{}: Cannot look for damage in it. {}", pool.title(record), error.what()));
}

}  // namespace dedup::pool
