// SPDX-License-Identifier: GPL-2.0-or-later
#include "estimate/survey.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <memory>
#include <nlohmann/json.hpp>
#include <span>

#include "base/error.hpp"
#include "base/json.hpp"
#include "base/table.hpp"
#include "base/text.hpp"
#include "estimate/survey_sources.hpp"
#include "live/assignment.hpp"
#include "sys/access_times.hpp"
#include "sys/file_extents.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

std::string part_of_data(const Estimate& estimate, double share) {
  return blocks_text(static_cast<uint64_t>(share * static_cast<double>(estimate.data_blocks())));
}

constexpr size_t kMostWarnings = 20;
constexpr uint64_t kWorthAProgressBar = 256 << 20;

[[noreturn]] void refuse_to_survey(const std::string& path) {
  const int code = errno;
  throw SystemError(code, path + ": Cannot read it");
}

// There a file may start anywhere within one of a volume's blocks.
bool has_small_blocks(const Source& source) {
  struct statfs filesystem {};
  return !S_ISBLK(source.status.st_mode) && major(source.status.st_dev) != 0 &&
         statfs(source.path.c_str(), &filesystem) == 0 &&
         static_cast<uint64_t>(filesystem.f_bsize) < kBlockSize;
}

uint64_t blocks_covering(uint64_t bytes) { return (bytes + kBlockSize - 1) / kBlockSize; }

// A file or a device that is being read.
struct Content {
  std::string path;
  int fd;
  uint64_t blocks;
  bool is_device;
  ProgressBar bar{"Reading", blocks* kBlockSize >= kWorthAProgressBar ? blocks : 0};
  uint64_t done = 0;
};

class Surveyor {
 public:
  Surveyor(const std::vector<std::string>& paths, uint64_t memory_bytes)
      : sources_(paths),
        needs_both_(std::ranges::any_of(sources_.all(), has_small_blocks)),
        as_copied_(needs_both_ ? memory_bytes / 2 : memory_bytes),
        as_it_lies_(needs_both_ ? memory_bytes / 2 : 0) {
    as_copied_.predict_compression(memory_bytes);
  }

  Survey run() {
    for (const std::string& warning : sources_.warnings()) warn(warning);
    for (const Source& source : sources_.all()) {
      survey_.has_files |= !S_ISBLK(source.status.st_mode);
      small_blocks_ = has_small_blocks(source);
      visit(source.path, source.status);
    }
    survey_.estimate = as_copied_.finish();
    if (needs_both_) {
      Estimate& lying = survey_.block_copy.emplace(as_it_lies_.finish());
      lying.blocks += blocks_covering(mixed_bytes_);
      lying.distinct_blocks += blocks_covering(mixed_bytes_);
    }
    add_last_warnings();
    return survey_;
  }

 private:
  void add_last_warnings() {
    std::vector<std::string>& warnings = survey_.warnings;
    if (omitted_ != 0) warnings.push_back(fmt::format("And {} more", omitted_));
    if (sources_.has_forgotten()) {
      warnings.emplace_back("There are too many hard links: some counted as duplicates");
    }
    if (extents_.has_forgotten()) {
      warnings.emplace_back("There are too many reflinks: some counted as duplicates");
    }
    if (touched_ != 0) {
      warnings.push_back(
          fmt::format("{} files and folders of other users may have a new access time: "
                      "run this as root to keep them",
                      touched_));
    }
    if (survey_.estimate.random_percent >= 50) {
      warnings.push_back(
          fmt::format("{:.0f}% of the data ({}) looks encrypted or compressed. Such data is shared "
                      "only between "
                      "exact copies: encrypt below the volume, and store files uncompressed",
                      survey_.estimate.random_percent,
                      part_of_data(survey_.estimate, survey_.estimate.random_percent / 100)));
    }
  }

  void warn(const std::string& text) {
    if (survey_.warnings.size() < kMostWarnings) return survey_.warnings.push_back(text);
    ++omitted_;
  }

  void note_failure(const SystemError& error) {
    // Files come and go in a tree that is in use.
    if (error.code() == ENOENT) return;
    ++survey_.unreadable;
    warn(error.what());
  }

  void visit(const std::string& path, const struct stat& status) {
    if (!sources_.meet(status)) return;
    try {
      S_ISDIR(status.st_mode) ? read_folder(path, status.st_dev) : read_content(path, status);
    } catch (const SystemError& error) {
      note_failure(error);
    }
  }

  FileDescriptor open_to_read(const std::string& path, int flags) {
    QuietFile opened = open_quietly(path, flags);
    if (!opened.file) refuse_to_survey(path);
    // Reading a device does not change its node's time.
    if (!opened.keeps_time && (flags & O_DIRECT) == 0) ++touched_;
    return std::move(opened.file);
  }

  void read_folder(const std::string& folder, dev_t filesystem) {
    const FileDescriptor file = open_to_read(folder, O_DIRECTORY);
    const std::unique_ptr<DIR, int (*)(DIR*)> listing(fdopendir(dup(file.get())), closedir);
    if (!listing) refuse_to_survey(folder);
    for (const dirent* entry = nullptr; errno = 0, (entry = readdir(listing.get())) != nullptr;) {
      const std::string_view name = entry->d_name;
      if (name != "." && name != "..")
        visit_entry(std::filesystem::path(folder) / name, filesystem);
    }
    if (errno != 0) refuse_to_survey(folder);
  }

  void visit_entry(const std::string& path, dev_t filesystem) {
    struct stat status {};
    if (lstat(path.c_str(), &status) != 0) {
      const int code = errno;
      note_failure(SystemError(code, path + ": Cannot read it"));
    } else if (S_ISDIR(status.st_mode) && status.st_dev != filesystem) {
      if (!sources_.is_named(status))
        warn(path + ": Left out, being another filesystem: name it to include it");
    } else if (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode)) {
      visit(path, status);
    }
  }

  void read_content(const std::string& path, const struct stat& status) {
    const bool is_device = S_ISBLK(status.st_mode);
    // A device's page cache is stale under a mounted filesystem. And a file may turn into a FIFO.
    const FileDescriptor file = open_to_read(path, is_device ? O_DIRECT : O_NONBLOCK);
    const off_t size = lseek(file.get(), 0, SEEK_END);
    if (size < 0) refuse_to_survey(path);
    ++survey_.files;
    Content content{path, file.get(), blocks_covering(size), is_device};
    const bool has_extents =
        !is_device && extents_.walk(file.get(), status.st_dev, [&](const FileExtent& extent) {
          take_extent(content, extent);
        });
    if (small_blocks_ && !has_extents) mixed_bytes_ += size;
    read_up_to(content, content.blocks);
  }

  void take_extent(Content& content, const FileExtent& extent) {
    if (!extent.is_repeat) {
      if (small_blocks_) read_where_it_lies(content, extent);
      return;
    }
    const uint64_t end = std::min(extent.span.end / kBlockSize, content.blocks);
    read_up_to(content, std::min(blocks_covering(extent.span.start), end));
    if (end <= content.done) return;
    as_copied_.add_shared(end - content.done);
    content.done = end;
  }

  // A device's block that the extent does not fill also holds its neighbours, and counts as unique.
  void read_where_it_lies(const Content& content, const FileExtent& extent) {
    const uint64_t size = extent.span.size();
    const uint64_t head = extent.physical ? std::min(-*extent.physical % kBlockSize, size) : size;
    const uint64_t whole = (size - head) / kBlockSize;
    mixed_bytes_ += size - whole * kBlockSize;
    for (uint64_t done = 0; done < whole;) {
      const auto blocks =
          read_blocks(content, extent.span.start + head + done * kBlockSize, whole - done);
      if (blocks.empty()) break;
      for (const Block& block : blocks) as_it_lies_.add(block);
      done += blocks.size();
    }
  }

  void read_up_to(Content& content, uint64_t end) {
    for (uint64_t& at = content.done; at < end; content.bar.set(at)) {
      const uint64_t data = content.is_device ? at : skip_hole(content.fd, at, end);
      as_copied_.add_zeros(data - at);
      at = data;
      if (at == end) break;
      const auto blocks = read_blocks(content, at * kBlockSize, end - at);
      for (const Block& block : blocks) {
        as_copied_.add(block);
        if (needs_both_ && !small_blocks_) as_it_lies_.add(block);
      }
      at = blocks.empty() ? end : at + blocks.size();
    }
  }

  static uint64_t skip_hole(int fd, uint64_t at, uint64_t end) {
    const off_t data = lseek(fd, static_cast<off_t>(at * kBlockSize), SEEK_DATA);
    if (data < 0) return errno == ENXIO ? end : at;
    return std::clamp<uint64_t>(data / kBlockSize, at, end);
  }

  // A file's last block is filled with zeros, as a filesystem does.
  std::span<const Block> read_blocks(const Content& content, uint64_t offset, uint64_t most) {
    const auto bytes =
        std::as_writable_bytes(std::span(buffer_).first(std::min<uint64_t>(most, buffer_.size())));
    const ssize_t got = pread(content.fd, bytes.data(), bytes.size(), static_cast<off_t>(offset));
    if (got < 0) refuse_to_survey(fmt::format("{}, from byte {}", content.path, offset));
    const uint64_t blocks = blocks_covering(got);
    std::ranges::fill(bytes.first(blocks * kBlockSize).subspan(got), std::byte{0});
    return std::span(buffer_).first(blocks);
  }

  Sources sources_;
  bool needs_both_;
  bool small_blocks_ = false;  // of the source that is being read
  Estimator as_copied_;
  Estimator as_it_lies_;
  uint64_t mixed_bytes_ = 0;  // that as_it_lies_ was not given
  ExtentWalker extents_;
  Survey survey_;
  std::vector<Block> buffer_ = std::vector<Block>(256);
  uint64_t omitted_ = 0;
  uint64_t touched_ = 0;
};

double to_hundredths(double value) { return std::round(value * 100) / 100; }

std::vector<std::string> notes_on(const Survey& survey) {
  if (!survey.has_files) return {};
  return {
      "These figures are for files copied to a filesystem with 4 KiB blocks. Its journal, of up "
      "to 1 or 2 GiB, and its tables take their share too, which lowers the percentage"};
}

}  // namespace

Survey survey_paths(const std::vector<std::string>& paths, uint64_t memory_bytes) {
  return Surveyor(paths, memory_bytes).run();
}

std::string survey_text(const Survey& survey) {
  const Estimate& estimate = survey.estimate;
  const uint64_t automatic = estimate.auto_memory(2 * half_of_ram());
  Rows rows{
      {"Read", fmt::format("{} in {} {}", blocks_text(estimate.blocks), survey.files,
                           survey.files == 1 ? "file or device" : "files or devices")},
      {"Zeros", blocks_text(estimate.zero_blocks) + ", which take no space"},
      {"Data", blocks_text(estimate.data_blocks())},
      {"Duplicates save",
       fmt::format("{} ({:.1f}% of the data{})", blocks_text(estimate.duplicate_blocks()),
                   estimate.saved_percent(),
                   estimate.margin_points != 0
                       ? fmt::format(", sampled to within {:.2f} points", estimate.margin_points)
                       : "")},
      {"Stored in", blocks_text(estimate.distinct_blocks)},
      {"With compression",
       fmt::format(
           "about {}, which is {:.0f}% less, and {:.0f}% ({}) saved in all; compression alone "
           "would save {:.0f}% ({})",
           blocks_text(estimate.distinct_blocks - estimate.compression_saved_blocks()),
           100 * estimate.compression.after_sharing, estimate.total_saved_percent(),
           blocks_text(estimate.duplicate_blocks() + estimate.compression_saved_blocks()),
           100 * estimate.compression.alone, part_of_data(estimate, estimate.compression.alone))},
      {"Metadata", fmt::format("{} more, or a metadata device of at least {}",
                               blocks_text(estimate.metadata_blocks()),
                               blocks_text(estimate.metadata_device_blocks()))},
      {"Memory",
       fmt::format(
           "{} for one request a read, if all of it is busy; on this host auto is at least {}",
           size_text(estimate.map_shape.memory_needed()), size_text(automatic))},
      {"Suggested", automatic >= estimate.wanted_memory()
                        ? "memory=auto"
                        : fmt::format("memory={}M", estimate.suggested_memory() >> 20)}};
  if (estimate.shared_blocks != 0) {
    rows.insert(rows.begin() + 2, {"Already shared", blocks_text(estimate.shared_blocks) +
                                                         " in reflinks, which is no saving"});
  }
  if (survey.block_copy) {
    rows.push_back(
        {"Block by block",
         fmt::format("{:.1f}% ({}) is saved if the filesystem moves as it is, as with dd or "
                     "LVM, since its blocks are smaller than 4 KiB",
                     survey.block_copy->saved_percent(),
                     blocks_text(survey.block_copy->duplicate_blocks()))});
  }
  if (survey.room) {
    rows.push_back(
        {"Room",
         fmt::format("it needs {}, and {} has {} free", blocks_text(survey.room->needed_blocks),
                     survey.room->volume, blocks_text(survey.room->free_blocks))});
  }
  for (const std::string& note : notes_on(survey)) rows.push_back({"Note", note});
  for (const std::string& warning : survey.warnings) rows.push_back({"Warning", warning});
  return aligned(rows);
}

std::string survey_json(const Survey& survey) {
  const Estimate& estimate = survey.estimate;
  return json_document(
      {{"files", survey.files},
       {"unreadable", survey.unreadable},
       {"blocks", estimate.blocks},
       {"zero_blocks", estimate.zero_blocks},
       {"already_shared_blocks", estimate.shared_blocks},
       {"duplicate_blocks", estimate.duplicate_blocks()},
       {"distinct_blocks", estimate.distinct_blocks},
       {"saved_percent", to_hundredths(estimate.saved_percent())},
       {"block_copy_saved_percent",
        to_hundredths(survey.block_copy.value_or(estimate).saved_percent())},
       {"compression_saved_blocks", estimate.compression_saved_blocks()},
       {"compression_saved_percent", to_hundredths(100 * estimate.compression.after_sharing)},
       {"compression_alone_saved_percent", to_hundredths(100 * estimate.compression.alone)},
       {"total_saved_percent", to_hundredths(estimate.total_saved_percent())},
       {"sampled", estimate.margin_points != 0},
       {"margin_points", to_hundredths(estimate.margin_points)},
       {"metadata_blocks", estimate.metadata_blocks()},
       {"metadata_device_blocks", estimate.metadata_device_blocks()},
       {"suggested_memory_bytes", estimate.suggested_memory()},
       {"read_memory_bytes", estimate.map_shape.memory_needed()},
       {"auto_memory_bytes", estimate.auto_memory(2 * half_of_ram())},
       {"random_percent", to_hundredths(estimate.random_percent)},
       {"fits", survey.room ? Json(survey.room->suffices()) : Json()},
       {"notes", notes_on(survey)},
       {"warnings", survey.warnings}});
}

}  // namespace dedup
