// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/state.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <ctime>

#include "disk/slots.hpp"
#include "pass/state_files.hpp"

namespace dedup::pass {
namespace {

namespace fs = std::filesystem;

using namespace files;

using Record = Sealed<Region>;

// The first record's room holds the stamps.
static_assert(sizeof(Sealed<Stamps>) <= sizeof(Record));

off_t offset_of(uint64_t number) { return static_cast<off_t>((number + 1) * sizeof(Record)); }

Region region_in(const Record& record, uint64_t number) {
  return record.is_blank() ? Region{} : record.value_or({.known = 1, .changed = 1}, number);
}

// Returns the lock as the call leaves it, or nothing if the call fails.
std::optional<struct flock> lock_call(const FileDescriptor& file, int call, int type, int part) {
  struct flock lock {};
  lock.l_type = static_cast<short>(type);
  lock.l_start = part;
  lock.l_len = 1;
  return fcntl(file.get(), call, &lock) == 0 ? std::optional(lock) : std::nullopt;
}

bool is_locked(const FileDescriptor& file, int part) {
  const auto lock = lock_call(file, F_OFD_GETLK, F_WRLCK, part);
  return lock && lock->l_type != F_UNLCK;
}

}  // namespace

fs::path state_root() {
  const char* chosen = std::getenv("DEDUP_STATE_DIR");
  return chosen != nullptr && *chosen != 0 ? chosen : "/var/lib/dedup";
}

bool is_volume_folder(const fs::path& path) {
  const std::string name = path.filename();
  return name.size() == uuid_text(Uuid{}).size() &&
         name.find_first_not_of("0123456789abcdef-") == std::string::npos;
}

void make_private_directory(const fs::path& directory) {
  std::error_code error;
  // Fingerprints tell what a volume holds.
  if (fs::create_directories(directory, error))
    fs::permissions(directory, fs::perms::owner_all, error);
  if (error) fail(directory, error.value());
}

Seconds wall_clock() { return static_cast<Seconds>(std::time(nullptr)); }

uint64_t stamp_after(uint64_t stamp) {
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  return std::max<uint64_t>(stamp + 1, std::chrono::duration_cast<Duration>(now).count());
}

void Backlog::add(const Region& region, const Circumstances& circumstances) {
  if (region.changed != 0) {
    ++(is_due(region, circumstances) ? due_regions : unsettled_regions);
    return;
  }
  declined_blocks += region.declined;
  resting_blocks += region.resting;
  busy_blocks += region.busy;
}

Summary load_summary(const fs::path& directory) { return load<Summary>(directory / "summary"); }

void save_summary(const fs::path& directory, const Summary& summary) {
  save(directory / "summary", summary);
}

ScrubProgress load_scrub_progress(const fs::path& directory) {
  return load<ScrubProgress>(directory / "scrub");
}

void save_scrub_progress(const fs::path& directory, const ScrubProgress& progress) {
  save(directory / "scrub", progress);
}

PackSummary load_pack_summary(const fs::path& directory) {
  return load<PackSummary>(directory / "packing");
}

void save_pack_summary(const fs::path& directory, const PackSummary& summary) {
  save(directory / "packing", summary);
}

RegionTable::RegionTable(const fs::path& directory, bool writable)
    : path_(directory / "regions"), file_(writable ? open_to_write(path_) : open_to_read(path_)) {}

Region RegionTable::get(uint64_t number) const {
  return region_in(read_at<Record>(file_, offset_of(number)), number);
}

void RegionTable::put(uint64_t number, const Region& region) {
  write_at(file_, path_, offset_of(number), Record::of(region, number));
}

uint64_t RegionTable::find(uint64_t first, uint64_t end,
                           const std::function<bool(uint64_t, const Region&)>& is_wanted) const {
  for (uint64_t number = first; number < end;) {
    const off_t data = lseek(file_.get(), offset_of(number), SEEK_DATA);
    if (data < 0) break;
    number = data / sizeof(Record) - 1;
    const auto records = read_at<std::array<Record, kRecordsPerRead>>(file_, offset_of(number));
    for (const Record& record : records) {
      if (number < end && !record.is_blank() && is_wanted(number, region_in(record, number))) {
        return number;
      }
      ++number;
    }
  }
  return end;
}

void RegionTable::for_each(uint64_t first, uint64_t end, const Visitor& visit) const {
  find(first, end, [&](uint64_t number, const Region& region) {
    visit(number, region);
    return false;
  });
}

void RegionTable::erase(uint64_t first, uint64_t end, const Visitor& visit) {
  bool any = false;
  for_each(first, end, [&](uint64_t number, const Region& region) {
    visit(number, region);
    any = true;
  });
  if (!any || fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset_of(first),
                        offset_of(end) - offset_of(first)) == 0) {
    return;
  }
  for_each(first, end, [&](uint64_t number, const Region&) {
    write_at(file_, path_, offset_of(number), Record());
  });
}

Stamps RegionTable::stamps() const { return read_at<Sealed<Stamps>>(file_, 0).value_or({}, 0); }

void RegionTable::set_stamps(const Stamps& stamps) {
  if (fdatasync(file_.get()) != 0) fail(path_);
  write_at(file_, path_, 0, Sealed<Stamps>::of(stamps, 0));
}

Lock::Lock(const fs::path& directory) {
  make_private_directory(directory);
  file_ = open_to_write(directory / "lock");
}

bool Lock::try_take(Part part) {
  if (lock_call(file_, F_OFD_SETLK, F_WRLCK, part)) return true;
  if (errno != EAGAIN && errno != EACCES) fail("The lock");
  return false;
}

void Lock::release(Part part) { lock_call(file_, F_OFD_SETLK, F_UNLCK, part); }

bool Lock::is_taken_by_another(Part part) const { return is_locked(file_, part); }

bool Lock::has_owner(const fs::path& directory) {
  return is_locked(open_to_read(directory / "lock"), kOwner);
}

bool is_paused(const fs::path& directory) {
  return access((directory / "paused").c_str(), F_OK) == 0;
}

void set_paused(const fs::path& directory, bool paused) {
  const fs::path marker = directory / "paused";
  if (paused) {
    make_private_directory(directory);
    open_to_write(marker);
  } else if (unlink(marker.c_str()) != 0 && errno != ENOENT) {
    fail(marker);
  }
}

}  // namespace dedup::pass
