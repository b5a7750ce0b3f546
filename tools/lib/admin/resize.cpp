// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/resize.hpp"

#include <dm-dedup/validate.h>
#include <fmt/format.h>

#include <algorithm>
#include <sstream>

#include "base/error.hpp"
#include "base/text.hpp"
#include "live/writable.hpp"
#include "sys/kernel_log.hpp"

namespace dedup {
namespace {

bool covers(const dd_geometry& larger, const dd_geometry& smaller) {
  return larger.logical_blocks >= smaller.logical_blocks &&
         larger.data_blocks >= smaller.data_blocks &&
         larger.metadata_blocks >= smaller.metadata_blocks;
}

void refuse_shrunken_device(const std::string& name, std::string_view role, uint64_t needed,
                            uint64_t blocks) {
  if (blocks >= needed) return;
  throw Error(fmt::format("{}: The {} device has shrunk: grow it back from {} to {} bytes at once",
                          name, role, blocks * kBlockSize, needed * kBlockSize));
}

}  // namespace

bool Growth::changes_anything() const { return !covers(before, after); }

WantedSize::WantedSize(const std::string& text) : is_relative_(text.starts_with('+')) {
  if (text.starts_with('-')) {
    throw UsageError(fmt::format(
        "--size '{}' is refused, since it cannot shrink by an amount: give the new size, or what "
        "to add as in +1G",
        text));
  }
  blocks_ = parse_logical_size(text.substr(is_relative_ ? 1 : 0));
}

uint64_t WantedSize::blocks_from(uint64_t present) const {
  if (!is_relative_) return blocks_;
  if (blocks_ <= DD_MAX_LOGICAL_BLOCKS - present) return present + blocks_;
  throw Error(fmt::format("A volume has at most 4P, so this one can grow by at most {}K",
                          (DD_MAX_LOGICAL_BLOCKS - present) * 4));
}

Growth plan_growth(const std::string& name, const dd_geometry& before, const dd_geometry& offered) {
  if (offered.logical_blocks < before.logical_blocks) {
    throw Error(fmt::format(
        "{}: A volume cannot shrink unless you add --shrink: it has {} bytes ({}), and --size asks "
        "for {} ({})",
        name, before.logical_blocks * kBlockSize, blocks_text(before.logical_blocks),
        offered.logical_blocks * kBlockSize, blocks_text(offered.logical_blocks)));
  }
  refuse_shrunken_device(name, "data", before.data_blocks, offered.data_blocks);
  refuse_shrunken_device(name, "metadata", before.metadata_blocks, offered.metadata_blocks);
  dd_geometry after = offered;
  if (after.member != 0) after.data_blocks -= after.data_blocks % DD_GROUP_BLOCKS;
  const uint64_t usable = after.data_blocks;
  if (dd_is_split(&after)) {
    after.data_blocks = std::min(after.data_blocks, dd_groups(&after) * DD_GROUP_BLOCKS);
  }
  if (const char* fault = dd_geometry_fault(&after)) throw Error(name + ": " + fault);
  return {before, after, usable};
}

uint64_t parse_limit(const std::string& sizes) {
  std::istringstream words(sizes);
  uint64_t size = 0;
  uint64_t limit = 0;
  words >> size >> size >> size >> limit;
  return limit;
}

uint64_t limit_of(const RunningVolume& volume) { return parse_limit(volume.send("sizes")); }

Growth plan_resize(const RunningVolume& volume, const std::optional<WantedSize>& size) {
  return plan_resize(volume, size, limit_of(volume));
}

Growth plan_resize(const RunningVolume& volume, const std::optional<WantedSize>& size,
                   uint64_t limit) {
  const dd_geometry before = volume.sizes();
  const Devices devices(volume.devices(), Access::kPeek);
  const uint64_t allowed = limit != 0 ? std::max<uint64_t>(limit, before.data_blocks) : UINT64_MAX;
  Growth growth = plan_growth(
      volume.name(), before,
      {size ? size->blocks_from(before.logical_blocks) : before.logical_blocks,
       std::min(devices.data->blocks(), allowed), devices.metadata ? devices.metadata->blocks() : 0,
       volume.membership() ? 1U : 0U});
  growth.limit = limit;
  if (growth.changes_anything()) refuse_read_only(volume);
  return growth;
}

void resize_volume(const RunningVolume& volume, const Growth& growth) {
  if (!growth.changes_anything()) return;
  volume.require_changeable();
  const dd_geometry& after = growth.after;
  volume.send(
      fmt::format("grow {} {} {}", after.logical_blocks, after.data_blocks, after.metadata_blocks));
  KernelLog log;
  reload_volume(volume, after.logical_blocks);
  if (!covers(volume.sizes(), after)) {
    throw Error(volume.name() + ": The volume has not grown" + log.explanation());
  }
  // A superblock that could not be written shows only in the mode.
  volume.require_changeable();
}

void reload_volume(const RunningVolume& volume, uint64_t logical_blocks) {
  // The live table has the live settings too.
  mapper::Target table = volume.table();
  table.sectors = logical_blocks * DD_BLOCK_SECTORS;
  KernelLog log;
  try {
    mapper::reload(volume.name(), table);
  } catch (const SystemError& error) {
    throw Error(error.what() + log.explanation());
  }
}

}  // namespace dedup
