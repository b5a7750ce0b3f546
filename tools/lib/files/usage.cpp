// SPDX-License-Identifier: GPL-2.0-or-later
#include "files/usage.hpp"

#include <fmt/format.h>
#include <sys/sysmacros.h>

#include <filesystem>
#include <map>
#include <tuple>

#include "base/error.hpp"
#include "base/text.hpp"
#include "files/claims.hpp"
#include "files/filesystem.hpp"
#include "files/stack.hpp"
#include "live/running.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup::files {
namespace {

constexpr size_t kMostNotes = 20;

// Tells one name of a file from all others, by whatever path it is reached.
using Identity = std::tuple<uint64_t, uint64_t, std::string>;

Identity identity_of(const struct statx& status, uint64_t parent, const char* name) {
  if (S_ISDIR(status.stx_mode) || status.stx_nlink < 2) return {status.stx_ino, 0, ""};
  return {status.stx_ino, parent, name};
}

struct Subject {
  std::string path;
  dev_t device;                        // that it is, or that its filesystem is on
  std::optional<Identity> identity{};  // none for a device
};

using Tops = std::map<Identity, std::string>;
using Footprints = std::map<dev_t, Footprint>;  // by volume

Claim claim_of(const Entry& entry, const StoredExtent& extent) {
  return {extent.place().start, extent.place().end, entry.status.stx_ino,
          extent.span.start,    entry.names(),      extent.is_shared};
}

// A chunk is freed with the last of its inodes.
void settle_inodes(Claims& inodes, const XfsGeometry& xfs, const SpanVisitor& release) {
  InodeChunk chunk;
  inodes.for_each([&](const Claim& claim, bool has_all_names) {
    if (!has_all_names) return;
    if (claim.inode >= chunk.end) chunk = xfs.chunk_of(claim.inode).value_or(InodeChunk{});
    if (chunk.used != 0 && --chunk.used == 0) release(chunk.span);
  });
}

MapWalk map_of(const RunningVolume& volume) {
  return [&volume](Span blocks, const ExtentVisitor& visit) {
    volume.for_each_extent(LogicalBlock(blocks.start), blocks.size(), visit);
  };
}

// Over a thin device that is full, a commit would wait for space.
bool can_commit(const RunningVolume& volume) {
  return !volume.has_stopped_writing() && !volume.statistics().flag_or_false(DD_STAT_DEVICE_FULL);
}

class Meter {
 public:
  UsageReport run(const std::vector<std::string>& paths) {
    std::vector<Subject> measured;
    ProgressBar bar("Measuring", paths.size() + 1);
    for (const std::string& path : paths) {
      bar.set(report_.paths.size());
      try {
        const Subject subject = identify(path);
        report_.paths.push_back(measure({subject}));
        measured.push_back(subject);
      } catch (const Error& error) {
        report_.paths.push_back({.error = error.what()});
        report_.is_complete = false;
      }
      report_.paths.back().path = path;
    }
    report_.total =
        paths.size() == 1 && measured.size() == 1 ? report_.paths[0] : measure(measured);
    if (has_more_notes_) report_.notes.emplace_back("There is more of that kind");
    return report_;
  }

 private:
  void note(const std::string& text) {
    std::vector<std::string>& notes = report_.notes;
    if (std::ranges::count(notes, text) != 0) return;
    has_more_notes_ = notes.size() == kMostNotes;
    if (!has_more_notes_) notes.push_back(text);
  }

  void note_gap(const std::string& text) {
    report_.is_complete = false;
    note(text);
  }

  // A link to a device is how devices are named. Any other is what would be deleted.
  Subject identify(const std::string& path) {
    struct stat target {};
    if (stat(path.c_str(), &target) == 0 && S_ISBLK(target.st_mode)) return {path, target.st_rdev};
    const struct statx status = examine(AT_FDCWD, path);
    if (status.stx_dev_major == 0) {
      throw Error(
          "Its filesystem does not tell on which device it lies, as ext4 and XFS do: name the "
          "device instead");
    }
    if (S_ISLNK(status.stx_mode)) {
      note(path + ": This is a symbolic link, so what it leads to is left out");
    }
    const std::filesystem::path name = path;
    const uint64_t parent = examine(AT_FDCWD, name.parent_path() / ".").stx_ino;
    return {path, makedev(status.stx_dev_major, status.stx_dev_minor),
            identity_of(status, parent, name.filename().c_str())};
  }

  const RunningVolume& volume_at(dev_t number) {
    if (!volumes_.contains(number))
      volumes_.emplace(number, RunningVolume::open(mapper_name(number)));
    return volumes_.at(number);
  }

  const Layout& layout_of(dev_t device) {
    const Layout& layout = layouts_.try_emplace(device, device).first->second;
    if (layout.segments().empty()) {
      throw Error(fmt::format("It is on {}, which is no running volume and lies on none",
                              device_path(device)));
    }
    for (const Segment& segment : layout.segments()) {
      if (const RunningVolume& volume = volume_at(segment.volume); volume.is_suspended()) {
        throw Error(fmt::format("The volume is suspended: run dmsetup resume {}", volume.name()));
      }
    }
    return layout;
  }

  // On a volume that is full, a sync would wait for a minute, and then fail the writes.
  const Filesystem& filesystem_on(dev_t device) {
    const auto takes_writes = [&](const Segment& segment) {
      const RunningVolume& volume = volume_at(segment.volume);
      return volume.status().mode == dd_mode_names[DD_MODE_RW] && can_commit(volume);
    };
    const Layout& layout = layout_of(device);
    const auto [at, is_new] = filesystems_.try_emplace(device, device);
    if (is_new && std::ranges::all_of(layout.segments(), takes_writes)) {
      at->second.sync();
      committed_.clear();
      leftovers_.clear();
    }
    return at->second;
  }

  Usage measure(const std::vector<Subject>& subjects) {
    Footprints footprints;
    std::map<dev_t, Tops> tops;
    for (const Subject& subject : subjects) {
      const Layout& layout = layout_of(subject.device);
      for (const Segment& segment : layout.segments()) {
        Footprint& footprint = footprints[segment.volume];
        if (subject.identity) continue;
        footprint.hold(segment.on_volume());
        footprint.release(segment.on_volume());
      }
      if (subject.identity) tops[subject.device].emplace(*subject.identity, subject.path);
      note_other_devices(subject.device, layout);
    }
    for (const auto& [device, names] : tops) add_files(footprints, device, names);
    // Only now has the last filesystem been synced, which may change any count.
    std::map<dev_t, std::vector<Leftovers*>> leftovers;
    for (const auto& [device, names] : tops) {
      for (auto& [number, each] : leftovers_of(device)) leftovers[number].push_back(&each);
    }
    Usage usage;
    for (auto& [number, footprint] : footprints) {
      usage.volumes.insert(volume_at(number).name());
      usage.figures += measure_on(volume_at(number), footprint, leftovers[number]);
    }
    return usage;
  }

  void note_other_devices(dev_t device, const Layout& layout) {
    uint64_t elsewhere = layout.bytes();
    for (const Segment& segment : layout.segments()) elsewhere -= segment.span.size();
    if (elsewhere == 0) return;
    note(fmt::format("{}: {} of it lies on no volume, and what is there is left out",
                     device_path(device), size_text(elsewhere)));
  }

  void add_files(Footprints& footprints, dev_t device, const Tops& tops) {
    const Filesystem& filesystem = filesystem_on(device);
    const Layout& layout = layout_of(device);
    Claims extents;
    Claims inodes;
    collect(filesystem, tops, extents, inodes);

    bool splits_blocks = false;
    const SpanVisitor hold = [&](Span span) {
      layout.translate(
          span, [&](const Segment& part) { footprints[part.volume].hold(part.on_volume()); });
    };
    const SpanVisitor release = [&](Span span) {
      layout.translate(span, [&](const Segment& part) {
        footprints[part.volume].release(part.on_volume());
        splits_blocks |= (part.offset | part.span.size()) % kBlockSize != 0;
      });
    };
    extents.settle([&] { return census_of(device); }, hold, release);
    if (filesystem.xfs() != nullptr) {
      settle_inodes(inodes, *filesystem.xfs(), [&](Span span) {
        hold(span);
        release(span);
      });
    }
    // A block that is theirs only in part is freed too, if the rest of it is free already.
    if (splits_blocks) for_each_free_span(device, release);
  }

  void collect(const Filesystem& filesystem, const Tops& tops, Claims& extents, Claims& inodes) {
    const auto visit = [&](const Entry& entry) {
      // What was named is walked from there, and only once.
      if (entry.parent != 0 && tops.contains(identity_of(entry.status, entry.parent, entry.name)))
        return false;
      filesystem.for_each_extent(entry, [&](const StoredExtent& extent) {
        if (extent.physical) extents.add(claim_of(entry, extent));
        if (extent.is_delayed) note("Data that has not reached the volume yet is left out");
      });
      const uint64_t inode = entry.status.stx_ino;
      if (filesystem.xfs() != nullptr) inodes.add({inode, inode + 1, inode, 0, entry.names()});
      return true;
    };
    const TreeVisitor visitor{
        visit,
        [&](const std::string& path, const std::string& reason) {
          note_gap(fmt::format("{}: Left out. {}", path, reason));
        },
        [&](const std::string& path) {
          note(path + ": This is another mount, so it does not count for the folder above it");
        }};
    for (const auto& [identity, path] : tops) walk_tree(AT_FDCWD, path, path, visitor);
  }

  // XFS says that an extent is shared, but not how often.
  Coverage* census_of(dev_t device) {
    if (!censuses_.contains(device)) censuses_.emplace(device, take_census(filesystem_on(device)));
    std::optional<Coverage>& census = censuses_.at(device);
    return census ? &*census : nullptr;
  }

  std::optional<Coverage> take_census(const Filesystem& filesystem) {
    Claims shared;
    bool is_whole = true;
    const auto visit = [&](const Entry& entry) {
      if (entry.is_folder()) return is_whole;
      filesystem.for_each_extent(entry, [&](const StoredExtent& extent) {
        if (extent.physical && extent.is_shared) shared.add(claim_of(entry, extent));
      });
      return true;
    };
    filesystem.walk_all({visit, [&](const std::string& path, const std::string& reason) {
                           is_whole = false;
                           note_gap(
                               fmt::format("{}: {}. So no reflink counts as freed", path, reason));
                         }});
    if (!is_whole) return std::nullopt;
    Coverage census;
    shared.for_each([&](const Claim& claim, bool) { census.add(claim.span()); });
    return census;
  }

  // Until a commit, the counts still include what was overwritten or discarded.
  void make_counts_exact(const RunningVolume& volume) {
    if (!committed_.insert(volume.number()).second) return;
    if (can_commit(volume)) {
      volume.await_changeable();
      volume.send("commit");
    }
    if (volume.membership()) {
      note(volume.name() + ": What it offers to the cluster, or borrows, does not count as freed");
    }
  }

  void for_each_free_span(dev_t device, const SpanVisitor& visit) {
    const auto [at, is_new] = free_spaces_.try_emplace(device);
    Coverage& free_space = at->second;
    try {
      if (is_new) {
        filesystem_on(device).for_each_use([&](Span span, Use use) {
          if (use == Use::kFree) free_space.add(span);
        });
      }
    } catch (const SystemError& error) {
      note_gap(fmt::format("{}. So a trim may free more", error.what()));
    }
    const Levels next = free_space.runs();
    while (const std::optional<Level> run = next()) visit(run->span);
  }

  // By volume.
  std::map<dev_t, Leftovers>& leftovers_of(dev_t device) {
    if (leftovers_.contains(device)) return leftovers_.at(device);
    const Layout& layout = layout_of(device);
    std::map<dev_t, Coverage> free_bytes;
    for_each_free_span(device, [&](Span span) {
      layout.translate(span,
                       [&](const Segment& part) { free_bytes[part.volume].add(part.on_volume()); });
    });
    std::map<dev_t, Leftovers> found;
    Figures sum;
    for (auto& [number, bytes] : free_bytes) {
      const RunningVolume& volume = volume_at(number);
      make_counts_exact(volume);
      sum += {.freed = found.try_emplace(number, bytes, map_of(volume)).first->second.freed()};
    }
    if (sum.freed) report_.untrimmed[device_path(device)] = *sum.freed;
    return leftovers_.emplace(device, std::move(found)).first->second;
  }

  Figures measure_on(const RunningVolume& volume, Footprint& footprint,
                     const std::vector<Leftovers*>& leftovers) {
    make_counts_exact(volume);
    const Figures figures = footprint.measure(map_of(volume), leftovers);
    if (!figures.freed) {
      note_gap(volume.name() +
               ": What is shared is not known until the recount ends, which takes a volume that "
               "can be written");
    }
    return figures;
  }

  UsageReport report_;
  bool has_more_notes_ = false;
  std::map<dev_t, RunningVolume> volumes_;
  std::set<dev_t> committed_;
  std::map<dev_t, Layout> layouts_;
  std::map<dev_t, Filesystem> filesystems_;
  std::map<dev_t, std::optional<Coverage>> censuses_;
  std::map<dev_t, Coverage> free_spaces_;
  std::map<dev_t, std::map<dev_t, Leftovers>> leftovers_;
};

}  // namespace

UsageReport measure_usage(const std::vector<std::string>& paths) { return Meter().run(paths); }

}  // namespace dedup::files
