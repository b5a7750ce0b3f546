// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/export.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>

#include "base/error.hpp"
#include "base/text.hpp"
#include "disk/slots.hpp"
#include "offline/files.hpp"
#include "offline/judge.hpp"
#include "offline/map.hpp"
#include "sys/progress.hpp"
#include "sys/signatures.hpp"

namespace dedup {
namespace {

class Exporter {
 public:
  Exporter(const Volume& volume, ExportSink& target, const ExportOptions& options)
      : volume_(volume),
        metadata_(volume),
        record_(metadata_),
        judge_(metadata_, record_, volume.older()),
        pack_(volume.data()),
        target_(target),
        options_(options),
        part_(options.part.value_or(pool::Area{0, volume.geometry().logical_blocks})) {
    report_.as_is = options.as_is;
    pending_.reserve(kWriteBlocks);
  }

  ExportReport run() {
    ProgressBar bar("Exporting", options_.show_progress ? mapped_blocks() : 0);
    walk([&](const MapExtent& extent) {
      if (extent.state == MapExtent::State::kData) {
        copy(extent);
        bar.advance(extent.length);
      } else {
        skip({extent.first, extent.length,
              extent.state == MapExtent::State::kLost ? Trouble::kLost : Trouble::kMapDamaged});
      }
    });
    move_to(LogicalBlock(part_.end()));
    target_.flush();
    return std::move(report_);
  }

 private:
  static constexpr size_t kWriteBlocks = 256;

  void walk(const std::function<void(const MapExtent&)>& visit) const {
    walk_extents(metadata_, LogicalBlock(part_.first), part_.blocks, visit);
  }

  uint64_t mapped_blocks() const {
    const dd_super& super = metadata_.super();
    if (is_clean(super) && !is_in_cluster(super) && !options_.part)
      return __le64_to_cpu(super.logical_mapped);
    uint64_t blocks = 0;
    walk([&](const MapExtent& extent) {
      if (extent.state == MapExtent::State::kData) blocks += extent.length;
    });
    return blocks;
  }

  void copy(const MapExtent& extent) {
    if (extent.is_packed()) return copy_packed(extent);
    read_run(volume_.data(), extent.physical, extent.length,
             [&](PhysicalBlock block, const Block* bytes) {
               take(extent.first + (block - extent.physical), bytes, judge_.judge(block, bytes));
             });
  }

  void copy_packed(const MapExtent& extent) {
    if (pack_.load(extent.physical.value())) pack_verdict_ = judge_.judge(pack_);
    for (unsigned i = 0; i < extent.length; ++i) {
      const Block* bytes = pack_.content(dd_pack_place(extent.physical.value()) + i);
      take(extent.first + i, bytes,
           bytes == nullptr && pack_.is_readable() ? Verdict::kDiffers : pack_verdict_);
    }
  }

  void take(LogicalBlock logical, const Block* bytes, Verdict verdict) {
    if (!admit(logical, verdict) || bytes == nullptr) return;
    if (logical != written_ + pending_.size() || pending_.size() == kWriteBlocks) move_to(logical);
    pending_.push_back(*bytes);
    ++report_.blocks_copied;
  }

  // Reports a block that is not known to be sound, and returns whether to copy it.
  bool admit(LogicalBlock logical, Verdict verdict) {
    if (verdict == Verdict::kMatches) return true;
    if (verdict == Verdict::kDiffers || verdict == Verdict::kUnreadable) {
      skip({logical, 1, verdict == Verdict::kDiffers ? Trouble::kMismatch : Trouble::kUnreadable});
    } else if (volume_.older() != Older::kNeither) {
      skip({logical, 1, Trouble::kUncertain});
    } else {
      ++report_.unchecked_blocks;
      return true;
    }
    return options_.as_is;
  }

  void skip(const Range& range) {
    if (!options_.keep_going) {
      throw Error(
          fmt::format("{}: Cannot read the {} at byte {} ({}), so the copy is incomplete: "
                      "--keep-going copies all that can be read",
                      volume_.data().name(), options_.part ? "disk" : "volume",
                      in_target(range.first).byte_offset(), trouble_name(range.trouble)));
    }
    report_.ranges.add(range);
  }

  LogicalBlock in_target(LogicalBlock block) const {
    return LogicalBlock(block.value() - part_.first);
  }

  // Completes the target up to `next`.
  void move_to(LogicalBlock next) {
    if (!pending_.empty()) target_.write(in_target(written_), std::as_bytes(std::span(pending_)));
    written_ = written_ + pending_.size();
    pending_.clear();
    if (next > written_) target_.zero(in_target(written_), next - written_);
    written_ = next;
  }

  const Volume& volume_;
  Metadata metadata_;
  DamageRecord record_;
  BlockJudge judge_;
  PackReader pack_;
  Verdict pack_verdict_ = Verdict::kUnknown;
  ExportSink& target_;
  const ExportOptions& options_;
  const pool::Area part_;
  LogicalBlock written_{part_.first};
  std::vector<Block> pending_;  // belongs at written_
  ExportReport report_;
};

void resize_image(const FileDevice& image, uint64_t blocks, bool is_new) {
  // Growing comes first, so that a file that cannot be large enough keeps its content.
  const auto bytes = static_cast<off_t>(blocks * kBlockSize);
  if (ftruncate(image.fd(), bytes) == 0 && ftruncate(image.fd(), 0) == 0 &&
      ftruncate(image.fd(), bytes) == 0) {
    return;
  }
  const int code = errno;
  if (is_new) unlink(image.name().c_str());
  throw SystemError(code, fmt::format("{}: Cannot make a sparse file of {} here", image.name(),
                                      blocks_text(blocks)));
}

}  // namespace

ExportTarget::ExportTarget(const std::string& path, const Volume& volume, bool overwrite,
                           std::optional<uint64_t> part) {
  if (is_same_file(path, volume.data().name()) || is_same_file(path, volume.metadata().name())) {
    throw Error(path + ": The volume itself is stored there: name another file or device");
  }
  const uint64_t blocks = part.value_or(volume.geometry().logical_blocks);
  const bool is_new = access(path.c_str(), F_OK) != 0;
  if (is_new) {
    // A mistyped device name must not become a file that fills memory.
    if (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) {
      throw Error(path + ": There is no such device: check the name");
    }
    create_file(path);
  }
  device_ = std::make_unique<FileDevice>(path, Access::kWrite);
  // Other hosts' use of it does not show here, and it may be the source by another path.
  if (is_shared_device(*device_)) {
    throw Error(path +
                ": This is a cluster's shared device, with the data of all its members: name "
                "another file or device");
  }
  if (const std::string held = describe_volume_on(*device_); !held.empty() && !overwrite) {
    throw Error(fmt::format("{}: The {} holds {}: overwrite it with --force", path,
                            device_->is_image() ? "file" : "device", held));
  }
  if (device_->is_image()) {
    if (device_->bytes() != 0 && !overwrite) {
      throw Error(path + ": The file exists: name another, or overwrite it with --force");
    }
    resize_image(*device_, blocks, is_new);
    // Opened again for its new size.
    device_.reset();
    device_ = std::make_unique<FileDevice>(path, Access::kWrite);
    return;
  }
  if (device_->blocks() < blocks) {
    throw Error(fmt::format("{} ({}): The device is too small: the volume needs {} bytes ({})",
                            path, blocks_text(device_->blocks()), blocks * kBlockSize,
                            blocks_text(blocks)));
  }
  if (overwrite) return;
  if (const auto found = scan_signatures(*device_).found; !found.empty()) {
    throw Error(fmt::format("{}: The device holds {}: overwrite it with --force", path,
                            found.front().description));
  }
}

void ExportTarget::write(LogicalBlock first, std::span<const std::byte> bytes) {
  device_->write(PhysicalBlock(first.value()), bytes);
}

void ExportTarget::zero(LogicalBlock first, uint64_t length) {
  if (!device_->is_image()) zero_blocks(*device_, PhysicalBlock(first.value()), length);
}

ExportStream::ExportStream(const Volume& volume) {
  if (isatty(STDOUT_FILENO) != 0) {
    throw UsageError("Standard output is a terminal: send it to a file or a program");
  }
  const std::string path = "/proc/self/fd/1";
  if (is_same_file(path, volume.data().name()) || is_same_file(path, volume.metadata().name())) {
    throw Error("Standard output is where the volume itself is stored: send it elsewhere");
  }
}

void ExportStream::write(LogicalBlock /*first*/, std::span<const std::byte> bytes) {
  while (!bytes.empty()) {
    const ssize_t done = ::write(STDOUT_FILENO, bytes.data(), bytes.size());
    if (done < 0 && errno == EINTR) continue;
    if (done <= 0) {
      const int code = done < 0 ? errno : EIO;
      throw SystemError(code, "The copy is incomplete, since standard output cannot be written");
    }
    bytes = bytes.subspan(done);
  }
}

void ExportStream::zero(LogicalBlock first, uint64_t length) {
  const std::vector<Block> zeros(std::min<uint64_t>(length, 256));
  for (uint64_t done = 0; done < length; done += zeros.size()) {
    const size_t blocks = std::min<uint64_t>(length - done, zeros.size());
    write(first + done, std::as_bytes(std::span(zeros).first(blocks)));
  }
}

void ExportStream::flush() {
  // A pipe has nothing to sync, and says so with one of these.
  if (fsync(STDOUT_FILENO) == 0 || errno == EINVAL || errno == EROFS) return;
  const int code = errno;
  throw SystemError(code, "The copy is incomplete, since standard output cannot be flushed");
}

ExportReport export_volume(const Volume& volume, ExportSink& target, const ExportOptions& options) {
  return Exporter(volume, target, options).run();
}

}  // namespace dedup
