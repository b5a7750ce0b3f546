// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/salvage.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/formatter.hpp"
#include "disk/slots.hpp"
#include "disk/unfinished.hpp"
#include "offline/fingerprint.hpp"
#include "offline/range_table.hpp"
#include "offline/record.hpp"
#include "pool/table.hpp"
#include "repair/mender.hpp"
#include "repair/salvage_cluster.hpp"

namespace dedup {
namespace {

using Copies = std::array<Block, DD_SUPER_COPIES>;

Copies read_copies(const BlockDevice& device) {
  Copies copies;
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    if (!try_read(device, PhysicalBlock(dd_super_block(copy)), copies[copy])) copies[copy] = {};
  }
  return copies;
}

// Resets what a repair works out again, and returns whether the rest is possible.
bool make_usable(dd_header& header) {
  dd_super& super = header.super;
  const dd_geometry geometry = dd_geometry_of(&super);
  if (dd_geometry_fault(&geometry) != nullptr) return false;
  const uint64_t most_pages = (dd_groups(&geometry) - 1) / DD_DIRECTORY_GROUPS + 1;
  const uint64_t pages = __le64_to_cpu(super.directory_pages);
  if (pages == 0 || pages > most_pages) super.directory_pages = __cpu_to_le64(1);
  if (__le64_to_cpu(super.sequence) > kMostSequence) super.sequence = 0;
  super.flags &= __cpu_to_le64(DD_SUPER_RANGES);
  super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_REPAIRING);
  super.name[DD_NAME_SIZE - 1] = '\0';

  Block block;
  dd_header_write(&header, 0, block.data());
  const std::array<const void*, DD_SUPER_COPIES> copies{block.data(), nullptr};
  dd_header judged;
  return dd_header_read(copies.data(), &judged) == nullptr;
}

// The copy that the module would take, or else either by itself.
std::optional<dd_header> surviving_header(const BlockDevice& device) {
  const Copies blocks = read_copies(device);
  std::optional<dd_header> first;
  for (const unsigned chosen : {3U, 1U, 2U}) {
    const std::array<const void*, DD_SUPER_COPIES> copies{
        (chosen & 1) != 0 ? blocks[0].data() : nullptr,
        (chosen & 2) != 0 ? blocks[1].data() : nullptr};
    dd_header header;
    const char* fault = dd_header_read(copies.data(), &header);
    const dd_super& super = header.super;
    if (super.magic[0] == '\0') continue;
    if (!first) first = header;
    if (memcmp(super.uuid, first->super.uuid, DD_UUID_SIZE) != 0) continue;
    if (is_being_adopted(super)) throw Error(device.name() + ": " + fault);
    if (__le32_to_cpu(super.version) != DD_FORMAT_VERSION || !is_writable(super) ||
        (__le64_to_cpu(super.incompat) & ~DD_INCOMPAT_KNOWN) != 0) {
      throw Error(device.name() +
                  ": The volume has an unknown format version or feature: use a newer dm-dedup");
    }
    header.settings = first->settings;
    if (make_usable(header)) return header;
  }
  return std::nullopt;
}

// A CRC is affine in any 32 adjacent bits of its input, and one-to-one. This returns the value of
// those bits for which `crc` gives `wanted`, by Gaussian elimination.
uint32_t invert_crc(const std::function<uint32_t(uint32_t)>& crc, uint32_t wanted) {
  struct Row {
    uint32_t output = 0;
    uint32_t input = 0;
  };
  std::array<Row, 32> by_top_bit{};
  const auto reduce = [&](Row row) {
    for (unsigned bit = 32; bit-- > 0;) {
      if ((row.output >> bit & 1) == 0) continue;
      row = {row.output ^ by_top_bit[bit].output, row.input ^ by_top_bit[bit].input};
    }
    return row;
  };
  for (unsigned bit = 0; bit < 32; ++bit) {
    const Row row = reduce({crc(1U << bit) ^ crc(0), 1U << bit});
    if (row.output != 0) by_top_bit[31 - __builtin_clz(row.output)] = row;
  }
  return reduce({wanted ^ crc(0), 0}).input;
}

// The seed that most sectors of the root and the first directory page were sealed with. Other
// pages could be left over from an earlier volume, but formatting always writes these two.
std::optional<uint32_t> recover_seed(const BlockDevice& device) {
  std::vector<uint32_t> seeds;
  for (const unsigned offset : {DD_TABLE_DIRECTORY, DD_TABLE_ROOT}) {
    const dd_page_id id = offset == DD_TABLE_ROOT ? map_id(DD_MAP_ROOT_LEVEL, 0) : directory_id(0);
    const PhysicalBlock block(DD_HEAD_BLOCKS + offset);
    Block bytes;
    if (!try_read(device, block, bytes)) continue;
    for (size_t i = 0; i < DD_BLOCK_SECTORS; ++i) {
      std::byte* sector = &bytes[i * DD_SECTOR_SIZE];
      if (!is_same_page(dd_sector_claim(sector), id)) continue;
      const auto& trailer = *reinterpret_cast<dd_trailer*>(sector + DD_SECTOR_PAYLOAD);
      const auto checksum = [&](uint32_t seed) {
        dd_sector_seal(sector, seed, block.value() * DD_BLOCK_SECTORS + i, id);
        return trailer.checksum;
      };
      seeds.push_back(invert_crc(checksum, trailer.checksum));
    }
  }
  // Any one sector, damaged or not, is sound for some seed.
  std::optional<uint32_t> best;
  ptrdiff_t votes = 1;
  for (const uint32_t seed : seeds) {
    if (const ptrdiff_t count = std::ranges::count(seeds, seed); count > votes) {
      best = seed;
      votes = count;
    }
  }
  return best;
}

// The UUID among the remains of a superblock, if it is still there.
std::optional<Uuid> find_uuid(DevicePair devices, uint32_t seed) {
  for (const BlockDevice* device : {&devices.metadata, &devices.data}) {
    for (const Block& copy : read_copies(*device)) {
      Uuid uuid;
      memcpy(uuid.data(), &copy[offsetof(dd_super, uuid)], uuid.size());
      if (dd_checksum_seed(uuid.data()) == seed) return uuid;
    }
  }
  return std::nullopt;
}

void set_sizes(dd_super& super, const dd_geometry& geometry) {
  super.logical_blocks = __cpu_to_le64(geometry.logical_blocks);
  super.data_blocks = __cpu_to_le64(geometry.data_blocks);
  super.metadata_blocks = __cpu_to_le64(geometry.metadata_blocks);
}

// As far as a volume on these devices can have grown.
dd_geometry widest_geometry(DevicePair devices, const dd_super& super) {
  dd_geometry geometry{DD_MAX_LOGICAL_BLOCKS,
                       std::min<uint64_t>(devices.data.blocks(), DD_MAX_DEVICE_BLOCKS), 0,
                       dd_geometry_of(&super).member};
  if (is_in_cluster(super)) geometry.data_blocks -= geometry.data_blocks % DD_GROUP_BLOCKS;
  if (devices.is_split()) {
    geometry.metadata_blocks = std::min<uint64_t>(devices.metadata.blocks(), DD_MAX_DEVICE_BLOCKS);
    geometry.data_blocks = std::min(geometry.data_blocks, dd_groups(&geometry) * DD_GROUP_BLOCKS);
  }
  if (const char* fault = dd_geometry_fault(&geometry)) {
    throw Error(fmt::format("{}: {}", devices.data.name(), fault));
  }
  return geometry;
}

// What the map and the data say about a header.
struct Evidence {
  uint64_t logical_end = 0;
  uint64_t last_data_block = 0;
  uint64_t last_map_page = DD_HEAD_BLOCKS;
  unsigned samples = 0;           // blocks with a fingerprint
  std::optional<dd_hash> hash{};  // by which one of them matches
  bool has_disks = false;         // it begins with a pool's table

  // A copy of such a table on another kind of volume has a fingerprint with no domain.
  void seek_table(const Metadata& metadata, const BlockDevice& data, uint64_t logical,
                  uint64_t entry) {
    Block bytes;
    if (dd_is_packed(entry) || !try_read(data, PhysicalBlock(entry), bytes) ||
        !pool::is_table_block(logical, bytes)) {
      return;
    }
    const uint64_t actual = fingerprint_of(DD_HASH_XXHASH64, bytes);
    const uint64_t stored = stored_fingerprint(metadata, entry);
    has_disks = stored != actual && stored != fingerprint_of(DD_HASH_SHA256, bytes);
  }

  // 0 if there is none.
  static uint64_t stored_fingerprint(const Metadata& metadata, uint64_t block) {
    const dd_place place = dd_place_of(metadata.geometry(), block, DD_USE_DATA);
    const Page page =
        metadata.read_table(fingerprints_id(place.group, place.slot / DD_FINGERPRINT_SLOTS));
    return page.is_sound() ? dd_fingerprint_get(page.bytes.data(), block % DD_FINGERPRINT_SLOTS)
                           : 0;
  }

  // A pack is sampled by its first anchor: its header may name a hash from before a rehash.
  void sample(const Metadata& metadata, const BlockDevice& data, uint64_t entry) {
    const uint64_t home = dd_home_block(entry);
    const uint64_t stored = stored_fingerprint(metadata, home);
    Block bytes;
    if (stored == 0 || !try_read(data, PhysicalBlock(home), bytes)) return;
    ++samples;
    if (dd_is_packed(entry)) {
      PackReader reader(data);
      reader.load(entry);
      if (reader.fault() != nullptr) return;
      bytes = *reader.content(0);
    }
    for (const dd_hash candidate : {DD_HASH_SHA256, DD_HASH_XXHASH64}) {
      if (matches_fingerprint(candidate, bytes, stored)) hash = candidate;
    }
  }
};

Evidence gather_evidence(DevicePair devices, const dd_super& super, const OfflineOptions& options) {
  constexpr unsigned kMostSamples = 1024;
  const Metadata metadata(devices.metadata, super);
  Evidence evidence;
  MapMender(metadata, options, true).walk_pages([&](const MapPage& page) {
    if (page.is_present) {
      evidence.last_map_page = std::max(evidence.last_map_page, page.block.value());
    }
    if (page.id.level != 0) return;
    const auto reach = [&](unsigned slot) {
      if (dd_is_ledger_page(page.id)) return;
      evidence.logical_end = std::max(evidence.logical_end, start_of(page.id).value() + slot + 1);
    };
    reach(0);
    bool sampled = false;
    for (unsigned slot = 0; slot < DD_MAP_SLOTS; ++slot) {
      const uint64_t entry = page.entries[slot];
      // What is lost only in this walk may lie beyond the true end.
      if (entry == 0 || (entry == DD_ENTRY_LOST && (page.fault != nullptr || !page.is_present))) {
        continue;
      }
      reach(slot);
      if (!is_data_entry(entry)) continue;
      evidence.last_data_block = std::max(evidence.last_data_block, last_block_of(entry).value());
      if (const uint64_t logical = start_of(page.id).value() + slot;
          logical < DD_DISK_TABLE_BLOCKS && !evidence.has_disks) {
        evidence.seek_table(metadata, devices.data, logical, entry);
      }
      if (!evidence.hash && evidence.samples < kMostSamples && (!sampled || slot % 64 == 0)) {
        evidence.sample(metadata, devices.data, entry);
        sampled = true;
      }
    }
  });
  return evidence;
}

bool reaches_beyond(const Evidence& evidence, const dd_geometry& sizes) {
  return evidence.last_data_block >= sizes.data_blocks ||
         dd_place_of(&sizes, evidence.last_map_page, DD_USE_TREE).group >= dd_groups(&sizes) ||
         (!dd_is_split(&sizes) && evidence.last_map_page >= sizes.data_blocks);
}

class Salvager {
 public:
  Salvager(DevicePair devices, const HeaderHints& hints, Tolerance tolerance,
           const OfflineOptions& options)
      : devices_(devices),
        hints_(hints),
        tolerance_(tolerance),
        options_(options),
        header_(surviving_header(devices.metadata)),
        label_(devices.is_split() ? surviving_header(devices.data) : std::nullopt) {}

  SalvagedHeader run() {
    check_pairing();
    if (!label_ && devices_.is_split()) label_ = label_from_slots(devices_, header_);
    // A repair that lowers the sizes comes to the label last.
    if (label_ && !is_being_repaired(probe_header(devices_.metadata).header.super)) {
      require_size(devices_.data, label_->super.data_blocks);
    }
    if (header_) {
      result_.header = *header_;
      require_size(devices_.data, super().data_blocks);
      require_size(devices_.metadata, super().metadata_blocks);
      const HeaderProbe probe = probe_header(devices_.metadata);
      if (probe.fault != nullptr || probe.header.bad_copies != 0) catch_up();
      if (devices_.is_split() && !label_) {
        require_proof(gather_evidence(devices_, super(), options_));
      }
    } else {
      rebuild();
    }
    dd_stored_settings& settings = result_.header.settings;
    if (settings.sequence == 0 && settings.present == 0) {
      settings.sequence = __cpu_to_le64(1);
      note("The stored settings are lost: store them again with dedupctl set");
    }
    result_.label = choose_label();
    if (devices_.is_split()) compare_ages();
    return std::move(result_);
  }

 private:
  dd_super& super() { return result_.header.super; }
  void note(std::string text) { result_.notes.push_back(std::move(text)); }
  bool is_shared() const { return label_ && label_->super.role == DD_ROLE_SHARED; }
  // A shared device's label says nothing about any one member.
  bool own_label() const { return label_ && !is_shared(); }

  dd_header choose_label() {
    if (is_in_cluster(super())) {
      const HeaderProbe probe = probe_header(devices_.data);
      return probe.fault == nullptr ? probe.header : label_.value_or(shared_label_of(super()));
    }
    dd_header label = label_.value_or(result_.header);
    label.super.role = DD_ROLE_DATA;
    label.super.notes = {};
    dd_set_limit(&label.super, 0);
    label.super.incompat &= ~__cpu_to_le64(DD_INCOMPAT_PACKS | DD_INCOMPAT_POOL);
    copy_hash(label.super, super());
    if (!label_) dd_label_set_stamp(&label.super, __le64_to_cpu(super().sequence));
    set_sizes(label.super, dd_geometry_of(&super()));
    return label;
  }

  // A superblock or label that has to be made up takes its age from the other. So does one whose
  // sequence is 0, which no volume ever had.
  void compare_ages() {
    const uint64_t stamp = result_.stamp = read_stamp(devices_.data, result_.label.super, super());
    const bool knows_age = (header_ && super().sequence != 0) || stamp > kMostSequence;
    if (knows_age && (label_ || is_in_cluster(super()))) {
      result_.older = older_device(stamp, super());
    } else {
      super().sequence = __cpu_to_le64(std::max<uint64_t>(stamp, __le64_to_cpu(super().sequence)));
      super().notes.stamp = label_ ? __cpu_to_le64(stamp) : 0;
    }
    if (result_.older == Older::kNeither || tolerance_.different_ages) return;
    throw Error(fmt::format("{}, {}: {}", devices_.data.name(), devices_.metadata.name(),
                            dd_age_fault(stamp, &super())));
  }

  // A missing superblock is taken to be what the other device would expect.
  void check_pairing() const {
    dd_super metadata = header_ ? header_->super : label_ ? label_->super : dd_super{};
    if (!header_) metadata.role = devices_.is_split() ? DD_ROLE_METADATA : DD_ROLE_BOTH;
    if (!header_ && is_shared()) std::ranges::copy(label_->super.uuid, metadata.cluster);
    dd_super data = label_ ? label_->super : metadata;
    if (devices_.is_split() && !label_) {
      data.role = DD_ROLE_DATA;
      if (is_in_cluster(metadata)) data = shared_label_of(metadata).super;
    }
    if (const char* fault = dd_pairing_fault(&data, devices_.is_split() ? &metadata : nullptr)) {
      throw Error(fmt::format("{}: {} (see --metadata)", devices_.data.name(), fault));
    }
  }

  void require_size(const BlockDevice& device, __le64 blocks) const {
    const std::string fault = size_fault(device, __le64_to_cpu(blocks));
    if (!fault.empty() && !tolerance_.short_devices) throw Error(fault);
  }

  // With the wrong data device, a repair would write a label over something else, or give the
  // volume a header under which every read returns the wrong bytes.
  void require_proof(const Evidence& evidence) const {
    if (evidence.hash || label_ || hints_.force) return;
    if (evidence.samples == 0 && !devices_.is_split()) return;
    throw Error(fmt::format(
        "{}: It has no superblock, and no fingerprint shows that the volume's data is on it: "
        "check DEV and --metadata, or insist with --force",
        devices_.data.name()));
  }

  // The copy that survives may be from before the volume grew. Whatever lies beyond its sizes
  // shows that, and would otherwise be dropped.
  void catch_up() {
    dd_geometry sizes = dd_geometry_of(&super());
    if (own_label()) {
      const dd_geometry labelled = dd_geometry_of(&label_->super);
      require_size(devices_.metadata, label_->super.metadata_blocks);
      sizes = {std::max(sizes.logical_blocks, labelled.logical_blocks),
               std::max(sizes.data_blocks, labelled.data_blocks),
               std::max(sizes.metadata_blocks, labelled.metadata_blocks)};
    }
    const dd_geometry widest = widest_geometry(devices_, super());
    set_sizes(super(), widest);
    find_directory_end();
    const Evidence evidence = gather_evidence(devices_, super(), options_);
    // A shrink leaves its directory pages in the tail, and they are no sign of growth.
    if (dd_limit_of(&super()) != 0 && !reaches_beyond(evidence, sizes)) {
      super().directory_pages =
          __cpu_to_le64(std::min<uint64_t>(__le64_to_cpu(super().directory_pages),
                                           (dd_groups(&sizes) - 1) / DD_DIRECTORY_GROUPS + 1));
    }
    const uint64_t last_page = __le64_to_cpu(super().directory_pages) - 1;
    if (reaches_beyond(evidence, sizes) || last_page * DD_DIRECTORY_GROUPS >= dd_groups(&sizes)) {
      sizes = {sizes.logical_blocks, widest.data_blocks, widest.metadata_blocks};
      note("The volume had grown since the superblock that is left, so it now fills its devices");
    }
    set_sizes(super(), sizes);
    const uint64_t ranges_end = find_ranges();
    if (std::max(evidence.logical_end, ranges_end) > sizes.logical_blocks) {
      choose_size(sizes.logical_blocks, evidence.logical_end, ranges_end);
    }
  }

  // It may be older than the directory.
  void find_directory_end() {
    const Metadata metadata(devices_.metadata, super());
    const uint64_t end = (dd_groups(metadata.geometry()) - 1) / DD_DIRECTORY_GROUPS + 1;
    // A lost page or two must not hide those after it, but a huge device need not be searched.
    constexpr uint64_t kMostMissing = 64;
    uint64_t pages = metadata.directory_pages();
    for (uint64_t page = pages; page < std::min(end, pages + kMostMissing); ++page) {
      if (metadata.read_table(directory_id(page)).bad_sectors != kAllSectors) pages = page + 1;
    }
    super().directory_pages = __cpu_to_le64(pages);
  }

  // It may be older than the range pages too. Returns the end of the last range.
  uint64_t find_ranges() {
    dd_super unlimited = super();
    unlimited.logical_blocks = __cpu_to_le64(DD_MAX_LOGICAL_BLOCKS);
    const RangeTable table = read_range_table(Metadata(devices_.metadata, unlimited));
    if (table.has_sound_sector) super().flags |= __cpu_to_le64(DD_SUPER_RANGES);
    uint64_t end = 0;
    for (const dd_range& range : table.ranges) {
      end = std::max<uint64_t>(end, __le64_to_cpu(range.first) + __le64_to_cpu(range.blocks));
    }
    return end;
  }

  // Only a superblock says whether the damage pages count. To fail the reads of a sound block until
  // the next verify does less harm than to serve a bad one.
  void find_record() {
    dd_super supposed = super();
    set_note(supposed, DD_NOTE_DAMAGE, true);
    const DamageRecord record(Metadata(devices_.metadata, supposed));
    if (record.blocks().empty()) return;
    set_note(super(), DD_NOTE_DAMAGE, true);
    set_note(super(), DD_NOTE_OVERFLOWED, record.blocks().size() >= DD_BAD_PLACES);
    note("A record of bad blocks was found, and may be out of date: run dedupctl verify");
  }

  void rebuild() {
    result_.is_rebuilt = true;
    const std::optional<uint32_t> seed = recover_seed(devices_.metadata);
    if (!seed || (own_label() && *seed != dd_checksum_seed(label_->super.uuid))) {
      throw Error(devices_.metadata.name() +
                  ": It holds no superblock, map root or directory of this volume, so there is "
                  "nothing to repair it by: check the device's name");
    }
    if (!label_) refuse_unlabelled_cluster(devices_, *seed);
    // The data device may have outgrown the metadata device, so the sizes are set afterwards.
    result_.header =
        plan_volume(devices_.metadata, devices_.is_split() ? &devices_.metadata : nullptr,
                    {.name = hints_.name.value_or(own_label() ? label_->super.name : ""),
                     .logical_blocks = DD_MAX_LOGICAL_BLOCKS,
                     .sector_size = hints_.sector_size.value_or(
                         label_ ? __le16_to_cpu(label_->super.sector_size) : DD_SECTOR_SIZE)});
    result_.header.settings = {};
    if (is_shared()) {
      restore_member(super(), Slots(devices_.data, label_->super), *seed, devices_.metadata);
    } else {
      choose_uuid(*seed);
    }
    // With no limit on the logical size, the map shows how far it reaches.
    set_sizes(super(), widest_geometry(devices_, super()));
    find_directory_end();
    const Evidence evidence = gather_evidence(devices_, super(), options_);
    require_proof(evidence);
    find_record();
    if (evidence.has_disks) {
      super().incompat |= __cpu_to_le64(DD_INCOMPAT_POOL);
      note("It has a table of disks, so it is a pool");
    } else {
      choose_size(__le64_to_cpu(own_label() ? label_->super.logical_blocks : super().data_blocks),
                  evidence.logical_end, find_ranges());
    }
    if (label_) copy_hash(super(), label_->super);
    // Fingerprints cannot tell plain xxhash64 from auto.
    if (!own_label() && evidence.hash && *evidence.hash != super().hash) {
      set_hash(super(), *evidence.hash == DD_HASH_SHA256 ? Hash::kSha256 : Hash::kAuto);
    }
    if (label_) return;
    if (!evidence.hash) note("No fingerprint shows the hash, which is now auto");
    if (evidence.hash == DD_HASH_XXHASH64) note("The hash was auto or xxhash64, and is now auto");
    if (!hints_.name) note("The volume's name is lost (--name gives it)");
    if (!hints_.sector_size) note("The sector size is taken to be 512 (--sector-size gives it)");
  }

  void choose_uuid(uint32_t seed) {
    uint8_t* uuid = super().uuid;
    if (const auto found = find_uuid(devices_, seed)) {
      std::ranges::copy(*found, uuid);
      return;
    }
    const auto seed_with = [&](uint32_t tail) {
      memcpy(uuid + DD_UUID_SIZE - sizeof(tail), &tail, sizeof(tail));
      return dd_checksum_seed(uuid);
    };
    seed_with(invert_crc(seed_with, seed));
    note("The UUID is lost, so the volume has a new one that fits its checksums");
  }

  void choose_size(uint64_t usual, uint64_t mapped_end, uint64_t ranges_end) {
    const uint64_t blocks = hints_.logical_blocks.value_or(
        std::min<uint64_t>(std::max({usual, mapped_end, ranges_end}), DD_MAX_LOGICAL_BLOCKS));
    if (blocks < std::max<uint64_t>(mapped_end, 1) || blocks > DD_MAX_LOGICAL_BLOCKS) {
      throw Error(fmt::format("{}: The map reaches byte {}: give a --size from that to 4P",
                              devices_.data.name(), mapped_end * kBlockSize));
    }
    super().logical_blocks = __cpu_to_le64(blocks);
    result_.size_is_chosen = true;
    if (hints_.logical_blocks) return;
    if (own_label() && blocks == usual) {
      note(
          fmt::format("The logical size is the label's, {}; if a crash interrupted a resize, "
                      "resize again",
                      blocks_text(blocks)));
      return;
    }
    note(fmt::format("The logical size is a guess, {} ({} bytes); if it was more, give --size",
                     blocks_text(blocks), blocks * kBlockSize));
  }

  DevicePair devices_;
  const HeaderHints& hints_;
  Tolerance tolerance_;
  const OfflineOptions& options_;
  std::optional<dd_header> header_;
  std::optional<dd_header> label_;
  SalvagedHeader result_{};
};

}  // namespace

SalvagedHeader salvage_header(DevicePair devices, const HeaderHints& hints, Tolerance tolerance,
                              const OfflineOptions& options) {
  return Salvager(devices, hints, tolerance, options).run();
}

}  // namespace dedup
