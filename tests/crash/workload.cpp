// SPDX-License-Identifier: GPL-2.0-or-later
// Runs a script on a volume, in the guest. Notes in the kernel's trace, among the requests to the
// devices below, when each operation is issued and when it is acknowledged.
#include <fcntl.h>
#include <fmt/format.h>
#include <liburing.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <atomic>
#include <cstdio>
#include <fstream>
#include <future>
#include <map>
#include <mutex>
#include <thread>

#include "base/blocks.hpp"
#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "pass/primitives.hpp"
#include "script.hpp"
#include "sys/mapper.hpp"

namespace crash {
namespace {

constexpr const char* kVolume = "volume";

void clone_range(const Operation& operation) {
  const uint64_t from = operation.source / kBlockSectors, to = operation.sector / kBlockSectors;
  const uint64_t count = operation.count / kBlockSectors;
  for (uint64_t done = 0; done < count;) {
    const std::string reply = dedup::mapper::message(
        kVolume, fmt::format("clone {} {} {}", from + done, to + done, count - done));
    done += std::stoull(reply.substr(reply.find(' ')));
  }
}

void grow_volume(const dd_geometry& sizes) {
  dedup::mapper::message(kVolume, fmt::format("grow {} {} {}", sizes.logical_blocks,
                                              sizes.data_blocks, sizes.metadata_blocks));
  dedup::mapper::Target table = dedup::mapper::table(kVolume).at(0);
  table.sectors = sizes.logical_blocks * kBlockSectors;
  dedup::mapper::reload(kVolume, table);
}

dedup::FileDescriptor open_file(const std::string& path, int flags) {
  dedup::FileDescriptor file(open(path.c_str(), flags));
  if (!file) throw dedup::SystemError(errno, path);
  return file;
}

// A blocking O_DSYNC write is followed by a flush, which would hide a FUA flag that was ignored.
// An asynchronous one is not.
class Ring {
 public:
  Ring() {
    if (const int status = io_uring_queue_init(1, &ring_, 0); status < 0)
      throw dedup::SystemError(-status, "io_uring");
  }
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;
  ~Ring() { io_uring_queue_exit(&ring_); }

  // Returns the bytes written, or a negative errno.
  int write(int fd, const void* buffer, unsigned bytes, uint64_t offset, int flags) {
    io_uring_sqe* request = io_uring_get_sqe(&ring_);
    io_uring_prep_write(request, fd, buffer, bytes, offset);
    request->rw_flags = flags;
    io_uring_cqe* completion = nullptr;
    int status = io_uring_submit(&ring_);
    if (status >= 0) status = io_uring_wait_cqe(&ring_, &completion);
    if (status < 0) throw dedup::SystemError(-status, "io_uring");
    status = completion->res;
    io_uring_cqe_seen(&ring_, completion);
    return status;
  }

 private:
  io_uring ring_{};
};

class Workload {
 public:
  Workload(Script script, const std::string& disk)
      : script_(std::move(script)),
        recount_flag_("/sys/block/" + disk + "/dedup/recount_pending"),
        volume_(open_file("/dev/" + disk, O_RDWR | O_DIRECT)),
        marker_(open_file("/sys/kernel/tracing/trace_marker", O_WRONLY)) {}

  void run() {
    note("started");
    size_t first = 0;
    for (const Phase& phase : script_.phases) {
      std::atomic<size_t> next = std::exchange(first, phase.end);
      std::vector<std::future<void>> threads(phase.threads);
      for (auto& thread : threads) {
        thread = std::async(std::launch::async, [&] {
          Ring ring;
          for (size_t i = next++; i < phase.end; i = next++) perform(i, ring);
        });
      }
      for (auto& thread : threads) thread.get();
    }
  }

  // Saves the Value of each sector of the blocks to read back.
  void read_back(const std::string& path) const {
    const std::vector<uint64_t>& blocks = script_.read_back;
    std::vector<dedup::Block> buffer(256);
    std::vector<Value> values;
    for (size_t i = 0, run = 0; i < blocks.size(); i += run) {
      run = 1;
      while (run < buffer.size() && i + run < blocks.size() && blocks[i + run] == blocks[i] + run)
        run++;
      const ssize_t bytes = run * dedup::kBlockSize;
      if (pread(volume_.get(), buffer.data(), bytes, blocks[i] * dedup::kBlockSize) != bytes)
        throw dedup::SystemError(errno, "reading block " + std::to_string(blocks[i]));
      for (size_t sector = 0; sector < run * kBlockSectors; sector++)
        values.push_back(identify_sector(sector_of(buffer, sector)));
    }
    std::ofstream out(path, std::ios::binary);
    out.write(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(Value));
    if (!out.flush()) throw dedup::Error("cannot write " + path);
  }

 private:
  static std::byte* sector_of(std::vector<dedup::Block>& buffer, size_t sector) {
    return &buffer[sector / kBlockSectors][sector % kBlockSectors * kSectorSize];
  }

  void note(const std::string& text) const {
    if (::write(marker_.get(), text.data(), text.size()) < 0)
      throw dedup::SystemError(errno, "trace_marker");
  }

  void perform(size_t index, Ring& ring) const {
    const Operation& operation = script_.operations[index];
    std::vector<dedup::Block> buffer(operation.contents.size());
    for (uint64_t i = 0; !buffer.empty() && i < operation.count; i++)
      fill_sector(sector_of(buffer, i), operation.value_at(operation.sector + i));
    // Messages fail during growth, and the history needs to know the order of the clones.
    std::unique_lock turn(one_change_, std::defer_lock);
    if (operation.action == Action::kClone || operation.action == Action::kGrow) turn.lock();
    note("issue " + std::to_string(index));
    const int error = submit(operation, buffer.data(), ring);
    note("ack " + std::to_string(index) + " " + std::to_string(error));
  }

  // Returns 0 or an errno.
  int submit(const Operation& operation, const void* buffer, Ring& ring) const {
    const uint64_t range[] = {operation.sector * kSectorSize, operation.count * kSectorSize};
    switch (operation.action) {
      case Action::kWrite:
      case Action::kWriteFua: {
        const int flags = operation.action == Action::kWriteFua ? RWF_DSYNC : 0;
        const int done = ring.write(volume_.get(), buffer, range[1], range[0], flags);
        if (done < 0) return -done;
        return static_cast<uint64_t>(done) == range[1] ? 0 : EMSGSIZE;
      }
      case Action::kDiscard:
        return ioctl(volume_.get(), BLKDISCARD, range) == 0 ? 0 : errno;
      case Action::kFlush:
        return fdatasync(volume_.get()) == 0 ? 0 : errno;
      case Action::kShare:
      case Action::kMove:
        work_in_background(operation);
        return 0;
      case Action::kClone:
        clone_range(operation);
        return 0;
      case Action::kProtect:
        dedup::mapper::message(
            kVolume, fmt::format("range add 70 {} {} protect", operation.sector / kBlockSectors,
                                 operation.count / kBlockSectors));
        return 0;
      case Action::kGrow:
        grow_volume(operation.sizes);
        return 0;
      case Action::kPause:
        std::this_thread::sleep_for(std::chrono::milliseconds(operation.count));
        return 0;
      case Action::kProbeRecount: {
        std::string flag;
        if (!(std::ifstream(recount_flag_) >> flag)) return ENOENT;
        return flag == "true" ? EINPROGRESS : 0;
      }
    }
    return EINVAL;
  }

  void work_in_background(const Operation& operation) const {
    using namespace dedup::pass;
    static const Primitives volume(kVolume);
    const Span span{dedup::LogicalBlock(operation.sector / kBlockSectors),
                    operation.count / kBlockSectors};
    if (operation.action == Action::kMove) {
      if (volume.move(span) == Move::kBadData) throw dedup::Error("a move found bad data");
      return;
    }
    std::map<uint64_t, dedup::PhysicalBlock> canonicals;
    std::vector<Offer> offers;
    for (const Mapping& block : volume.fingerprints(span)) {
      const auto [canonical, is_new] = canonicals.emplace(block.fingerprint, block.physical);
      if (canonical->second != block.physical) offers.push_back({block.logical, canonical->second});
      if (is_new && block.fingerprint % 64 == 0)
        offers.push_back({block.logical, block.physical + 1});
    }
    volume.share(offers);
  }

  Script script_;
  std::string recount_flag_;
  dedup::FileDescriptor volume_;
  dedup::FileDescriptor marker_;
  mutable std::mutex one_change_;
};

}  // namespace
}  // namespace crash

int main(int argc, char** argv) try {
  if (argc != 4) throw dedup::UsageError("usage: crash-workload SCRIPT dm-N READ_BACK_FILE");
  crash::Workload workload(crash::load_script(argv[1]), argv[2]);
  workload.run();
  workload.read_back(argv[3]);
} catch (const std::exception& error) {
  std::fprintf(stderr, "crash-workload: %s\n", error.what());
  return 1;
}
