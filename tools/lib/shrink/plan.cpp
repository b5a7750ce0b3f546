// SPDX-License-Identifier: GPL-2.0-or-later
#include "shrink/plan.hpp"

#include <fmt/format.h>

#include "adopt/content.hpp"
#include "base/text.hpp"
#include "live/idle_span.hpp"
#include "live/writable.hpp"
#include "sys/sysfs.hpp"

namespace dedup::shrink {
namespace {

constexpr uint64_t kMebibyteBlocks = (1 << 20) / kBlockSize;

void require_shrinkable(const RunningVolume& volume) {
  if (volume.membership()) {
    throw Error(volume.name() +
                ": A cluster's member cannot shrink, since it shares its device with others");
  }
  refuse_read_only(volume);
  // Once writing has ended, the sizes that it reports may not be those on disk.
  volume.require_changeable();
}

uint64_t wanted_limit(const RunningVolume& volume, uint64_t blocks) {
  const FileDevice device(volume.devices().data, Access::kPeek);
  if (blocks <= device.blocks()) return blocks < device.blocks() ? blocks : 0;
  throw Error(fmt::format(
      "{}: --device-size asks for {} bytes, and {} has only {}: grow that first, or say 'all'",
      volume.name(), blocks * kBlockSize, device.name(), device.bytes()));
}

// With the reserves held, whatever the setting is now.
bool fits(dd_geometry geometry, uint64_t data_blocks, const TailUse& all) {
  geometry.data_blocks = data_blocks;
  const dd_usage usage{all.data, all.pages, 0, 0};
  const dd_space_figures space = dd_space_figures_of(&geometry, &usage, true);
  return space.data_total > space.data_used;
}

void require_room(const pass::Primitives& volume, const dd_geometry& after) {
  const TailUse all = use_beyond(volume, PhysicalBlock(0));
  if (fits(after, after.data_blocks, all)) return;
  // In MiB. The reserves and the tables take far less than half.
  uint64_t low = after.data_blocks / kMebibyteBlocks;
  uint64_t high = 2 * (all.blocks() + DD_MIN_DEVICE_BLOCKS) / kMebibyteBlocks;
  while (low + 1 < high) {
    const uint64_t middle = (low + high) / 2;
    (fits(after, middle * kMebibyteBlocks, all) ? high : low) = middle;
  }
  throw Error(fmt::format(
      "{}: It does not fit in {}: with its tables and reserves, the {} that it stores needs a "
      "--device-size of at least {}M. Discard some data, or see dedupctl optimize --all",
      volume.name(), blocks_text(after.data_blocks), blocks_text(all.data), high));
}

// A pack lies within one page of counts, and may leave a gap of nearly its length unused.
void require_room_for_packs(const pass::Primitives& volume, uint64_t limit, uint64_t needed) {
  uint64_t room = 0;
  const auto add = [&](pass::PhysicalSpan run) {
    const uint64_t end = std::min(run.end().value(), limit);
    for (uint64_t at = run.first.value(); at < end;) {
      const uint64_t length = std::min(end - at, DD_COUNT_SLOTS - at % DD_COUNT_SLOTS);
      room += length - std::min<uint64_t>(length, DD_PACK_MAX_LENGTH - 1);
      at += length;
    }
  };
  for (PhysicalBlock at(0); room < needed && at.value() < limit;) {
    const PhysicalBlock next = volume.list_free(at, add);
    if (std::exchange(at, next) == next) break;
  }
  if (room >= needed) return;
  throw Error(fmt::format(
      "{}: {} of packs have to move, but the free space before that size lies in small pieces, "
      "with room for only {}: give a larger --device-size, or discard some data",
      volume.name(), blocks_text(needed), blocks_text(room)));
}

TailUse examine_tail(const RunningVolume& running, const dd_geometry& after, uint64_t old_limit) {
  const pass::Primitives volume(running.name());
  const PhysicalBlock limit(after.data_blocks);
  volume.check_disks_known();
  // What has just been discarded is free only after this.
  volume.commit();
  // A limit that is in force has kept its room.
  if (old_limit == 0 || limit.value() < old_limit) require_room(volume, after);
  if (has_bad_block_beyond(volume, limit)) {
    throw Error(fmt::format(
        "{0}: A bad block lies beyond that size, and cannot be moved: mend, overwrite or discard "
        "what dedupctl verify {0} lists",
        volume.name()));
  }
  const TailUse use = use_beyond(volume, limit);
  require_room_for_packs(volume, limit.value(), use.in_packs);
  return use;
}

// The end of a filesystem may hold no data yet.
void refuse_larger_content(const RunningVolume& volume, const FileDevice& device, uint64_t size) {
  const adopt::Content content = adopt::examine_latest(device, device.sector_size());
  if (content.least_bytes <= size * kBlockSize) return;
  throw Error(
      fmt::format("{}: That size would cut off the end of its {}, which reaches {}: shrink that "
                  "first, or erase it with wipefs",
                  volume.name(), content.type, adopt::size_argument(content.least_bytes)));
}

void examine_end(const RunningVolume& volume, uint64_t size, uint64_t present) {
  if (size > present) {
    throw Error(fmt::format("{}: --size asks for more than its {} bytes ({}): leave out --shrink",
                            volume.name(), present * kBlockSize, blocks_text(present)));
  }
  if (size == present) return;
  const std::string cover =
      describe_cover(volume.number(), {size * kBlockSize, present * kBlockSize});
  if (!cover.empty()) {
    throw Error(fmt::format("{}: What lies beyond byte {} may be in use: {}. Shrink or remove that",
                            volume.name(), size * kBlockSize, cover));
  }
  // The page cache may have data that the module has not seen.
  FileDevice device(device_path(volume.number()), Access::kPeek);
  device.flush();
  refuse_larger_content(volume, device, size);
  refuse_content_beyond(volume, size);
}

}  // namespace

uint64_t parse_device_size(const std::string& text) {
  if (lower_case(text) == "all") return 0;
  const uint64_t blocks = parse_size(text, "--device-size") / kBlockSize;
  if (blocks >= DD_MIN_DEVICE_BLOCKS) return blocks;
  throw UsageError(fmt::format("--device-size '{}' is too small: a device has at least 32M", text));
}

void refuse_content_beyond(const RunningVolume& volume, uint64_t blocks) {
  for (const Stream& stream : volume.streams()) {
    const NamedRange& range = stream.range;
    if (range.label.empty() || range.first.value() + range.blocks <= blocks) continue;
    throw Error(fmt::format("{0}: The range '{1}' ends beyond that size: see dedupctl range {0}",
                            volume.name(), range.label));
  }
  volume.for_each_extent(LogicalBlock(blocks), volume.blocks() - blocks, [&](const Extent& extent) {
    throw Error(fmt::format(
        "{0}: Data lies beyond that size, from byte {1}. Once nothing needs it, blkdiscard --force "
        "--offset {2} /dev/mapper/{0} discards all that is there",
        volume.name(), extent.logical.byte_offset(), blocks * kBlockSize));
  });
}

Plan make_plan(const RunningVolume& volume, const Request& request) {
  if (request.lowers_size || request.device_blocks) require_shrinkable(volume);
  const uint64_t old_limit = limit_of(volume);
  const uint64_t limit =
      request.device_blocks ? wanted_limit(volume, *request.device_blocks) : old_limit;
  const Growth growth =
      plan_resize(volume, request.lowers_size ? std::nullopt : request.size, limit);
  Plan plan{growth, growth.after, limit != old_limit};
  if (request.lowers_size && request.size) {
    plan.after.logical_blocks = request.size->blocks_from(growth.before.logical_blocks);
    examine_end(volume, plan.after.logical_blocks, growth.before.logical_blocks);
  }
  if (request.device_blocks && growth.has_unfinished_shrink()) plan.after.data_blocks = limit;
  if (plan.lowers_size() || plan.cuts_tail()) volume.await_changeable();
  if (plan.cuts_tail()) plan.to_move = examine_tail(volume, plan.after, old_limit);
  return plan;
}

}  // namespace dedup::shrink
