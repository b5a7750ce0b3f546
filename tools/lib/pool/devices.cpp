// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/devices.hpp"

#include <fmt/format.h>

#include <thread>

#include "base/error.hpp"
#include "pool/names.hpp"
#include "sys/block_stack.hpp"
#include "sys/sysfs.hpp"

namespace dedup::pool {
namespace {

// The record's id and the pool's device number follow.
constexpr std::string_view kDiskUuidPrefix = "DEDUPDISK-";

mapper::Target target_of(const Pool& pool, const Record& record) {
  return {record.area.blocks * DD_BLOCK_SECTORS, "linear",
          fmt::format("{} {}", device_number_text(pool.volume().number()),
                      record.area.first * DD_BLOCK_SECTORS)};
}

std::string wanted_name(const Pool& pool, const Record& record) {
  return device_name(pool.name(), pool.table().name_of(record));
}

// A start that was killed leaves a device with no table.
bool is_remnant(const mapper::Device& device) {
  return device.targets.empty() && device.uuid.starts_with(kDiskUuidPrefix);
}

void check_name_is_free(const std::string& name) {
  if (name.size() >= DD_NAME_SIZE) {
    throw Error(fmt::format("{}: A device's name has at most {} characters: choose a shorter one",
                            name, DD_NAME_SIZE - 1));
  }
  const auto other = mapper::find(name);
  if (other && !is_remnant(*other))
    throw Error(name + ": Another device has this name: rename or stop one of them");
}

// udev opens a device for a moment whenever a writer has closed it.
bool comes_true(const std::function<bool()>& condition) {
  constexpr int kAttempts = 20;
  for (int attempt = 1; !condition(); ++attempt) {
    if (attempt == kAttempts) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
  return true;
}

[[noreturn]] void refuse_open(const std::string& name, const char* what) {
  const auto device = mapper::find(name);
  throw Error(fmt::format("{}: The {} is in use{}: unmount or close it first", name, what,
                          device ? describe_users_and_openers(device->number) : ""));
}

void await_closing(const std::string& name, const char* what) {
  const auto is_closed = [&] {
    const auto device = mapper::find(name);
    return !device || device->open_count == 0;
  };
  if (!comes_true(is_closed)) refuse_open(name, what);
}

void remove_device(const std::string& name) {
  const auto try_to_remove = [&] {
    try {
      mapper::remove(name);
    } catch (const SystemError& error) {
      if (error.code() == EBUSY) return false;
      if (error.code() != ENXIO) throw;
    }
    return true;
  };
  if (!comes_true(try_to_remove)) refuse_open(name, "disk");
}

std::optional<std::string> started_name(const Pool& pool, const Record& record) {
  const Started started = started_devices(pool.volume().number());
  const auto found = started.find(record.id);
  return found != started.end() ? std::optional(found->second) : std::nullopt;
}

// Each disk's device has the pool open once.
void require_no_other_user(const mapper::Device& pool, const Started& started) {
  const auto is_alone = [&] {
    const auto now = mapper::find(pool.name);
    return !now || static_cast<size_t>(now->open_count) <= started.size();
  };
  if (comes_true(is_alone)) return;
  throw Error(fmt::format("{}: The pool is in use{}: close it, or wait for that to end", pool.name,
                          describe_opener(pool.number)));
}

}  // namespace

Started started_devices(dev_t pool) {
  Started started;
  for (const dev_t holder : holders_of(pool)) {
    const std::string uuid = first_line(sysfs_folder(holder) / "dm/uuid");
    if (!uuid.starts_with(kDiskUuidPrefix)) continue;
    started[std::strtoull(uuid.c_str() + kDiskUuidPrefix.size(), nullptr, 10)] =
        mapper_name(holder);
  }
  return started;
}

void require_only_opener(const FileDevice& device) {
  const std::string name = device.is_image() ? "" : mapper_name(device.number());
  if (name.empty() || device.is_write_protected()) return;
  const auto is_alone = [&] {
    const auto now = mapper::find(name);
    return !now || now->open_count <= 1;
  };
  if (!comes_true(is_alone)) refuse_open(name, "device");
}

void check_device_name(const Pool& pool, const Record& record) {
  check_name_is_free(wanted_name(pool, record));
}

void check_device_names(const Pool& pool, const Record& renamed) {
  const Started started = started_devices(pool.volume().number());
  if (!renamed.is_snapshot() || started.contains(renamed.id)) check_device_name(pool, renamed);
  for (const Record& snapshot : pool.table().snapshots_of(renamed.id)) {
    if (started.contains(snapshot.id))
      check_name_is_free(device_name(pool.name(), renamed.name + "@" + snapshot.name));
  }
}

std::string start_device(const Pool& pool, const Record& record, const Started& started) {
  if (const auto found = started.find(record.id); found != started.end()) {
    const auto device = mapper::find(found->second);
    if (device && !is_remnant(*device)) return "/dev/mapper/" + device->name;
  }
  const Pool::DeviceLock held(pool, record, false);
  const std::string name = wanted_name(pool, record);
  check_name_is_free(name);
  if (mapper::find(name)) remove_device(name);
  const std::string uuid = fmt::format("{}{}-{}", kDiskUuidPrefix, record.id,
                                       device_number_text(pool.volume().number()));
  mapper::create(name, uuid, target_of(pool, record),
                 record.is_snapshot() || pool.volume().is_read_only(), record.is_snapshot());
  return "/dev/mapper/" + name;
}

bool stop_device(const Pool& pool, const Record& record) {
  const Pool::DeviceLock held(pool, record, false);
  const auto name = started_name(pool, record);
  if (name) remove_device(*name);
  return name.has_value();
}

void require_closed(const Pool& pool, const Record& record) {
  if (const auto name = started_name(pool, record))
    await_closing(*name, record.is_snapshot() ? "snapshot" : "disk");
}

void reload_device(const Pool& pool, const Record& record) {
  const auto name = started_name(pool, record);
  const mapper::Target target = target_of(pool, record);
  const auto device = name ? mapper::find(*name) : std::nullopt;
  if (device && !is_remnant(*device) && device->targets.front().sectors != target.sectors)
    mapper::reload(device->name, target);
}

void rename_devices(const Pool& pool) {
  for (const auto& [id, name] : started_devices(pool.volume().number())) {
    const auto record = pool.table().records().find(id);
    if (record == pool.table().records().end()) continue;
    const std::string wanted = wanted_name(pool, record->second);
    if (wanted == name) continue;
    const Pool::DeviceLock held(pool, record->second, false);
    mapper::rename(name, wanted);
  }
}

void revive_disks(Pool& pool) {
  if (pool.halted().empty()) return;
  const Pool::Lock held = pool.lock();
  const auto revive = [&](uint64_t id) {
    const auto record = pool.table().records().find(id);
    if (!pool.halted().contains(id)) return;  // its command has just ended well
    if (record != pool.table().records().end() && record->second.is_ready()) {
      const auto name = started_name(pool, record->second);
      const auto device = name ? mapper::find(*name) : std::nullopt;
      if (device && device->suspended && !is_remnant(*device)) mapper::resume({device->name});
      start_device(pool, record->second, started_devices(pool.volume().number()));
    }
    pool.unmark_halted(id);
  };
  for (const uint64_t id : pool.halted()) {
    try {
      pool.unless_busy(id, [&] { revive(id); });
    } catch (const Error& error) {
      pool.note(error.what());
    }
  }
}

bool start_disks(Pool& pool) {
  bool is_well = true;
  const auto attempt = [&](const std::function<void()>& step) {
    try {
      step();
    } catch (const Error& error) {
      pool.note(error.what());
      is_well = false;
    }
  };
  std::vector<Record> limited;
  bool has_work = false;
  const auto start = [&](const Record& record, const Started& started) {
    if (record.is_manual) return;
    attempt([&] {
      pool.check_claim(record);
      start_device(pool, record, started);
    });
  };
  {
    const Pool::Lock held = pool.lock();
    const Table& table = pool.table();
    const Started started = started_devices(pool.volume().number());
    has_work = table.needs_mending() || !table.debris().empty();
    for (const auto& [id, record] : table.records()) {
      has_work |= record.has_leftovers();
      if (!record.is_ready() || record.is_snapshot()) continue;
      if (record.quota != 0) {
        limited.push_back(record);
      } else {
        start(record, started);
      }
    }
  }
  // A quota holds only once the disk has been counted.
  for (const Record& record : limited) attempt([&] { pool.count_held(record.area); });
  if (!limited.empty()) {
    const Pool::Lock held = pool.lock();
    const Started started = started_devices(pool.volume().number());
    for (const Record& record : limited) {
      const auto now = pool.table().records().find(record.id);
      if (now != pool.table().records().end() && now->second.is_ready())
        start(now->second, started);
    }
  }
  attempt([&] {
    pool.require_whole_table();
    if (pool.table().damaged_slots() != 0)
      pool.note(pool.name() + ": One copy of its table of disks was found damaged");
    if (has_work && !pool.volume().has_stopped_writing()) pool.change([] {});
  });
  return is_well;
}

void stop_disks(const mapper::Device& pool, bool for_good) {
  const Started started = started_devices(pool.number);
  if (started.empty()) return;
  for (const auto& [id, name] : started) await_closing(name, "disk");
  if (for_good) require_no_other_user(pool, started);
  for (const auto& [id, name] : started) remove_device(name);
}

void check_pool_rename(const mapper::Device& pool, const std::string& name) {
  const Started started = started_devices(pool.number);
  require_no_other_user(pool, started);
  const std::string prefix = device_name(pool.name, "");
  for (const auto& [id, old] : started) {
    if (old.starts_with(prefix)) check_name_is_free(device_name(name, old.substr(prefix.size())));
  }
}

}  // namespace dedup::pool
