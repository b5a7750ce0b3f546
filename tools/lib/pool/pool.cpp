// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/pool.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <ctime>
#include <filesystem>
#include <sstream>
#include <thread>

#include "base/error.hpp"
#include "base/text.hpp"
#include "live/module.hpp"
#include "live/writable.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"
#include "sys/sysfs.hpp"

namespace dedup::pool {
namespace {

constexpr const char* kLockFolder = "/run/dm-dedup";

// A copy of the pool may be running too, and the pool may be renamed, so it goes by the number.
std::string run_file(dev_t pool, std::string_view ending) {
  return fmt::format("{}/pool-{}.{}", kLockFolder, device_number_text(pool), ending);
}

FileDescriptor open_run_file(const std::string& path) {
  mkdir(kLockFolder, 0700);
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (file) return file;
  const int code = errno;
  throw SystemError(code, path + ": Cannot open it");
}

struct flock byte_lock(uint64_t byte, int type) {
  struct flock request {};
  request.l_type = static_cast<short>(type);
  request.l_start = static_cast<off_t>(byte);
  request.l_len = 1;
  return request;
}

uint64_t device_byte(uint64_t id) { return INT64_MAX - id; }

// The first two numbers of a line of a reply.
Area area_in(const std::string& line) {
  Area area;
  if (!(std::istringstream(line) >> area.first >> area.blocks)) reject_reply(line);
  return area;
}

std::string label_of(const Record& record) {
  if (record.is_snapshot() || !record.is_ready()) return "-";
  std::string digits;
  for (const unsigned char byte : record.name) digits += fmt::format("{:02x}", byte);
  return digits;
}

}  // namespace

bool is_pool(const Statistics& statistics) { return statistics.flag_or_false(DD_STAT_POOL); }

bool awaits_disks(const Statistics& statistics) {
  return statistics.flag_or_false(DD_STAT_DISKS_PENDING);
}

void refuse_pool(const RunningVolume& volume, std::string_view advice) {
  if (!is_pool(volume.statistics())) return;
  throw Error(
      fmt::format("{}: This is a pool, whose ranges are its disks: {}", volume.name(), advice));
}

Pool::Lock::Lock(Pool& pool) : pool_(pool) {
  while (!pool_.try_lock(0, F_WRLCK, F_OFD_SETLKW)) check_interruption();
  try {
    pool_.read_table();
  } catch (...) {
    pool_.try_lock(0, F_UNLCK, F_OFD_SETLK);
    throw;
  }
}

Pool::Lock::~Lock() { pool_.try_lock(0, F_UNLCK, F_OFD_SETLK); }

Pool::DeviceLock::DeviceLock(const Pool& pool, const Record& record, bool waits)
    : pool_(pool), id_(record.id) {
  constexpr int kAttempts = 20;
  for (int attempt = 1;
       !pool.try_lock(device_byte(id_), F_WRLCK, waits ? F_OFD_SETLKW : F_OFD_SETLK); ++attempt) {
    check_interruption();
    if (attempt == kAttempts)
      throw Error(pool.title(record) + ": Another dedupctl command has paused it: try again soon");
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
}

Pool::DeviceLock::~DeviceLock() { pool_.try_lock(device_byte(id_), F_UNLCK, F_OFD_SETLK); }

Pool::Pool(const std::string& name, Notes note)
    : volume_(RunningVolume::open(name)), note_(std::move(note)) {
  if (!is_pool(volume_.statistics())) {
    throw Error(volume_.name() +
                ": The volume is not a pool, so it has no disks: see dedupctl create --pool");
  }
  if (volume_.is_suspended()) {
    throw Error(fmt::format("{0}: The pool is suspended: run dmsetup resume {0}", volume_.name()));
  }
  content_.emplace(device_path(volume_.number()), Access::kPeek);
  locks_ = open_run_file(run_file(volume_.number(), "lock"));
  const Lock held = lock();
  if (awaits_disks(volume_.statistics())) introduce_disks();
}

bool Pool::try_lock(uint64_t byte, int type, int call) const {
  struct flock request = byte_lock(byte, type);
  if (fcntl(locks_.get(), call, &request) == 0) return true;
  const int code = errno;
  if (code == EAGAIN || code == EACCES || code == EINTR || type == F_UNLCK) return false;
  throw SystemError(code, name() + ": Cannot lock its table of disks");
}

std::string Pool::halt_mark(uint64_t id) const {
  return run_file(volume_.number(), fmt::format("halted.{}", id));
}

void Pool::mark_halted(uint64_t id) const { open_run_file(halt_mark(id)); }

void Pool::unmark_halted(uint64_t id) const { unlink(halt_mark(id).c_str()); }

std::set<uint64_t> Pool::halted() const {
  const std::string start = run_file(volume_.number(), "halted.");
  std::set<uint64_t> ids;
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator(kLockFolder, error)) {
    const std::string& path = entry.path().native();
    if (path.starts_with(start)) ids.insert(std::strtoull(&path[start.size()], nullptr, 10));
  }
  return ids;
}

void Pool::unless_busy(uint64_t id, const std::function<void()>& work) const {
  if (!try_lock(id, F_RDLCK, F_OFD_SETLK)) return;
  try_lock(id, F_UNLCK, F_OFD_SETLK);
  if (!try_lock(device_byte(id), F_WRLCK, F_OFD_SETLK)) return;
  const DeviceLock held(*this, {.id = id}, false);
  work();
}

bool Pool::is_full() const {
  return RunningVolume::open(name()).status().mode == dd_mode_names[DD_MODE_OUT_OF_SPACE];
}

void Pool::read_table() {
  uint64_t blocks = 0;
  try {
    for (unsigned copy = 0; copy < DD_DISK_COPIES; ++copy) {
      const uint64_t first = dd_disk_table_block(copy, 0);
      volume_.for_each_extent(LogicalBlock(first), DD_DISK_COPY_BLOCKS, [&](const Extent& extent) {
        blocks = std::max(blocks, extent.logical.value() + extent.blocks - first);
      });
    }
  } catch (const Error&) {
    blocks = DD_DISK_COPY_BLOCKS;  // a page of the map is damaged
  }
  table_ = Table(*content_, blocks);
  if (!is_changing_) return;
  require_whole_table();
  table_.mend(*content_);
}

// What a lost record had would count as domain 0, so until then the module shares nothing stored.
void Pool::introduce_disks() const {
  for (const uint64_t id : halted()) unmark_halted(id);  // they are from before this start
  for (const auto& [id, record] : table_.records()) announce(record);
  if (table_.lost_slots() == 0) send("disks-known");
}

Record Pool::get(const std::string& wanted) const {
  const Record* record = table_.find(wanted);
  if (record != nullptr && record->is_ready()) return *record;
  throw Error(fmt::format("{0}/{1}: There is no such {2}{3}: see dedupctl disk list {0}", name(),
                          wanted, wanted.find('@') != std::string::npos ? "snapshot" : "disk",
                          record != nullptr ? " yet" : ""));
}

void Pool::require_unused(const Record& record) const {
  const Record* other = table_.find(table_.name_of(record));
  if (other == nullptr) return;
  throw Error(
      fmt::format("{}: {}: choose another name", title(record),
                  other->is_ready() ? "It exists already" : "Another command is making it"));
}

void Pool::require_whole_table() const {
  if (table_.lost_slots() == 0) return;
  throw Error(
      fmt::format("{0}: Both copies of {1} records in its table of disks are DAMAGED: if dedupctl "
                  "health {0} shows no fault that you can cure, run dedupctl disk recover {0}",
                  name(), table_.lost_slots()));
}

void Pool::claim(const Record& record, Claim kind) const {
  if (try_lock(record.id, kind == Claim::kShared ? F_RDLCK : F_WRLCK, F_OFD_SETLK)) return;
  throw Error(title(record) + ": Another dedupctl command is using it: wait for that to end");
}

void Pool::check_claim(const Record& record) const {
  claim(record, Claim::kShared);
  try_lock(record.id, F_UNLCK, F_OFD_SETLK);
}

void Pool::open_for_writing() {
  refuse_read_only(volume_);
  volume_.require_changeable();
  // Before the other is closed, so that the pool cannot be stopped in between.
  FileDevice writable(content_->name(), Access::kShare);
  content_.emplace(std::move(writable));
}

void Pool::change(const std::function<void()>& work) {
  const Interruptible interruptible;
  open_for_writing();
  is_changing_ = true;
  const auto clear_up = [&] {
    try {
      remove_leftovers();
    } catch (const Error& error) {
      note(fmt::format("{}. The pool's next change or start clears up", error.what()));
    }
  };
  remove_leftovers();
  try {
    work();
  } catch (const SystemError& error) {
    clear_up();
    if (error.code() != ENOSPC) throw;
    throw Error(fmt::format(
        "{0}: The pool has no space left for data, or for pages of its map: remove a disk or a "
        "snapshot, or grow its devices, and see dedupctl stats {0}",
        name()));
  } catch (...) {
    clear_up();
    throw;
  }
  clear_up();
}

void Pool::give_up_lost() {
  open_for_writing();
  const Lock held = lock();
  const Table before = table_;
  table_.give_up_lost(*content_);
  for (const auto& [id, record] : before.records()) {
    if (!table_.records().contains(id)) send(fmt::format("disk {} 0 0 0 -", record.area.first));
  }
}

void Pool::put(const Record& record) {
  table_.put(*content_, record);
  if (record.state != DD_DISK_FREE) announce(record);
}

Area Pool::find_room(const Record& record, uint64_t blocks) const {
  const auto leaves = [this](Area area, const AreaVisitor& visit) { for_each_leaf(area, visit); };
  if (const auto area = choose_area(table_, blocks, !record.is_snapshot(), leaves)) return *area;
  throw Error(fmt::format(
      "{}: The sizes of a pool's disks and snapshots must fit in 4 PiB, and there is no place for "
      "another {}: remove one first",
      title(record), blocks_text(blocks)));
}

// On a full pool its write would wait, and the lock would keep out the removal that ends that.
void Pool::provide_slot() {
  if (!table_.has_free_slot() && is_full()) throw SystemError(ENOSPC, name());
  table_.provide_slot(*content_);
}

Record Pool::begin(Record record, uint64_t blocks) {
  require_unused(record);
  provide_slot();
  record.id = table_.next_id();
  record.state = DD_DISK_UNFINISHED;
  record.area = find_room(record, blocks);
  if (record.created == 0) record.created = std::time(nullptr);
  claim(record, Claim::kExclusive);
  put(record);
  return record;
}

// A spare range that cannot be discarded gets a record of its own. No two records may have one
// range, so a crash between the two leaves its rest as data of no disk, which `check` reports.
void Pool::part_with_spare(Record& record) {
  provide_slot();
  Record rest = record;
  rest.area = std::exchange(record.spare, {});
  table_.put(*content_, record);
  rest.id = table_.next_id();
  rest.state = DD_DISK_REMOVING;
  rest.deed = 0;
  rest.spare = {};
  put(rest);
  if (stuck_.erase(record.id) != 0) stuck_.insert(rest.id);
}

Area Pool::begin_spare(uint64_t disk, uint64_t blocks) {
  Record record = at(disk);
  if (!record.spare.empty()) part_with_spare(record);
  record.spare = find_room(record, blocks);
  put(record);
  return record.spare;
}

void Pool::choose_domain(Record& record, const std::string& domain) const {
  record.domain_name = domain;
  record.domain = 0;
  if (domain.empty()) return;
  for (const auto& [id, other] : table_.records()) {
    if (other.domain_name == domain) record.domain = other.domain;
  }
  if (record.domain != 0) return;
  // Their fingerprints may have any number that is free.
  if (!disks_for_strays(table_, data_walk()).empty()) {
    throw Error(
        fmt::format("{0}: It has data of no disk, which a new domain might share: run dedupctl "
                    "disk recover {0}",
                    name()));
  }
  record.domain = free_domain();
}

unsigned Pool::free_domain() const {
  std::set<unsigned> taken;
  for (const auto& [id, record] : table_.records()) taken.insert(record.domain);
  for (unsigned number = 1; number < kNobodysDomain; ++number) {
    if (!taken.contains(number)) return number;
  }
  throw Error(fmt::format("{}: A pool has at most {} named domains: use one of those", name(),
                          kNobodysDomain - 1));
}

// One that cannot be removed, as under a damaged page of the map, holds up nothing else.
void Pool::remove_leftovers() {
  std::vector<Record> found;
  {
    const Lock held = lock();
    for (const Area area : table_.debris()) {
      try {
        discard(area);
      } catch (const Error&) {
        // It is in nobody's way, and a repair mends it.
      }
    }
    for (const auto& [id, record] : table_.records()) {
      if (record.has_leftovers() && !stuck_.contains(id) && try_lock(id, F_WRLCK, F_OFD_SETLK))
        found.push_back(record);
    }
    for (Record& record : found) {
      if (record.state != DD_DISK_UNFINISHED) continue;
      record.state = DD_DISK_REMOVING;
      table_.put(*content_, record);
    }
  }
  for (const Record& record : found) {
    const std::string subject = title(record);
    try {
      remove_leftovers_of(record);
    } catch (const SystemError& error) {
      stuck_.insert(record.id);
      note(fmt::format("{}: Not all of its old space is free yet. {}: see dedupctl check", subject,
                       error.what()));
    }
    try_lock(record.id, F_UNLCK, F_OFD_SETLK);
  }
}

// Returns the first failure, if any. A bad leaf keeps only its own blocks.
std::exception_ptr Pool::discard_what_can_be(Area area) {
  std::exception_ptr failure;
  const auto attempt = [&](Area part) {
    try {
      discard(part);
      return true;
    } catch (const SystemError&) {
      if (RunningVolume::open(name()).has_stopped_writing()) throw;
      if (!failure) failure = std::current_exception();
      return false;
    }
  };
  for_each_leaf(area, [&](Area leaves) {
    if (attempt(leaves)) return;
    for (uint64_t at = leaves.first; at < leaves.end(); at += DD_MAP_SLOTS)
      attempt({at, std::min<uint64_t>(DD_MAP_SLOTS, leaves.end() - at)});
  });
  return failure;
}

void Pool::remove_leftovers_of(const Record& record) {
  std::vector<Area> areas;
  if (!record.spare.empty()) areas.push_back(record.spare);
  if (!record.is_ready()) areas.push_back(record.area);
  std::exception_ptr failure;
  for (const Area area : areas) {
    send(fmt::format("disarm {}", area.first));
    if (const std::exception_ptr met = discard_what_can_be(area)) failure = met;
  }
  commit();
  if (failure) std::rethrow_exception(failure);
  const Lock held = lock();
  for (const Area area : areas) send(fmt::format("disk {} 0 0 0 -", area.first));
  Record rest = at(record.id);
  rest.spare = {};
  if (!rest.is_ready()) rest.state = DD_DISK_FREE;
  table_.put(*content_, rest);
}

std::string Pool::send(const std::string& message) const {
  try {
    return send_to_module(name(), message);
  } catch (const SystemError& error) {
    if (error.code() == EAGAIN || error.code() == EROFS) volume_.require_changeable();
    throw SystemError(error.code(), fmt::format("{}: The message '{}' failed", name(),
                                                message.substr(0, message.find(' '))));
  }
}

void Pool::walk(const std::function<std::string(uint64_t)>& verb, Area area,
                const std::function<void(const std::string&)>& visit) const {
  for (uint64_t at = area.first; at < area.end();) {
    check_interruption();
    const std::string reply = send(fmt::format("{} {} {}", verb(at), at, area.end() - at));
    at = parse_next(reply, LogicalBlock(at), visit).value();
  }
}

// The spare range goes first, since it may have had the label.
void Pool::announce(const Record& record) const {
  const auto tell = [&](Area area, uint64_t quota, const std::string& label) {
    send(fmt::format("disk {} {} {} {} {}", area.first, area.blocks, record.domain, quota, label));
  };
  if (!record.spare.empty()) tell(record.spare, 0, "-");
  tell(record.area, record.is_ready() ? record.quota : 0, label_of(record));
}

uint64_t Pool::count_held(Area area) const {
  while (true) {
    check_interruption();
    const auto [blocks, is_done] = area_in(send(fmt::format("held {}", area.first)));
    if (is_done != 0) return blocks;
  }
}

// No volume has this history, so all that it has counts as changed.
void Pool::for_each_leaf(Area area, const AreaVisitor& visit) const {
  walk([](uint64_t) { return "changed 0 0"; }, area,
       [&](const std::string& line) {
         const Area leaves = area_in(line);
         const uint64_t first = std::max(leaves.first, area.first);
         visit({first, std::min(leaves.end(), area.end()) - first});
       });
}

void Pool::for_each_extent(Area area, const AreaVisitor& visit) const {
  Area run;
  volume_.for_each_extent(LogicalBlock(area.first), area.blocks, [&](const Extent& extent) {
    if (run.end() != extent.logical.value()) {
      if (!run.empty()) visit(run);
      run = {extent.logical.value(), 0};
    }
    run.blocks += extent.blocks;
  });
  if (!run.empty()) visit(run);
}

DataWalk Pool::data_walk() const {
  return [this](Area area, const AreaVisitor& visit) { for_each_extent(area, visit); };
}

void Pool::await_recount() const {
  ProgressBar bar("Awaiting the recount", 100);
  while (volume_.require_changeable().recounting) {
    check_interruption();
    bar.set(volume_.statistics().number(DD_STAT_RECOUNT_PERCENT));
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
  }
}

void Pool::discard(Area area) {
  // A signal is noticed between these.
  constexpr uint64_t kStep = 4 * DD_DISK_ALIGNMENT;
  for (uint64_t at = area.first; at < area.end(); at += kStep) {
    check_interruption();
    const std::array<uint64_t, 2> bytes{at * kBlockSize,
                                        std::min(kStep, area.end() - at) * kBlockSize};
    if (ioctl(content_->fd(), BLKDISCARD, bytes.data()) == 0) continue;
    const int code = errno;
    throw SystemError(code, fmt::format("{}: Cannot discard from byte {} on", name(), bytes[0]));
  }
}

}  // namespace dedup::pool
