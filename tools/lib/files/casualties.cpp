// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/casualties.hpp"

#include <set>

#include "base/error.hpp"
#include "files/filesystem.hpp"
#include "files/stack.hpp"
#include "sys/sysfs.hpp"

namespace dedup::files {
namespace {

using Kind = Casualty::Kind;

// A bad range, as a device shows it.
struct Wound {
  Span span;
  uint64_t offset;  // on the volume
  Trouble trouble;

  Span on_volume() const { return {offset, offset + span.size()}; }
  Wound cut_to(Span part) const {
    const Span common = intersection(span, part);
    return {common, offset + (common.start - span.start), trouble};
  }
};

// They ascend, and do not overlap.
using Wounds = std::vector<Wound>;

void for_each_wound(const Wounds& wounds, Span span,
                    const std::function<void(const Wound&)>& visit) {
  auto at = std::ranges::partition_point(
      wounds, [&](const Wound& each) { return each.span.end <= span.start; });
  for (; at != wounds.end() && at->span.start < span.end; ++at) visit(at->cut_to(span));
}

class Search {
 public:
  Search(dev_t volume, const std::optional<pool::Places>& places, const CasualtyVisitor& visit)
      : volume_(volume), places_(places), visit_(visit) {}

  void run(Wounds wounds) {
    std::ranges::sort(wounds, {}, &Wound::offset);
    wounds_ = std::move(wounds);
    add_device(volume_, Layout(volume_));
    // Two devices may show one place, and then the one with a filesystem says more.
    std::stable_partition(devices_.begin(), devices_.end(),
                          [](const Device& device) { return device.is_mounted; });
    for (const Device& device : devices_) {
      const Wounds shown = shown_by(device.layout);
      if (shown.empty()) continue;
      device.is_mounted ? search_mounted(device, shown) : report_unmounted(device, shown);
    }
  }

 private:
  struct Device {
    dev_t number;
    std::string path;
    Layout layout;
    bool is_mounted;
    bool has_devices = false;
    std::string obstacle{};  // of one that is built on it
  };

  // After those above it.
  void add_device(dev_t number, Layout layout) {
    if (!met_.insert(number).second) return;
    Device device{number, device_path(number), std::move(layout), !mounts_from(number).empty()};
    for (const dev_t above : devices_above(number)) {
      device.has_devices = true;
      try {
        if (is_volume(above)) throw Error(device_path(above) + " is a volume too: verify that");
        add_device(above, Layout(above));
      } catch (const Error& error) {
        device.obstacle = error.what();
      }
    }
    devices_.push_back(std::move(device));
  }

  Wounds shown_by(const Layout& layout) const {
    Wounds shown;
    for (const Segment& segment : layout.segments()) {
      if (segment.volume != volume_) continue;
      for_each_wound(wounds_, segment.on_volume(), [&](const Wound& wound) {
        const uint64_t start = segment.span.start + (wound.offset - segment.offset);
        shown.push_back({{start, start + wound.span.size()}, wound.offset, wound.trouble});
      });
    }
    return shown;
  }

  // `origin` is the place on the device from which the casualty's offset counts, modulo 2^64.
  void report(Casualty casualty, const Wound& wound, uint64_t origin = 0) {
    casualty.offset = wound.span.start - origin;
    casualty.span = wound.on_volume();
    casualty.trouble = wound.trouble;
    explained_.add(casualty.span);
    visit_(casualty);
  }

  // Only what has not been reported yet.
  void report_rest(const Wounds& wounds, Span span, const Casualty& casualty) {
    for_each_wound(wounds, span, [&](const Wound& wound) {
      for (const Span part : explained_.missing(wound.on_volume())) {
        const uint64_t start = wound.span.start + (part.start - wound.offset);
        report(casualty, wound.cut_to({start, start + part.size()}));
      }
    });
  }

  void report_rest(const Device& device, const Wounds& wounds, Kind kind, std::string reason) {
    report_rest(wounds, {0, device.layout.bytes()},
                {.kind = kind, .device = device.path, .reason = std::move(reason)});
  }

  void search_mounted(const Device& device, const Wounds& wounds) {
    try {
      const Filesystem filesystem(device.number);
      const bool is_whole = search_files(device, filesystem, wounds);
      if (std::ranges::any_of(wounds, [&](const Wound& wound) {
            return !explained_.missing(wound.on_volume()).empty();
          })) {
        search_uses(device, filesystem, wounds);
      }
      report_rest(device, wounds, Kind::kNoFile,
                  is_whole ? "It is in no file, so probably in the filesystem's own structures"
                           : "It is in none of the files that could be searched");
    } catch (const Error& error) {
      report_rest(device, wounds, Kind::kNotFollowed, error.what());
    }
  }

  // Returns whether it saw them all.
  bool search_files(const Device& device, const Filesystem& filesystem, const Wounds& wounds) {
    const auto visit = [&](const Entry& entry) {
      filesystem.for_each_extent(entry, [&](const StoredExtent& extent) {
        if (!extent.physical) return;
        for_each_wound(wounds, extent.place(), [&](const Wound& wound) {
          Casualty casualty{entry.is_folder() ? Kind::kFolder : Kind::kFile, device.path,
                            entry.path, entry.status.stx_ino};
          if (extent.is_unwritten) {
            casualty.kind = Kind::kUnwritten;
            casualty.reason = "It has only reserved this space, so it has lost nothing";
          }
          report(casualty, wound, *extent.physical - extent.span.start);
        });
      });
      return true;
    };
    bool is_whole = true;
    filesystem.walk_all(
        {visit, [&](const std::string& path, const std::string& reason) {
           is_whole = false;
           visit_(
               {.kind = Kind::kNotSearched, .device = device.path, .path = path, .reason = reason});
         }});
    return is_whole;
  }

  void search_uses(const Device& device, const Filesystem& filesystem, const Wounds& wounds) {
    const Casualty in_free_space{.kind = Kind::kFree,
                                 .device = device.path,
                                 .reason = "It is in free space, so no file is harmed: run fstrim"};
    const Casualty in_metadata{.kind = Kind::kMetadata,
                               .device = device.path,
                               .reason = "It is in the filesystem's own structures: check those"};
    try {
      filesystem.for_each_use([&](Span span, Use use) {
        report_rest(wounds, span, use == Use::kFree ? in_free_space : in_metadata);
      });
    } catch (const SystemError& error) {
      // The damage may be in what the filesystem reads to answer.
      report_rest(device, wounds, Kind::kNoFile, std::string("It is in no file. ") + error.what());
    }
  }

  void report_unmounted(const Device& device, const Wounds& wounds) {
    if (!device.obstacle.empty()) {
      report_rest(device, wounds, Kind::kNotFollowed, device.obstacle);
    } else if (device.number == volume_ && places_) {
      report_stopped_disks(device, wounds, *places_);
    } else if (device.has_devices) {
      report_rest(device, wounds, Kind::kUnmounted,
                  "It is outside the partitions and devices that are started on this one");
    } else {
      report_rest(device, wounds, Kind::kUnmounted,
                  "No filesystem is mounted from it here" + describe_users(device.number));
    }
  }

  void report_stopped_disks(const Device& device, const Wounds& wounds,
                            const pool::Places& places) {
    for (const pool::Places::Part& part : places.split({0, device.layout.bytes() / kBlockSize})) {
      report_rest(
          wounds, {part.area.first * kBlockSize, part.area.end() * kBlockSize},
          {.kind = Kind::kUnmounted,
           .device = device.path,
           .reason = part.disk.empty() ? "It is in no disk of the pool"
                                       : "It is in " + part.disk + ", which is not started"});
    }
  }

  dev_t volume_;
  const std::optional<pool::Places>& places_;
  const CasualtyVisitor& visit_;
  Wounds wounds_;  // as the volume shows them
  std::set<dev_t> met_;
  std::vector<Device> devices_;
  SpanSet explained_;  // of the volume
};

}  // namespace

void find_casualties(dev_t volume, const RangeList& ranges,
                     const std::optional<pool::Places>& places, const CasualtyVisitor& visit) {
  Wounds batch;
  const auto search = [&] {
    if (!batch.empty()) Search(volume, places, visit).run(std::exchange(batch, {}));
  };
  ranges.for_each([&](const Range& range) {
    if (range.cure == Cure::kMended) return;
    const Span span{range.first.byte_offset(), (range.first + range.length).byte_offset()};
    batch.push_back({span, span.start, range.trouble});
    if (batch.size() == kMostInMemory) search();
  });
  search();
}

}  // namespace dedup::files
