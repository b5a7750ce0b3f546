// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/undo_file.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "offline/files.hpp"
#include "offline/metadata.hpp"
#include "offline/record.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

constexpr std::array<char, 8> kMagic{'D', 'D', '-', 'U', 'N', 'D', 'O', '2'};

// Written last, so a file without it was never acted on.
struct Head {
  std::array<char, 8> magic;
  __le64 records;
  __le32 is_split;
  __le32 checksum;
};

struct Record {
  __le64 block;
  Stage stage;
  uint8_t on_data_device;
  uint8_t was_readable;
  uint8_t unused;
  std::array<std::byte, kBlockSize> before;
  std::array<std::byte, kBlockSize> after;
  __le32 checksum;

  PhysicalBlock where() const { return PhysicalBlock(__le64_to_cpu(block)); }
  BlockDevice& device(DevicePair devices) const {
    return on_data_device != 0 ? devices.data : devices.metadata;
  }
};

static_assert(sizeof(Head) == 24 && sizeof(Record) == 16 + 2 * kBlockSize, "no padding");

template <typename Part>
__le32 checksum_of(const Part& part) {
  return __cpu_to_le32(~dd_crc32c(~0U, &part, offsetof(Part, checksum)));
}

off_t offset_of(uint64_t record) {
  return static_cast<off_t>(sizeof(Head) + record * sizeof(Record));
}

template <typename Part>
void store(int fd, const std::string& path, off_t offset, Part& part) {
  part.checksum = checksum_of(part);
  const ssize_t done = pwrite(fd, &part, sizeof(part), offset);
  if (done == sizeof(part)) return;
  const int code = done < 0 ? errno : ENOSPC;
  throw SystemError(code, path + ": Nothing was changed, since the undo file cannot be written");
}

template <typename Part>
Part load(int fd, const std::string& path, off_t offset) {
  Part part;
  if (pread(fd, &part, sizeof(part), offset) != sizeof(part) ||
      part.checksum != checksum_of(part)) {
    throw Error(path + ": This is not an undo file, or it is damaged or incomplete");
  }
  return part;
}

void sync_file(int fd, const std::string& path) {
  if (fsync(fd) == 0) return;
  const int code = errno;
  throw SystemError(code, path + ": Nothing was changed, since the undo file cannot be synced");
}

// A content of the record's block, edited if it is a sound superblock.
Block edited(const Record& record, const std::array<std::byte, kBlockSize>& content,
             void (*edit)(dd_super&)) {
  Block bytes{content};
  auto& super = *reinterpret_cast<dd_super*>(bytes.data());
  const uint32_t seed = dd_checksum_seed(super.uuid);
  const uint64_t address = record.where().value() * DD_BLOCK_SECTORS;
  const dd_page_id id{0, DD_KIND_SUPER, 0};
  if (record.stage == Stage::kSuperblocks && dd_sector_is_sound(&super, seed, address, id)) {
    edit(super);
    dd_sector_seal(&super, seed, address, id);
  }
  return bytes;
}

// Leaves out what a verify notes, since that may follow a repair and does not stand in the way.
Block unverified(const Record& record, const std::array<std::byte, kBlockSize>& content) {
  return edited(record, content, [](dd_super& super) {
    super.compat &= ~__cpu_to_le64(DD_COMPAT_NOTES);
    dd_notes& notes = super.notes;
    notes.flags = notes.lost_blocks = notes.verified_at = 0;
    notes.checked_blocks = notes.unchecked_blocks = 0;
  });
}

// What reverting writes. That is an offline change too, so a superblock loses its history.
Block reverted(const Record& record) { return edited(record, record.before, forget_history); }

// What a superblock holds while the rest is written, in either direction.
Block marked(const Record& record) {
  return edited(record, record.after, [](dd_super& super) {
    super.incompat |= __cpu_to_le64(DD_INCOMPAT_REPAIRING);
    super.flags &= ~__cpu_to_le64(DD_SUPER_CLEAN);
    super.sequence = __cpu_to_le64(__le64_to_cpu(super.sequence) - 1);
  });
}

// A superblock that was unreadable is zeroed, or its mark would outrank the other copy.
bool is_restorable(const Record& record) {
  return record.was_readable != 0 || record.stage == Stage::kSuperblocks;
}

// Writes the records of each stage in turn, forwards for a repair and backwards to revert it.
void replay(int fd, const std::string& path, uint64_t records, DevicePair devices, bool forwards,
            bool show_progress) {
  ProgressBar bar("Writing", show_progress ? records + DD_SUPER_COPIES : 0);
  const auto write_stage = [&](Stage stage, bool marking) {
    for (uint64_t i = 0; i < records; ++i) {
      // A damaged superblock is the first to be mended, and the last to be damaged again.
      const auto record = load<Record>(fd, path, offset_of(forwards ? i : records - 1 - i));
      if (record.stage != stage || (!forwards && !is_restorable(record))) continue;
      BlockDevice& device = record.device(devices);
      device.write(record.where(), marking    ? marked(record)
                                   : forwards ? Block{record.after}
                                              : reverted(record));
      // One copy of the superblock is always at rest.
      if (stage >= Stage::kLabels) device.flush();
      bar.advance();
    }
    devices.metadata.flush();
  };
  constexpr int kLast = static_cast<int>(Stage::kLabels);
  write_stage(Stage::kSuperblocks, true);
  for (int step = 0; step <= kLast; ++step) {
    write_stage(static_cast<Stage>(forwards ? step : kLast - step), false);
  }
  write_stage(Stage::kSuperblocks, false);
}

bool is_before_or_after(const Record& record, DevicePair devices) {
  const BlockDevice& device = record.device(devices);
  if (record.where().value() >= device.blocks()) return false;
  Block now;
  if (!try_read(device, record.where(), now)) return record.was_readable == 0;
  const Block found = unverified(record, now);
  const Block done = unverified(record, record.after);
  const Block undone = reverted(record);
  const Block midway = marked(record);
  const bool is_damage_page = record.stage == Stage::kDirectory &&
                              dd_sector_claim(record.after.data()).kind == DD_KIND_DAMAGE;
  for (size_t at = 0; at < kBlockSize; at += DD_SECTOR_SIZE) {
    const auto is = [&](const auto& bytes) {
      return memcmp(&now[at], &bytes[at], DD_SECTOR_SIZE) == 0;
    };
    if (memcmp(&found[at], &done[at], DD_SECTOR_SIZE) == 0 || is(midway)) continue;
    if (is_damage_page && dd_sector_claim(&now[at]).kind == DD_KIND_DAMAGE) continue;
    if (!is_restorable(record) || !(is(record.before) || is(undone))) return false;
  }
  return true;
}

}  // namespace

UndoFile::UndoFile(DevicePair devices, const std::optional<std::string>& path)
    : devices_(devices), path_(path.value_or("")) {
  if (path) file_ = create_file(*path);
}

UndoFile::~UndoFile() {
  if (file_ && !applying_) unlink(path_.c_str());
}

void UndoFile::add(Stage stage, const BlockDevice& device, PhysicalBlock block,
                   const Block& bytes) {
  Block before;
  const bool readable = try_read(device, block, before);
  if (readable && before == bytes && stage != Stage::kSuperblocks) return;
  if (file_) {
    Record record{};
    record.block = __cpu_to_le64(block.value());
    record.stage = stage;
    record.on_data_device = &device != &devices_.metadata ? 1 : 0;
    record.was_readable = readable ? 1 : 0;
    if (readable) record.before = before;
    record.after = bytes;
    store(file_.get(), path_, offset_of(blocks_), record);
  }
  ++blocks_;
}

void UndoFile::apply(bool show_progress) {
  Head head{kMagic, __cpu_to_le64(blocks_), __cpu_to_le32(devices_.is_split() ? 1 : 0), 0};
  sync_file(file_.get(), path_);
  store(file_.get(), path_, 0, head);
  sync_file(file_.get(), path_);
  applying_ = true;
  try {
    replay(file_.get(), path_, blocks_, devices_, true, show_progress);
  } catch (const Error& error) {
    throw Error(fmt::format("{}. The repair is unfinished: run it again or --revert {}",
                            error.what(), path_));
  }
}

uint64_t revert_repair(DevicePair devices, const std::string& path, bool dry_run,
                       bool show_progress) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) {
    const int code = errno;
    throw SystemError(code, path + ": Cannot open the undo file");
  }
  const auto head = load<Head>(file.get(), path, 0);
  if (head.magic != kMagic) throw Error(path + ": This is not an undo file of this version");
  if ((head.is_split != 0) != devices.is_split()) {
    throw Error(fmt::format("{}: This is the undo file of a volume {} a metadata device", path,
                            devices.is_split() ? "without" : "with"));
  }
  // Every repair changes the superblocks, and so does every start that may write.
  const uint64_t records = __le64_to_cpu(head.records);
  uint64_t restorable = 0;
  for (uint64_t i = 0; i < records; ++i) {
    const auto record = load<Record>(file.get(), path, offset_of(i));
    if (!is_before_or_after(record, devices)) {
      throw Error(fmt::format(
          "{}: Reverting would do harm: {} is another volume's undo file, or this volume has "
          "since been started or changed",
          record.device(devices).name(), path));
    }
    if (is_restorable(record)) ++restorable;
  }
  if (!dry_run) replay(file.get(), path, records, devices, false, show_progress);
  return restorable;
}

}  // namespace dedup
