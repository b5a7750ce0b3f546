// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/autoextend.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "admin/resize.hpp"
#include "alerts/lvm.hpp"
#include "base/error.hpp"
#include "base/text.hpp"
#include "live/writable.hpp"

namespace dedup::alerts {
namespace {

// As LVM's thin_pool_autoextend_percent.
constexpr uint64_t kStepPercent = 20;

// Enough to be a step below the threshold, wherever the use has got to by now.
uint64_t growth_percent(uint64_t used, uint64_t total, uint64_t threshold) {
  if (total == 0 || used * 100 < total * threshold) return 0;
  return used * 100 / total * (100 + kStepPercent) / threshold - 100;
}

uint64_t grown_by(uint64_t blocks, uint64_t percent) { return blocks + blocks * percent / 100; }

// 0 is off, as it is on a module that lacks the setting.
uint64_t threshold_of(const RunningVolume& volume) {
  for (const SettingState& setting : volume.settings("")) {
    if (setting.key == dd_settings[DD_SET_AUTOEXTEND_PERCENT].key)
      return std::strtoull(setting.in_force.c_str(), nullptr, 10);
  }
  return 0;
}

Need present_need(const std::string& name) {
  const RunningVolume volume = RunningVolume::open(name);
  return need_of(volume, volume.statistics());
}

class Extender {
 public:
  explicit Extender(const RunningVolume& volume) : volume_(volume), paths_(volume.devices()) {}

  // The metadata device goes first, since it limits how much of the data device can be used.
  void extend(const Need& need) {
    const dd_geometry sizes = volume_.sizes();
    uint64_t data = grown_by(sizes.data_blocks, need.data);
    if (need.data != 0 && !attempt([&] { require_logical_volume(paths_.data, "data"); }))
      data = sizes.data_blocks;
    if (paths_.metadata) {
      dd_geometry wanted = sizes;
      wanted.metadata_blocks = std::max<uint64_t>(grown_by(sizes.metadata_blocks, need.metadata),
                                                  dd_min_metadata_blocks(data));
      attempt([&] { extend_device(*paths_.metadata, "metadata", wanted.metadata_blocks); });
      wanted.metadata_blocks = blocks_of(*paths_.metadata);
      data = std::min<uint64_t>(data, dd_groups(&wanted) * DD_GROUP_BLOCKS);
    }
    if (data > sizes.data_blocks) attempt([&] { extend_device(paths_.data, "data", data); });
    take_up();
    for (const std::string& path : extended_) {
      if (!back_up_volume_group(path))
        failures_.push_back("The backup of LVM's metadata is out of date: run vgcfgbackup");
    }
  }

  void take_up() const { resize_volume(volume_, plan_resize(volume_, std::nullopt)); }
  const std::vector<std::string>& failures() const { return failures_; }

 private:
  static uint64_t blocks_of(const std::string& path) {
    return FileDevice(path, Access::kPeek).blocks();
  }

  static void require_logical_volume(const std::string& path, std::string_view role) {
    if (is_logical_volume(path)) return;
    throw Error(fmt::format(
        "Its {} device {} is not an LVM logical volume: grow it by hand, and run dedupctl resize",
        role, path));
  }

  void extend_device(const std::string& path, std::string_view role, uint64_t blocks) {
    if (blocks <= blocks_of(path)) return;
    require_logical_volume(path, role);
    extend_logical_volume(path, blocks * kBlockSize);
    extended_.push_back(path);
  }

  bool attempt(const std::function<void()>& step) {
    try {
      step();
      return true;
    } catch (const Error& error) {
      failures_.emplace_back(error.what());
      return false;
    }
  }

  const RunningVolume& volume_;
  DevicePaths paths_;
  std::vector<std::string> extended_;
  std::vector<std::string> failures_;
};

}  // namespace

Need need_of(const dd_geometry& sizes, const dd_space_figures& space, uint64_t percent,
             bool is_out_of_space) {
  if (percent == 0) return {};
  // On one device, metadata takes its room from data.
  const bool is_split = dd_is_split(&sizes);
  const uint64_t beside = is_split ? 0 : space.metadata_used;
  Need need{growth_percent(space.data_used + beside, space.data_total + beside, percent),
            is_split ? growth_percent(space.metadata_used, space.metadata_total, percent) : 0};
  // A write can lack room while the last few blocks are free.
  const bool lacks_pages =
      is_split && space.metadata_total - space.metadata_used < space.data_total - space.data_used;
  if (is_out_of_space && !need.is_any()) (lacks_pages ? need.metadata : need.data) = kStepPercent;
  if (dd_shares_device(&sizes)) need.data = 0;
  return need;
}

dd_space_figures space_of(const Statistics& statistics) {
  dd_space_figures space{};
  space.data_used = statistics.number(DD_STAT_DATA_USED);
  space.data_total = statistics.number(DD_STAT_DATA_TOTAL);
  space.metadata_used = statistics.number(DD_STAT_METADATA_USED);
  space.metadata_total = statistics.number(DD_STAT_METADATA_TOTAL);
  return space;
}

Need need_of(const RunningVolume& volume, const Statistics& statistics) {
  const uint64_t percent = threshold_of(volume);
  if (percent == 0 || volume.is_suspended() || volume.is_read_only() ||
      volume.has_stopped_writing() || statistics.flag(DD_STAT_RECOUNT_PENDING)) {
    return {};
  }
  dd_geometry sizes = volume.sizes();
  sizes.member = volume.membership() ? 1 : 0;
  // A larger device is no help if a thin pool below it is what has run out.
  return need_of(sizes, space_of(statistics), percent,
                 statistics.mode() == dd_mode_names[DD_MODE_OUT_OF_SPACE] &&
                     !statistics.flag_or_false(DD_STAT_DEVICE_FULL));
}

Extension autoextend(const std::string& name) {
  const RunningVolume volume = RunningVolume::open(name);
  const uint64_t percent = threshold_of(volume);
  if (percent == 0) {
    throw Error(
        fmt::format("{0}: autoextend_percent is off: see dedupctl set {0} autoextend_percent=80",
                    volume.name()));
  }
  refuse_read_only(volume);
  volume.await_changeable();
  Extension done{volume.sizes(), volume.sizes()};
  if (!present_need(name).is_any()) {
    done.message =
        fmt::format("{}: It is less than {}% full, so it stays as it is", volume.name(), percent);
    return done;
  }
  if (limit_of(volume) != 0) {
    throw Error(fmt::format(
        "{0}: A shrink limits its data device: finish that, or lift the limit with dedupctl resize "
        "{0} --device-size all",
        volume.name()));
  }
  Extender extender(volume);
  // A device may have been extended by hand, or by a run that was cut short.
  extender.take_up();
  if (const Need need = present_need(name); need.is_any()) extender.extend(need);
  done.after = volume.sizes();

  std::vector<std::string> sentences;
  const auto describe = [&](const char* role, uint64_t before, uint64_t after) {
    if (after == before) return;
    sentences.push_back(fmt::format("Its {} device has grown from {} to {}", role,
                                    blocks_text(before), blocks_text(after)));
  };
  describe("data", done.before.data_blocks, done.after.data_blocks);
  describe("metadata", done.before.metadata_blocks, done.after.metadata_blocks);
  done.changed = !sentences.empty();
  sentences.insert(sentences.end(), extender.failures().begin(), extender.failures().end());
  if (sentences.empty()) sentences.emplace_back("It cannot use more space: see dedupctl resize");
  done.message = fmt::format("{}: {}", volume.name(), fmt::join(sentences, ". "));
  if (!done.changed) throw Error(done.message);
  return done;
}

}  // namespace dedup::alerts
