// SPDX-License-Identifier: GPL-2.0-or-later
#include "survey.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <cmath>
#include <filesystem>
#include <map>
#include <nlohmann/json.hpp>
#include <span>

#include "descriptor.hpp"
#include "error.hpp"
#include "json.hpp"
#include "progress.hpp"
#include "table.hpp"
#include "text.hpp"

namespace dedup {
namespace {

constexpr size_t kMostWarnings = 20;
constexpr size_t kMostLinkedFiles = 1 << 20;
constexpr uint64_t kWorthAProgressBar = 256 << 20;

[[noreturn]] void refuse_to_survey(const std::string& path) {
  const int code = errno;
  throw SystemError(code, path + ": Cannot read it");
}

struct stat examine_argument(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || access(path.c_str(), R_OK) != 0) refuse_to_survey(path);
  if (S_ISREG(status.st_mode) || S_ISDIR(status.st_mode) || S_ISBLK(status.st_mode)) return status;
  throw Error(path + ": This is not a file, a folder or a block device");
}

class Surveyor {
 public:
  explicit Surveyor(uint64_t memory_bytes) : estimator_(memory_bytes) {}

  void visit(const std::string& path, const struct stat& status) {
    try {
      if (S_ISDIR(status.st_mode)) {
        read_folder(path, status.st_dev);
      } else if (!is_known_link(status)) {
        read_content(path, S_ISBLK(status.st_mode));
      }
    } catch (const SystemError& error) {
      note_failure(error);
    }
  }

  Survey finish() {
    survey_.estimate = estimator_.finish();
    if (omitted_ != 0) survey_.warnings.push_back(fmt::format("And {} more", omitted_));
    if (forgot_links_) {
      survey_.warnings.emplace_back("There are too many hard links: some counted as duplicates");
    }
    if (survey_.estimate.random_percent >= 50) {
      survey_.warnings.push_back(fmt::format(
          "{:.0f}% of the data looks encrypted or compressed. Such data is shared only between "
          "exact copies: encrypt below the volume, and store files uncompressed",
          survey_.estimate.random_percent));
    }
    return survey_;
  }

 private:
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

  // A hard link is no copy. A file is forgotten once all its names have been met.
  bool is_known_link(const struct stat& status) {
    if (!S_ISREG(status.st_mode) || status.st_nlink < 2) return false;
    const std::pair file(status.st_dev, status.st_ino);
    if (const auto known = links_to_come_.find(file); known != links_to_come_.end()) {
      if (--known->second == 0) links_to_come_.erase(known);
      return true;
    }
    if (links_to_come_.size() < kMostLinkedFiles) {
      links_to_come_[file] = status.st_nlink - 1;
    } else {
      forgot_links_ = true;
    }
    return false;
  }

  void read_folder(const std::string& folder, dev_t filesystem) {
    std::error_code error;
    for (std::filesystem::directory_iterator at(folder, error), end; !error && at != end;
         at.increment(error)) {
      const std::string path = at->path();
      struct stat status {};
      if (lstat(path.c_str(), &status) != 0) {
        const int code = errno;
        note_failure(SystemError(code, path + ": Cannot read it"));
      } else if (S_ISDIR(status.st_mode) && status.st_dev != filesystem) {
        warn(path + ": Left out, being another filesystem: name it to include it");
      } else if (S_ISDIR(status.st_mode) || S_ISREG(status.st_mode)) {
        visit(path, status);
      }
    }
    if (error) throw SystemError(error.value(), folder + ": Cannot read it");
  }

  void read_content(const std::string& path, bool is_device) {
    // A device's page cache is stale under a mounted filesystem. And a file may turn into a FIFO.
    const FileDescriptor file(
        open(path.c_str(), O_RDONLY | O_CLOEXEC | (is_device ? O_DIRECT : O_NONBLOCK)));
    const off_t size = file ? lseek(file.get(), 0, SEEK_END) : -1;
    if (size < 0) refuse_to_survey(path);
    ++survey_.files;
    const uint64_t blocks = (static_cast<uint64_t>(size) + kBlockSize - 1) / kBlockSize;
    ProgressBar bar("Reading", blocks * kBlockSize >= kWorthAProgressBar ? blocks : 0);
    for (uint64_t at = 0; at < blocks; bar.set(at)) {
      const uint64_t data = is_device ? at : skip_hole(file.get(), at, blocks);
      estimator_.add_zeros(data - at);
      if (data == blocks) break;
      const uint64_t got = read_blocks(path, file.get(), data, blocks - data);
      if (got == 0) break;
      at = data + got;
    }
  }

  static uint64_t skip_hole(int fd, uint64_t at, uint64_t end) {
    const off_t data = lseek(fd, static_cast<off_t>(at * kBlockSize), SEEK_DATA);
    if (data < 0) return errno == ENXIO ? end : at;
    return std::clamp<uint64_t>(data / kBlockSize, at, end);
  }

  // Returns how many it took. A file's last block is filled with zeros, as a filesystem does.
  uint64_t read_blocks(const std::string& path, int fd, uint64_t first, uint64_t most) {
    const auto bytes =
        std::as_writable_bytes(std::span(buffer_).first(std::min<uint64_t>(most, buffer_.size())));
    const ssize_t got =
        pread(fd, bytes.data(), bytes.size(), static_cast<off_t>(first * kBlockSize));
    if (got < 0) refuse_to_survey(fmt::format("{}, from byte {}", path, first * kBlockSize));
    const uint64_t blocks = (got + kBlockSize - 1) / kBlockSize;
    std::ranges::fill(bytes.first(blocks * kBlockSize).subspan(got), std::byte{0});
    for (const Block& block : std::span(buffer_).first(blocks)) estimator_.add(block);
    return blocks;
  }

  Estimator estimator_;
  Survey survey_;
  std::vector<Block> buffer_ = std::vector<Block>(256);
  std::map<std::pair<dev_t, ino_t>, nlink_t> links_to_come_;
  uint64_t omitted_ = 0;
  bool forgot_links_ = false;
};

double to_hundredths(double value) { return std::round(value * 100) / 100; }

}  // namespace

Survey survey_paths(const std::vector<std::string>& paths, uint64_t memory_bytes) {
  for (const std::string& path : paths) examine_argument(path);
  Surveyor surveyor(memory_bytes);
  for (const std::string& path : paths) surveyor.visit(path, examine_argument(path));
  return surveyor.finish();
}

std::string survey_text(const Survey& survey) {
  const Estimate& estimate = survey.estimate;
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
      {"Metadata", fmt::format("{} more, or a metadata device of at least {}",
                               blocks_text(estimate.metadata_blocks()),
                               blocks_text(estimate.metadata_device_blocks()))},
      {"Suggested", fmt::format("memory={}M", estimate.suggested_memory() >> 20)}};
  for (const std::string& warning : survey.warnings) rows.push_back({"Warning", warning});
  return aligned(rows);
}

std::string survey_json(const Survey& survey) {
  const Estimate& estimate = survey.estimate;
  return json_document({{"files", survey.files},
                        {"unreadable", survey.unreadable},
                        {"blocks", estimate.blocks},
                        {"zero_blocks", estimate.zero_blocks},
                        {"duplicate_blocks", estimate.duplicate_blocks()},
                        {"distinct_blocks", estimate.distinct_blocks},
                        {"saved_percent", to_hundredths(estimate.saved_percent())},
                        {"sampled", estimate.margin_points != 0},
                        {"margin_points", to_hundredths(estimate.margin_points)},
                        {"metadata_blocks", estimate.metadata_blocks()},
                        {"metadata_device_blocks", estimate.metadata_device_blocks()},
                        {"suggested_memory_bytes", estimate.suggested_memory()},
                        {"random_percent", to_hundredths(estimate.random_percent)},
                        {"warnings", survey.warnings}});
}

}  // namespace dedup
