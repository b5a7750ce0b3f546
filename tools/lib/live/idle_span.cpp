// SPDX-License-Identifier: GPL-2.0-or-later
#include "live/idle_span.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <algorithm>
#include <chrono>
#include <iterator>
#include <sstream>
#include <thread>

#include "base/error.hpp"
#include "sys/block_stack.hpp"
#include "sys/mapper.hpp"
#include "sys/sysfs.hpp"

namespace dedup {
namespace {

class InUse : public Error {
 public:
  InUse(dev_t device, const std::string& how) : Error(device_path(device) + " " + how) {}
};

// A claim that is refused gives no descriptor.
FileDescriptor open_device(dev_t device, bool claim) {
  const std::string path = device_path(device);
  FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | (claim ? O_EXCL : 0)));
  const int code = errno;
  if (!file && code != EBUSY) throw SystemError(code, path + ": Cannot open it");
  struct stat status {};
  if (file && (fstat(file.get(), &status) != 0 || status.st_rdev != device)) {
    throw Error(
        fmt::format("{}: This is not the device {}: mend /dev", path, device_number_text(device)));
  }
  return file;
}

bool is_claimed(dev_t device) { return !open_device(device, true); }

// The parts of a dm device that may show `span` of a device below it.
std::vector<Span> spans_through_table(dev_t holder, dev_t below, Span span) {
  const std::string name = mapper_name(holder);
  if (name.empty()) throw InUse(holder, "holds it");
  const std::string number = device_number_text(below);
  std::vector<Span> found;
  bool is_in_table = false;
  uint64_t end = 0;
  for (const mapper::Target& target : mapper::table(name)) {
    const Span segment{end, end + target.sectors * DD_SECTOR_SIZE};
    end = segment.end;
    std::istringstream line(target.parameters);
    const std::vector<std::string> words(std::istream_iterator<std::string>(line), {});
    for (size_t i = 0; i < words.size(); ++i) {
      if (words[i] != number) continue;
      is_in_table = true;
      const bool is_linear = target.type == "linear";
      // The others may keep state, or use any part of the device.
      if (!is_linear && target.type != "striped") {
        throw InUse(holder, fmt::format("holds it, with the target {}", target.type));
      }
      const uint64_t offset = std::stoull(words.at(i + 1)) * DD_SECTOR_SIZE;
      const uint64_t stripes = is_linear ? 1 : std::stoull(words.front());
      const Span part = span.seen_through({offset, offset + segment.size() / stripes});
      if (part.empty()) continue;
      found.push_back(is_linear ? Span{segment.start + part.start, segment.start + part.end}
                                : segment);
    }
  }
  if (!is_in_table) throw InUse(holder, "may hold it, by a table that is loaded but not yet live");
  return found;
}

class Climber {
 public:
  Climber(dev_t volume, bool ignore_openers) : volume_(volume), ignore_openers_(ignore_openers) {}

  // Throws InUse.
  void climb(dev_t device, Span span) {
    const std::vector<dev_t> holders = holders_of(device);
    const std::vector<Window> partitions = partitions_of(device);
    std::vector<Window> windows = loops_over(device);
    if (!passed_.contains(device)) {
      // A holder's claim, or a partition's, rules out any other on the device.
      if (holders.empty() && std::ranges::none_of(partitions, is_claimed, &Window::device) &&
          is_claimed(device)) {
        throw InUse(device, "is mounted or claimed" + describe_users(device));
      }
      refuse_openers(device, holders.size() + windows.size());
      passed_[device] = holders.empty() && partitions.empty();
    }
    for (const dev_t holder : holders) {
      for (const Span part : spans_through_table(holder, device, span)) climb(holder, part);
    }
    windows.insert(windows.end(), partitions.begin(), partitions.end());
    for (const Window& window : windows) {
      const Span part = span.seen_through(window.span);
      if (!part.empty()) climb(window.device, part);
    }
  }

  // Not the volume, which another clone would then take to be in use.
  std::map<dev_t, FileDescriptor> open_stacked() const {
    std::map<dev_t, FileDescriptor> files;
    for (const auto& [device, is_topmost] : passed_) {
      if (device == volume_) continue;
      files[device] = open_device(device, is_topmost);
      if (!files[device]) throw InUse(device, "has just been claimed");
    }
    return files;
  }

 private:
  void refuse_openers(dev_t device, size_t stacked) const {
    if (device == volume_ && ignore_openers_) return;
    // Only the device mapper counts its openers, those in the kernel included.
    const std::string name = mapper_name(device);
    const auto mapped = name.empty() ? std::nullopt : mapper::find(name);
    if (mapped && static_cast<size_t>(mapped->open_count) <= stacked) return;
    const std::string opener = describe_opener(device);
    if (!mapped && opener.empty()) return;
    if (device != volume_) throw InUse(device, "is open" + opener);
    throw InUse(device,
                fmt::format("is open as a whole{}. If that leaves the destination alone, add "
                            "--ignore-openers",
                            opener));
  }

  dev_t volume_;
  bool ignore_openers_;
  std::map<dev_t, bool> passed_;  // and whether each is free to be claimed
};

}  // namespace

std::string describe_cover(dev_t device, Span span) {
  for (const Window& partition : partitions_of(device)) {
    if (!span.seen_through(partition.span).empty()) {
      return device_path(partition.device) + " covers it";
    }
  }
  try {
    for (const dev_t holder : holders_of(device)) {
      if (!spans_through_table(holder, device, span).empty()) {
        return device_path(holder) + " covers it";
      }
    }
  } catch (const InUse& use) {
    return use.what();
  }
  return {};
}

IdleSpan::IdleSpan(const RunningVolume& volume, Span span, bool ignore_openers)
    : volume_(volume.number()) {
  // udev opens a device for a moment whenever a writer has closed it.
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(2);
  while (true) {
    try {
      Climber climber(volume_, ignore_openers);
      climber.climb(volume_, span);
      stacked_ = climber.open_stacked();
      return;
    } catch (const InUse& use) {
      if (std::chrono::steady_clock::now() >= deadline) {
        throw Error(fmt::format(
            "{}: The destination is in use, so unmount, close or remove its user first: {}",
            volume.name(), use.what()));
      }
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
}

void IdleSpan::for_each_device(const char* purpose, int (*act)(int fd)) const {
  const auto act_on = [&](dev_t device, const FileDescriptor& file) {
    if (act(file.get()) == 0) return;
    const int code = errno;
    throw SystemError(code, fmt::format("{}: Cannot {}", device_path(device), purpose));
  };
  for (const auto& [device, file] : stacked_) act_on(device, file);
  act_on(volume_, open_device(volume_, false));
}

void IdleSpan::flush() const { for_each_device("flush it", fsync); }

void IdleSpan::drop_buffers() const {
  for_each_device("drop its buffers after the clone", [](int fd) { return ioctl(fd, BLKFLSBUF); });
}

}  // namespace dedup
