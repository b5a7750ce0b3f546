// SPDX-License-Identifier: GPL-2.0-or-later
// A flush ends each step:
//
//  1. Copy what lies in the way to the room at the end. The content is untouched.
//  2. Write the mark over the first sector.
//  3. Write stand-ins over the sectors with signatures.
//  4. Note in the mark that the copies count.
//  5. Clear the first MiB, and write the tables and the other superblocks, marked.
//  6. Write the superblocks without the mark. The data device's first one decides.
//
// Until step 3 is durable someone may mount the filesystem and change it. So a run that finds the
// mark of step 2 copies everything again, apart from the sectors that have stand-ins.
#include "adopt/adoption.hpp"

#include <fmt/format.h>

#include <cstring>

#include "adopt/layout.hpp"
#include "base/text.hpp"
#include "disk/formatter.hpp"
#include "disk/volume.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"

namespace dedup::adopt {
namespace {

constexpr uint64_t kAdoptedSequence = 2;

std::string growth_advice(const std::string& device, const NoRoom::Figures& sizes) {
  const uint64_t mebibytes =
      ((sizes.needed_blocks - sizes.device_blocks) * kBlockSize + (1 << 20) - 1) >> 20;
  return fmt::format("grow the device by {1}M, as with lvextend -L +{1}M {0}", device, mebibytes);
}

std::string shrinking_advice(const std::string& device, const Content& content,
                             const NoRoom::Figures& sizes) {
  if (sizes.most_content_blocks == 0) return {};
  const std::string size = size_argument(sizes.most_content_blocks * kBlockSize);
  if (content.type == "xfs") return ". XFS cannot shrink";
  if (content.type == "gpt")
    return ". Its backup GPT counts as data, so otherwise adopt a partition instead";
  if (!content.size_is_known) return ". Or shrink what it holds, and give --data-size " + size;
  return fmt::format(". Or shrink the filesystem to {}{}", size,
                     content.type.starts_with("ext")
                         ? fmt::format(", as with resize2fs {} {}", device, size)
                         : "");
}

void write_marked_head(BlockDevice& device, const dd_header& header) {
  std::vector<Block> head(DD_HEAD_BLOCKS);
  dd_header_write(&header, 0, head.data());
  device.write(PhysicalBlock(0), std::as_bytes(std::span(head)));
  write_header(device, header, 1);
}

// The backup must not be the first: the module would start from it, and a run would start over.
void write_unmarked(BlockDevice& device, const dd_header& header) {
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(device, header, copy);
    device.flush();
  }
}

}  // namespace

bool is_newly_adopted(const dd_super& super) {
  return __le64_to_cpu(super.sequence) == kAdoptedSequence && is_clean(super) &&
         super.history == 0 && super.logical_mapped != 0;
}

bool matches(const AdoptOptions& options, const dd_super& super, uint64_t content_blocks) {
  const uint64_t logical_blocks = __le64_to_cpu(super.logical_blocks);
  return options.name == super.name &&
         options.logical_blocks.value_or(logical_blocks) == logical_blocks &&
         (!options.data_bytes || blocks_holding(*options.data_bytes) == content_blocks);
}

Adoption::Adoption(BlockDevice& data, BlockDevice* metadata, const AdoptOptions& options)
    : data_(data), metadata_(metadata), options_(options) {
  if (const std::optional<Mark> found = read_mark(data)) {
    mark_ = *found;
    is_resumed_ = true;
    resume();
  } else {
    plan();
  }
}

void Adoption::plan() {
  read_head();
  refuse_volume();
  if (content_.is_array_member) {
    throw Error(fmt::format("{}: The device is part of an array ({}): adopt the array instead",
                            data_.name(), content_.type));
  }
  if (content_.needs_recovery) {
    throw Error(
        fmt::format("{0}: Its {1} was not unmounted: see that no other host has it, and run "
                    "e2fsck {0} first",
                    data_.name(), content_.type));
  }
  if (has_outgrown(content_, head_, data_)) {
    throw Error(data_.name() +
                ": Its xfs was not unmounted after it grew: see that no other host has it, and "
                "mount and unmount it first");
  }
  mark_.content_blocks = choose_content_blocks();
  mark_.device_blocks = data_.blocks();
  const uint64_t logical_blocks = options_.logical_blocks.value_or(mark_.content_blocks);
  if (logical_blocks < mark_.content_blocks) {
    throw Error(fmt::format("{}: --size is below the {} of data", data_.name(),
                            size_argument(mark_.content_blocks * kBlockSize)));
  }
  mark_.super = plan_volume(data_, metadata_,
                            {options_.name, logical_blocks, Hash::kAuto, options_.sector_size})
                    .super;
  if (metadata_ != nullptr) mark_.super.role = DD_ROLE_DATA;
  moves_ = moves_out_of_the_way(dd_geometry_of(&mark_.super), mark_.content_blocks);
  try_reading();
}

void Adoption::resume() {
  if (mark_.is_reversal()) {
    throw Error(data_.name() + ": An unadopt was interrupted: run dedupctl unadopt again first");
  }
  const dd_geometry geometry = dd_geometry_of(&mark_.super);
  const uint64_t data_bytes = mark_.content_blocks * kBlockSize;
  if (!matches(options_, mark_.super, mark_.content_blocks) ||
      mark_.is_split() != (metadata_ != nullptr)) {
    throw Error(fmt::format(
        "{0}: Another adoption was interrupted: finish it with dedupctl adopt {1} {0}{2} "
        "--data-size {3} --size {4}",
        data_.name(), mark_.super.name, mark_.is_split() ? " --metadata DEV" : "",
        size_argument(data_bytes), size_argument(geometry.logical_blocks * kBlockSize)));
  }
  if (metadata_ != nullptr && metadata_->blocks() < geometry.metadata_blocks) {
    throw Error(
        fmt::format("{}: The adoption began with a metadata device of {}: give one as large",
                    metadata_->name(), size_argument(geometry.metadata_blocks * kBlockSize)));
  }
  // As when the data device is a snapshot that was taken meanwhile.
  if (metadata_ != nullptr && mark_.has_metadata_on(*metadata_) &&
      __le64_to_cpu(probe_header(*metadata_).header.super.sequence) > kAdoptedSequence) {
    throw Error(fmt::format(
        "{}: Its volume has run since, so {} is an old copy: give that another metadata device",
        metadata_->name(), data_.name()));
  }
  moves_ = moves_out_of_the_way(geometry, mark_.content_blocks);
  if (mark_.stage != Stage::kMarked) return;
  read_head();
  if (content_.least_bytes > data_bytes) {
    throw Error(fmt::format("{}: Its {} has grown since the adoption began: shrink it back to {}",
                            data_.name(), content_.type, size_argument(data_bytes)));
  }
}

void Adoption::refuse_volume() const {
  const unsigned copies = probe_header(data_).copies_with_magic;
  if ((copies & 1) != 0) {
    throw Error(fmt::format("{}: The device already holds {}: see dedupctl start", data_.name(),
                            describe_volume_on(data_)));
  }
  // A filesystem that was made over a volume may leave these.
  if (content_.type.empty() && (copies != 0 || has_volume_tables(data_))) {
    throw Error(data_.name() +
                ": The device holds a dedup volume that has lost its first superblock: see "
                "dedupctl repair --dry-run");
  }
}

uint64_t Adoption::choose_content_blocks() const {
  const std::string device = data_.name();
  if (options_.data_bytes) content_.check_within(*options_.data_bytes, device);
  const bool is_known = options_.data_bytes || content_.size_is_known;
  const uint64_t device_bytes = data_.blocks() * kBlockSize + options_.tail_bytes;
  const uint64_t blocks =
      blocks_holding(is_known ? options_.data_bytes.value_or(content_.least_bytes) : device_bytes);
  if (blocks == 0) throw Error(device + ": There is no data to adopt: see dedupctl create");
  if (blocks > std::min<uint64_t>(data_.blocks() + 1, DD_MAX_LOGICAL_BLOCKS)) {
    throw Error(fmt::format("{}: {} is larger than the device, or than 4 PiB", device,
                            options_.data_bytes ? "--data-size" : "Its " + content_.type));
  }
  const bool is_split = metadata_ != nullptr;
  const NoRoom::Figures sizes{blocks, data_.blocks(), device_blocks_needed(blocks, is_split),
                              most_content_blocks(data_.blocks(), is_split)};
  if (sizes.needed_blocks <= sizes.device_blocks) return blocks;
  if (is_known) {
    throw NoRoom(
        fmt::format("{}: Its {} of data need {} of room after them: {}, and leave the data's size "
                    "as it is{}",
                    device, blocks_text(blocks), blocks_text(sizes.needed_blocks - blocks),
                    growth_advice(device, sizes), shrinking_advice(device, content_, sizes)),
        sizes);
  }
  throw NoRoom(
      fmt::format("{}: {} where its data ends, and adopting needs room after that. If all {} are "
                  "data, {}, and then give --data-size with that size. If the data ends within "
                  "{}, give its size as --data-size",
                  device,
                  content_.type.empty() ? "No signature says"
                                        : fmt::format("Its {} does not say", content_.type),
                  size_argument(device_bytes), growth_advice(device, sizes),
                  size_argument(sizes.most_content_blocks * kBlockSize)),
      sizes);
}

void Adoption::read_head() {
  head_.resize(DD_HEAD_BLOCKS);
  const auto present = std::span(head_).first(std::min<uint64_t>(head_.size(), data_.blocks()));
  data_.read(PhysicalBlock(0), std::as_writable_bytes(present));
  for (uint64_t sector = 0; is_resumed_ && sector < kHeadSectors; ++sector) {
    if (!is_stand_in(mark_, sector, sector_in(head_, sector))) continue;
    Block saved;
    data_.read(PhysicalBlock(moves_.new_place(sector / DD_BLOCK_SECTORS)), saved);
    memcpy(sector_in(head_, sector), sector_in({&saved, 1}, sector % DD_BLOCK_SECTORS),
           DD_SECTOR_SIZE);
  }
  content_ = examine_head(head_, data_.blocks(), options_.sector_size);
}

void Adoption::try_reading() const {
  ProgressBar bar("Reading what must move", options_.show_progress ? moves_.blocks() : 0);
  std::vector<Block> blocks;
  for (const Move& move : moves_.by_target()) {
    check_interruption();
    blocks.resize(move.length);
    data_.read(PhysicalBlock(move.source), std::as_writable_bytes(std::span(blocks)));
    bar.advance(move.length);
  }
}

dd_header Adoption::run(const std::function<void()>& on_hidden) {
  // What a killed run wrote may not be durable yet.
  data_.flush();
  if (mark_.stage == Stage::kMarked) {
    save();
    hide();
    mark_.stage = Stage::kSaved;
    write_mark(data_, mark_);
  }
  if (on_hidden) on_hidden();
  return build();
}

void Adoption::save() {
  ProgressBar bar("Moving", options_.show_progress ? moves_.blocks() : 0);
  Copier copier(data_);
  for (const Move& move : moves_.by_target()) {
    uint64_t done = 0;
    for (; done < move.length && move.source + done < head_.size(); ++done) {
      copier.put(move.target + done, head_[move.source + done]);
    }
    copier.copy({move.source + done, move.target + done, move.length - done});
    bar.advance(move.length);
  }
  copier.finish();
  data_.flush();
}

void Adoption::hide() {
  write_mark(data_, mark_);
  for (const uint32_t sector : content_.magic_sectors) {
    const PhysicalBlock place(sector / DD_BLOCK_SECTORS);
    if (place.value() >= mark_.content_blocks) continue;
    Block block;
    data_.read(place, block);
    make_stand_in(mark_, sector, sector_in({&block, 1}, sector % DD_BLOCK_SECTORS));
    data_.write(place, block);
  }
  data_.flush();
}

dd_header Adoption::build() {
  dd_header marked = mark_.header();
  write_marked_head(data_, marked);
  if (metadata_ != nullptr) {
    marked.super.role = DD_ROLE_METADATA;
    write_marked_head(*metadata_, marked);
    // So that a second run knows the device, whatever else it finds there.
    metadata_->flush();
  }

  dd_header header = marked;
  dd_super& super = header.super;
  super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_ADOPTING);
  super.flags = __cpu_to_le64(DD_SUPER_CLEAN);
  super.sequence = __cpu_to_le64(kAdoptedSequence);
  super.data_group_hint = super.tree_group_hint = 0;
  write_tables(metadata_ != nullptr ? *metadata_ : data_, super, mark_.content_blocks,
               options_.show_progress);
  data_.flush();
  dd_header label = header;
  if (metadata_ != nullptr) {
    metadata_->flush();
    write_unmarked(*metadata_, header);
    label.super.role = DD_ROLE_DATA;
  }
  write_unmarked(data_, label);
  return header;
}

}  // namespace dedup::adopt
