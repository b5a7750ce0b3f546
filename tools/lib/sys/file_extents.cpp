// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/file_extents.hpp"

#include <linux/btrfs.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>
#include <uuid/uuid.h>

#include <array>
#include <span>

namespace dedup {
namespace {

constexpr size_t kMostPieces = 1 << 20;
constexpr uint32_t kBatch = 128;
constexpr uint32_t kUnplaced = FIEMAP_EXTENT_UNKNOWN | FIEMAP_EXTENT_NOT_ALIGNED;
// btrfs gives a compressed extent's place but its full length, which is at most this many times
// the stored one. Spread out so, their spans do not run into each other.
constexpr uint64_t kMostCompression = 32;

void visit_parts(const StoredExtent& extent, const std::vector<Span>& fresh,
                 const std::function<void(const FileExtent&)>& visit) {
  const bool has_place = extent.physical && !extent.is_encoded;
  const auto visit_part = [&](Span part, bool is_repeat) {
    if (part.empty()) return;
    visit({{extent.span.start + part.start, extent.span.start + part.end},
           has_place ? std::optional<uint64_t>(*extent.physical + part.start) : std::nullopt,
           is_repeat});
  };
  uint64_t done = 0;
  for (const Span part : fresh) {
    visit_part({done, part.start}, true);
    visit_part(part, false);
    done = part.end;
  }
  visit_part({done, extent.span.size()}, true);
}

}  // namespace

std::vector<Span> ExtentWalker::note_shared(const std::string& space, Span place) {
  SpanSet& known = shared_[space];
  std::vector<Span> fresh = known.missing(place);
  if (pieces_ < kMostPieces) {
    pieces_ -= known.pieces();
    known.add(place);
    pieces_ += known.pieces();
  } else if (!fresh.empty()) {
    has_forgotten_ = true;
  }
  for (Span& part : fresh) part = part.seen_through(place);
  return fresh;
}

bool walk_stored_extents(int fd, const StoredExtentVisitor& visit) {
  std::vector<uint64_t> storage((sizeof(fiemap) + kBatch * sizeof(fiemap_extent)) /
                                sizeof(uint64_t));
  auto* request = reinterpret_cast<fiemap*>(storage.data());
  request->fm_extent_count = kBatch;
  request->fm_length = FIEMAP_MAX_OFFSET;
  while (ioctl(fd, FS_IOC_FIEMAP, request) == 0) {
    const uint64_t start = request->fm_start;
    for (const fiemap_extent& extent :
         std::span(&request->fm_extents[0], request->fm_mapped_extents)) {
      const auto has = [&](uint32_t flags) { return (extent.fe_flags & flags) != 0; };
      request->fm_start = extent.fe_logical + extent.fe_length;
      visit({{extent.fe_logical, request->fm_start},
             has(kUnplaced) ? std::nullopt : std::optional<uint64_t>(extent.fe_physical),
             has(FIEMAP_EXTENT_DELALLOC),
             has(FIEMAP_EXTENT_UNWRITTEN),
             has(FIEMAP_EXTENT_SHARED),
             has(FIEMAP_EXTENT_ENCODED)});
    }
    if (request->fm_mapped_extents < kBatch || request->fm_start <= start) return true;
  }
  return false;
}

bool ExtentWalker::walk(int fd, dev_t filesystem,
                        const std::function<void(const FileExtent&)>& visit) {
  std::string space;
  return walk_stored_extents(fd, [&](const StoredExtent& extent) {
    if (extent.is_unwritten) return;
    const uint64_t size = extent.span.size();
    if (!extent.is_shared || !extent.physical) return visit_parts(extent, {{0, size}}, visit);
    if (space.empty()) space = btrfs_uuid(fd);
    if (space.empty()) space = std::to_string(filesystem);
    const uint64_t place = *extent.physical * (extent.is_encoded ? kMostCompression : 1);
    visit_parts(extent,
                note_shared(extent.is_encoded ? space + " encoded" : space, {place, place + size}),
                visit);
  });
}

std::string btrfs_uuid(int fd) {
  struct statfs filesystem {};
  btrfs_ioctl_fs_info_args info{};
  if (fstatfs(fd, &filesystem) != 0 || filesystem.f_type != BTRFS_SUPER_MAGIC ||
      ioctl(fd, BTRFS_IOC_FS_INFO, &info) != 0) {
    return {};
  }
  std::array<char, UUID_STR_LEN> text{};
  uuid_unparse_lower(info.fsid, text.data());
  return text.data();
}

}  // namespace dedup
