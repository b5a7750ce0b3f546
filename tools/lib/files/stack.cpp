// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/stack.hpp"

#include <dm-dedup/format.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <map>
#include <sstream>

#include "base/error.hpp"
#include "files/coverage.hpp"
#include "sys/block_stack.hpp"
#include "sys/mapper.hpp"
#include "sys/sysfs.hpp"

namespace dedup::files {
namespace {

bool lies_on_volume(dev_t device) {
  std::vector<dev_t> below = devices_below(device);
  struct stat image {};
  if (stat(backing_path(device).c_str(), &image) == 0 && S_ISREG(image.st_mode)) {
    below.push_back(image.st_dev);
  }
  return is_volume(device) || std::ranges::any_of(below, lies_on_volume);
}

[[noreturn]] void refuse_to_follow(dev_t device, const std::string& what) {
  throw Error(fmt::format("{} cannot be followed to the volume below, since it is {}",
                          device_path(device), what));
}

}  // namespace

Layout::Layout(dev_t device)
    : bytes_(first_number(sysfs_folder(device) / "size") * DD_SECTOR_SIZE) {
  if (is_volume(device)) {
    segments_.push_back({{0, bytes_}, device, 0});
    return;
  }
  if (!lies_on_volume(device)) return;
  const std::filesystem::path folder = sysfs_folder(device);
  const std::vector<dev_t> below = devices_below(device);
  const std::string image = backing_path(device);
  if (!mapper_name(device).empty()) {
    follow_table(device);
  } else if (below.empty()) {
    refuse_to_follow(device, "a loop device over the file " + image + ": name that file");
  } else if (!image.empty() || first_number(folder / "partition") != 0) {
    const uint64_t start = image.empty() ? first_number(folder / "start") * DD_SECTOR_SIZE
                                         : first_number(folder / "loop/offset");
    append(Layout(below.front()), {start, start + bytes_}, 0);
  } else {
    refuse_to_follow(device, "neither a partition nor a linear device");
  }
}

void Layout::follow_table(dev_t device) {
  const std::string name = mapper_name(device);
  // By the status, since the table of another target may hold a key.
  for (const mapper::Target& target : mapper::find(name).value_or(mapper::Device{}).targets) {
    if (target.type != "linear")
      refuse_to_follow(device, fmt::format("of the type {}, and not linear", target.type));
  }
  std::map<dev_t, Layout> known;
  uint64_t start = 0;
  for (const mapper::Target& target : mapper::table(name)) {
    std::string number;
    uint64_t sector = 0;
    std::istringstream(target.parameters) >> number >> sector;
    const std::optional<dev_t> below = parse_device_number(number);
    if (target.type != "linear" || !below) refuse_to_follow(device, "being changed");
    append(known.try_emplace(*below, *below).first->second,
           {sector * DD_SECTOR_SIZE, (sector + target.sectors) * DD_SECTOR_SIZE}, start);
    start += target.sectors * DD_SECTOR_SIZE;
  }
}

void Layout::append(const Layout& below, Span window, uint64_t start) {
  below.translate(window, [&](const Segment& part) {
    const Span seen = part.span.seen_through(window);
    segments_.push_back({{start + seen.start, start + seen.end}, part.volume, part.offset});
  });
}

void Layout::translate(Span span, const std::function<void(const Segment&)>& visit) const {
  auto at = std::ranges::partition_point(
      segments_, [&](const Segment& each) { return each.span.end <= span.start; });
  for (; at != segments_.end() && at->span.start < span.end; ++at) {
    const Span common = intersection(at->span, span);
    visit({common, at->volume, at->offset + (common.start - at->span.start)});
  }
}

std::vector<dev_t> devices_above(dev_t device) {
  std::vector<dev_t> above = holders_of(device);
  for (const Window& window : partitions_of(device)) above.push_back(window.device);
  for (const Window& window : loops_over(device)) above.push_back(window.device);
  return above;
}

}  // namespace dedup::files
