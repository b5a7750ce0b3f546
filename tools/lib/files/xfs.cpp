// SPDX-License-Identifier: GPL-2.0-or-later
// The kernel exports no header for these requests. xfsprogs has a manual page for each:
// ioctl_xfs_fsgeometry(2), ioctl_xfs_inumbers(2) and ioctl_xfs_getbmap(2).
#include "files/xfs.hpp"

#include <dm-dedup/format.h>
#include <sys/ioctl.h>

#include <array>
#include <bit>

#include "base/error.hpp"

namespace dedup::files {
namespace {

struct GeometryReply {
  uint32_t block_bytes;
  uint32_t unused_1;
  uint32_t group_blocks;
  std::array<uint32_t, 3> unused_2;
  uint32_t inode_bytes;
  uint32_t unused_3;
  uint64_t data_blocks;
  uint64_t realtime_blocks;
  std::array<uint64_t, 8> unused_4;
};

struct ChunkQuestion {
  uint64_t inode;
  uint32_t flags;
  uint32_t wanted;
  uint32_t given;
  uint32_t group;
  std::array<uint64_t, 5> reserved;
};

struct ChunkExchange {
  ChunkQuestion question;
  uint64_t first;
  uint64_t in_use;  // a bit for each inode
  uint64_t unused;
};

// In sectors. The first of an array asks, and is advanced by each answer.
struct Mapping {
  int64_t offset;
  int64_t place;  // negative in a hole
  int64_t length;
  int32_t room;
  int32_t given;
};

static_assert(sizeof(GeometryReply) == 112 && sizeof(ChunkQuestion) == 64 && sizeof(Mapping) == 32);

void ask_xfs(int fd, unsigned long request, void* argument) {
  if (ioctl(fd, request, argument) == 0) return;
  const int code = errno;
  throw SystemError(code, "XFS does not tell where it lies");
}

}  // namespace

XfsGeometry::XfsGeometry(int fd) : fd_(fd) {
  GeometryReply reply{};
  ask_xfs(fd, _IOR('X', 100, GeometryReply), &reply);
  group_bytes_ = uint64_t{reply.group_blocks} * reply.block_bytes;
  inode_bytes_ = reply.inode_bytes;
  numbers_per_group_ = std::bit_ceil(group_bytes_) / inode_bytes_;
  has_realtime_device_ = reply.realtime_blocks != 0;
}

std::optional<InodeChunk> XfsGeometry::chunk_of(uint64_t inode) const {
  constexpr uint64_t kInodes = 64;
  ChunkExchange chunk{{.inode = inode, .wanted = 1}};
  ask_xfs(fd_, _IOR('X', 128, ChunkQuestion), &chunk);
  if (chunk.question.given == 0 || inode - chunk.first >= kInodes) return std::nullopt;
  const uint64_t start = chunk.first / numbers_per_group_ * group_bytes_ +
                         chunk.first % numbers_per_group_ * inode_bytes_;
  // Where free space is badly fragmented a chunk may lack a half, but XFS does not say so.
  return InodeChunk{chunk.first + kInodes,
                    static_cast<unsigned>(std::popcount(chunk.in_use)),
                    {start, start + kInodes * inode_bytes_}};
}

void walk_xfs_folder(int fd, const std::function<void(uint64_t, Span)>& visit) {
  constexpr int32_t kRoom = 64;
  // Its index lies far beyond its size.
  constexpr int64_t kWholeFolder = int64_t{1} << 28;
  std::array<Mapping, kRoom> mappings{{{.length = kWholeFolder, .room = kRoom}}};
  do {
    ask_xfs(fd, _IOWR('X', 38, Mapping), mappings.data());
    for (const Mapping& each : std::span(mappings).subspan(1, mappings[0].given)) {
      if (each.place < 0) continue;
      const uint64_t start = each.place * DD_SECTOR_SIZE;
      visit(each.offset * DD_SECTOR_SIZE, {start, start + each.length * DD_SECTOR_SIZE});
    }
  } while (mappings[0].given == kRoom - 1 && mappings[0].length > 0);
}

}  // namespace dedup::files
