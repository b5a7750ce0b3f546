// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/ledger.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <sstream>

namespace dedup::cluster {
namespace {

void require_reply(bool is_sound, const std::string& reply) {
  if (!is_sound) reject_reply(reply.substr(0, 80));
}

std::string mask_text(const Mask& mask) {
  dd_chunk chunk{};
  for (unsigned bit = 0; bit < kChunkBlocks; ++bit) {
    if (mask[bit]) dd_chunk_add(&chunk, bit);
  }
  std::array<char, DD_MASK_DIGITS + 1> text{};
  dd_mask_print(&chunk, text.data());
  return text.data();
}

Mask mask_from(const std::string& text) {
  dd_chunk chunk{};
  require_reply(dd_mask_parse(text.c_str(), &chunk), text);
  Mask mask;
  for (unsigned bit = 0; bit < kChunkBlocks; ++bit) mask[bit] = dd_chunk_has(&chunk, bit);
  return mask;
}

}  // namespace

Membership Ledger::membership() const {
  if (const auto member = parse_membership(volume_.send("member"))) return *member;
  throw Error(volume_.name() + ": The volume is no member of a cluster");
}

uint64_t Ledger::group_count() const {
  return parse_sizes(volume_.send("sizes")).data_blocks / kGroupBlocks;
}

void Ledger::await_recount() const {
  throw pass::Interrupted(volume_.name() + ": Awaiting the recount");
}

Groups Ledger::recounted(Groups groups) const {
  for (const auto& [number, group] : groups) {
    if (group.awaits_recount) await_recount();
  }
  return groups;
}

Groups Ledger::list(uint64_t first, uint64_t end) const {
  Groups found;
  while (first < end) {
    const std::string reply = volume_.send(fmt::format("groups {} {}", first, end - first));
    const uint64_t next = read_page(reply, [&](const std::string& line) {
      std::istringstream words(line);
      uint64_t number = 0;
      std::string grant;
      words >> number >> grant;
      Group& group = found[number];
      words >> group.used >> group.references >> group.entered >> group.awaits_recount;
      const auto* name = std::ranges::find(dd_grant_names, grant);
      require_reply(words && name != std::end(dd_grant_names), line);
      group.grant = static_cast<dd_grant>(name - dd_grant_names);
    });
    require_reply(next > first, reply);
    first = next;
  }
  return found;
}

Entries Ledger::entries(uint64_t group) const {
  Entries found;
  const pass::Span span{LogicalBlock(DD_LEDGER_BASE + group * kGroupBlocks), kGroupBlocks};
  volume_.for_each_extent(span, [&](const Extent& extent) {
    if (extent.references == 0) await_recount();
    for (uint64_t i = 0; i < extent.blocks; ++i) {
      const PhysicalBlock block(extent.logical.value() - DD_LEDGER_BASE + i);
      found.all.add(block);
      if (extent.references > 1) found.mapped.add(block);
    }
  });
  return found;
}

bool Ledger::set_grant(uint64_t group, dd_grant grant) const {
  try {
    volume_.send(fmt::format("grant {} {}", group, dd_grant_names[grant]));
    return true;
  } catch (const SystemError& error) {
    if (error.code() != EBUSY) throw;
    return false;
  }
}

BlockSet Ledger::change(const char* verb, const BlockSet& blocks) const {
  BlockSet done;
  for (const BlockSet& part : blocks.split(DD_LEDGER_CHUNKS)) {
    std::string message = verb;
    for (const auto& [chunk, mask] : part) message += fmt::format(" {} {}", chunk, mask_text(mask));
    std::istringstream lines;
    try {
      lines.str(volume_.send(message));
    } catch (const SystemError& error) {
      if (error.code() != ENOSPC) throw;
      throw LedgerFull(volume_.name() +
                       ": The metadata device has no room for more pins and holds: grow it, and "
                       "run dedupctl resize");
    }
    for (const auto& [chunk, mask] : part) {
      std::string line;
      lines >> line;
      done.add(chunk, mask_from(line) & mask);
    }
  }
  return done;
}

}  // namespace dedup::cluster
