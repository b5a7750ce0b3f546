// SPDX-License-Identifier: GPL-2.0-or-later
#include "adopt/reversal.hpp"

#include <fmt/format.h>

#include "adopt/ending.hpp"
#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/formatter.hpp"
#include "offline/check.hpp"
#include "offline/map.hpp"
#include "offline/verify.hpp"
#include "pool/table.hpp"

namespace dedup::adopt {
namespace {

void require_sound_metadata(const Volume& volume, const OfflineOptions& options) {
  const dd_super& super = volume.header().super;
  const auto refuse = [&](const std::string& why) {
    throw Error(volume.data().name() + ": " + why);
  };
  if (pool::is_pool(super)) {
    refuse("A pool has no one content to leave behind: copy each disk with dedupctl export --disk");
  }
  if (!is_writable(super)) {
    refuse("The volume has a feature that this version can only read: use a newer dm-dedup");
  }
  const CheckReport checked = check_metadata(volume, options);
  if (!checked.damage.empty()) {
    refuse(fmt::format("The volume needs dedupctl repair first ({})",
                       checked.damage.kept().front().text));
  }
}

// A plain device would hand bad data out as good.
void require_sound_data(const Volume& volume, uint64_t blocks, const OfflineOptions& options) {
  verify_volume(volume, options).ranges.for_each([&](const Range& range) {
    if (range.first.value() >= blocks) return;
    throw Error(fmt::format(
        "{}: The data at byte {} is bad ({}), which nothing would show afterwards: write or "
        "discard the ranges that dedupctl verify lists, or use dedupctl export --keep-going",
        volume.data().name(), range.first.byte_offset(), trouble_name(range.trouble)));
  });
}

Content examine_volume(const Volume& volume) {
  VolumeReader reader(volume);
  const auto read = [&](uint64_t first, std::span<Block> into) {
    for (Block& block : into) reader.read(LogicalBlock(first++), block);
  };
  return examine_latest(volume.geometry().logical_blocks,
                        __le16_to_cpu(volume.header().super.sector_size), read);
}

}  // namespace

Reversal::Reversal(BlockDevice& data, BlockDevice* metadata, const ReversalOptions& options)
    : data_(data), metadata_(metadata), options_(options) {
  if (const std::optional<Mark> found = read_mark(data)) {
    mark_ = *found;
    is_resumed_ = true;
    check_resumable();
    return;
  }
  const HeaderProbe probe = probe_header(data);
  if ((probe.copies_with_magic & 1) == 0) {
    final_stash_ = find_final_stash(data);
    is_resumed_ = final_stash_.has_value();
    if (is_resumed_) return;
    if (probe.copies_with_magic == 0 && !has_volume_tables(data)) {
      throw Error(data.name() +
                  ": The device holds no dedup volume. If an unadopt was interrupted, it had "
                  "already finished");
    }
  }
  if (is_in_cluster(probe.header.super)) {
    throw Error(data.name() +
                ": A cluster's members share this device: copy a member with dedupctl export");
  }
  plan(Volume(data, metadata));
}

Workspace Reversal::workspace() {
  return {data_, metadata_ != nullptr ? *metadata_ : data_, mark_, options_};
}

void Reversal::plan(const Volume& volume) {
  require_sound_metadata(volume, options_);
  mark_.super = volume.header().super;
  mark_.cursor = __le64_to_cpu(mark_.super.sequence);
  mark_.super.role = volume.data_header().super.role;
  mark_.super.sequence = __cpu_to_le64(mark_.cursor + 1);
  mark_.stage = Stage::kBegun;
  mark_.device_blocks = data_.blocks();
  choose_size(volume);
  choose_stash(volume);
  require_sound_data(volume, mark_.content_blocks, options_);
  map_ = take_up_map(workspace());
  if (const uint64_t missing = missing_room(workspace(), *map_)) {
    throw Error(fmt::format(
        "{0}: Its distinct data, unpacked, leaves too little room to work in: grow the device by "
        "{1}M, as with lvextend -L +{1}M {0}, or delete as much and run fstrim",
        data_.name(), (missing * kBlockSize >> 20) + 2));
  }
}

void Reversal::choose_size(const Volume& volume) {
  const std::string device = data_.name();
  const uint64_t logical_blocks = volume.geometry().logical_blocks;
  const uint64_t most = std::min(logical_blocks, mark_.device_blocks);
  const std::string most_text = size_argument(most * kBlockSize);
  content_ = examine_volume(volume);
  if (options_.data_bytes) content_.check_within(*options_.data_bytes, device);
  mark_.content_blocks = options_.data_bytes ? blocks_holding(*options_.data_bytes) : most;
  if (mark_.content_blocks == 0 || mark_.content_blocks > most) {
    throw Error(fmt::format("{}: --data-size must be between 4K and {}, the size of the {}", device,
                            most_text, most == logical_blocks ? "volume" : "device"));
  }
  uint64_t mapped_end = 0;
  walk_extents(Metadata(volume), LogicalBlock(mark_.content_blocks),
               logical_blocks - mark_.content_blocks, [&](const MapExtent& extent) {
                 dropped_blocks_ += extent.length;
                 mapped_end = extent.first.value() + extent.length;
               });
  if (options_.data_bytes || most == logical_blocks) return;
  const uint64_t reach = std::max(mapped_end, blocks_holding(content_.least_bytes));
  if (reach > most) {
    throw Error(fmt::format(
        "{}: The content does not fit: it reaches {}, and the device has {}. Grow the device, or "
        "shrink what the volume holds and give its size as --data-size",
        device, size_argument(reach * kBlockSize), most_text));
  }
  if (!content_.type.empty() && !content_.size_is_known) {
    throw Error(fmt::format(
        "{}: The volume is larger than the device, and its {} does not say where it ends: if it "
        "needs no more, give --data-size {}",
        device, content_.type, most_text));
  }
}

// It is cleared after the mark has gone, so it must be a block that ends as zeros.
void Reversal::choose_stash(const Volume& volume) {
  VolumeReader reader(volume);
  for (const uint64_t block : stash_places(mark_.device_blocks)) {
    if (block < mark_.content_blocks && reader.entry(LogicalBlock(block)) != 0) continue;
    mark_.stash = block;
    return;
  }
  throw Error(data_.name() +
              ": The content fills the device, and leaves no hole to work in: run fstrim, or grow "
              "the device by 4K");
}

void Reversal::check_resumable() const {
  const std::string device = data_.name();
  if (!mark_.is_reversal()) {
    throw Error(
        fmt::format("{0}: An adoption was interrupted: finish it first, with dedupctl adopt "
                    "{1} {0}{2}",
                    device, mark_.super.name, mark_.is_split() ? " --metadata DEV" : ""));
  }
  if (options_.data_bytes && blocks_holding(*options_.data_bytes) != mark_.content_blocks) {
    throw Error(fmt::format("{}: The unadopt that was interrupted keeps {}: leave --data-size out",
                            device, size_argument(mark_.content_blocks * kBlockSize)));
  }
  if (!mark_.is_split() && metadata_ != nullptr) {
    throw Error(device + ": This volume keeps its metadata on the data device: give no other");
  }
  if (!mark_.is_split() || mark_.stage == Stage::kEnding) return;
  if (metadata_ == nullptr) {
    throw Error(device + ": This volume keeps its metadata on a device of its own: add --metadata");
  }
  const dd_super super = probe_header(*metadata_).header.super;
  const bool is_current =
      is_being_adopted(super)
          ? super.sequence == mark_.super.sequence
          : mark_.stage == Stage::kBegun && __le64_to_cpu(super.sequence) == mark_.cursor;
  if (!mark_.has_metadata_on(*metadata_) || !is_current) {
    throw Error(fmt::format("{}: This is not the metadata device that the unadopt of {} began with",
                            metadata_->name(), device));
  }
}

void Reversal::run(const std::function<void()>& on_marked) {
  // What a killed run, or a kernel that died, wrote may not be durable yet.
  data_.flush();
  if (metadata_ != nullptr) metadata_->flush();
  if (final_stash_) return clear_stash(data_, *final_stash_);
  const Workspace space = workspace();
  if (mark_.stage == Stage::kBegun) mark_superblocks();
  if (on_marked) on_marked();
  if (!map_ && mark_.stage != Stage::kEnding) map_ = take_up_map(space);
  if (mark_.stage == Stage::kGathering) {
    gather(space, *map_);
    write_ending(space, *map_);
  }
  if (mark_.stage == Stage::kFilling) fill_free_blocks(space, *map_);
  erase_metadata();
  has_lost_first_sector_ = !run_ending(space);
}

void Reversal::mark_superblocks() {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) write_mark(data_, mark_, copy);
  Mark other = mark_;
  other.super.role = DD_ROLE_METADATA;
  for (unsigned copy = 0; metadata_ != nullptr && copy < DD_SUPER_COPIES; ++copy) {
    write_mark(*metadata_, other, copy);
  }
  mark_.stage = Stage::kGathering;
  mark_.cursor = 0;
  write_mark(data_, mark_);
}

// The superblocks go last, since they tell a second run that the device is this volume's.
void Reversal::erase_metadata() {
  if (metadata_ == nullptr || !mark_.has_metadata_on(*metadata_)) return;
  const dd_geometry geometry = dd_geometry_of(&mark_.super);
  metadata_->write(PhysicalBlock(dd_table_block(&geometry, directory_id(0))), Block{});
  metadata_->write(PhysicalBlock(dd_root_block(&geometry)), Block{});
  metadata_->flush();
  erase_volume(*metadata_);
}

}  // namespace dedup::adopt
