// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/pool.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <ctime>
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

bool has_flag(const Statistics& statistics, dd_counter counter) {
  return std::ranges::any_of(statistics.all(), [&](const auto& each) {
    return each.first == dd_counters[counter].key && each.second == Value(true);
  });
}

// A copy of the pool may be running too, and the pool may be renamed, so it goes by the number.
FileDescriptor open_locks(dev_t pool) {
  mkdir(kLockFolder, 0700);
  const std::string path = fmt::format("{}/pool-{}.lock", kLockFolder, device_number_text(pool));
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (file) return file;
  const int code = errno;
  throw SystemError(code, path + ": Cannot open it");
}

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

bool is_pool(const Statistics& statistics) { return has_flag(statistics, DD_STAT_POOL); }

bool awaits_disks(const Statistics& statistics) {
  return has_flag(statistics, DD_STAT_DISKS_PENDING);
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
  locks_ = open_locks(volume_.number());
  const Lock held = lock();
  if (awaits_disks(volume_.statistics())) introduce_disks();
}

bool Pool::try_lock(uint64_t byte, int type, int call) const {
  struct flock request {};
  request.l_type = static_cast<short>(type);
  request.l_start = static_cast<off_t>(byte);
  request.l_len = 1;
  if (fcntl(locks_.get(), call, &request) == 0) return true;
  const int code = errno;
  if (code == EAGAIN || code == EACCES || code == EINTR || type == F_UNLCK) return false;
  throw SystemError(code, name() + ": Cannot lock its table of disks");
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

Record Pool::begin(Record record, uint64_t blocks) {
  require_unused(record);
  record.id = table_.next_id();
  record.state = DD_DISK_UNFINISHED;
  record.area = find_room(record, blocks);
  if (record.created == 0) record.created = std::time(nullptr);
  claim(record, Claim::kExclusive);
  put(record);
  return record;
}

Area Pool::begin_spare(uint64_t disk, uint64_t blocks) {
  Record record = at(disk);
  if (!record.spare.empty()) {
    throw Error(title(record) + ": What it held before could not be discarded: see dedupctl check");
  }
  record.spare = find_room(record, blocks);
  put(record);
  return record.spare;
}

void Pool::choose_domain(Record& record, const std::string& domain) const {
  std::set<unsigned> taken{0};
  record.domain_name = domain;
  record.domain = 0;
  if (domain.empty()) return;
  for (const auto& [id, other] : table_.records()) {
    if (other.domain_name == domain) record.domain = other.domain;
    taken.insert(other.domain);
  }
  if (record.domain != 0) return;
  while (taken.contains(record.domain)) ++record.domain;
  if (record.domain < DD_TABLE_DOMAIN) return;
  throw Error(fmt::format("{}: A pool has at most {} named domains: use one of those", name(),
                          DD_TABLE_DOMAIN - 1));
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
      note(fmt::format("{}: Not all of its old space is free yet. {}", subject, error.what()));
    }
    try_lock(record.id, F_UNLCK, F_OFD_SETLK);
  }
}

void Pool::remove_leftovers_of(const Record& record) {
  std::vector<Area> areas;
  if (!record.spare.empty()) areas.push_back(record.spare);
  if (!record.is_ready()) areas.push_back(record.area);
  for (const Area area : areas) {
    send(fmt::format("disarm {}", area.first));
    for_each_leaf(area, [&](Area leaves) { discard(leaves); });
  }
  commit();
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
    std::istringstream reply(send(fmt::format("{} {} {}", verb(at), at, area.end() - at)));
    std::string line;
    while (std::getline(reply, line) && !line.starts_with("next ")) visit(line);
    at = parse_next(line, LogicalBlock(at)).value();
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
