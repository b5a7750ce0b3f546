// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/mapper.hpp"

#include <fmt/format.h>
#include <libdevmapper.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <memory>

#include "base/error.hpp"

namespace dedup::mapper {
namespace {

// Failures are reported once, by exception.
void discard_log(int, const char*, int, int, const char*, ...) {}

dm_task* new_task(int type) {
  dm_log_with_errno_init(discard_log);
  // A name then means the same here, in /dev/mapper and in sysfs.
  dm_set_name_mangling_mode(DM_STRING_MANGLING_NONE);
  if (dm_task* task = dm_task_create(type)) return task;
  throw Error(geteuid() != 0 ? "Cannot use the device mapper: run this as root"
                             : "Cannot use the device mapper: try modprobe dm-mod");
}

class Task {
 public:
  Task(int type, const std::string& name, std::string_view purpose)
      : task_(new_task(type), dm_task_destroy),
        context_(fmt::format("{}{}Cannot {}", name, name.empty() ? "" : ": ", purpose)) {
    if (!name.empty()) require(dm_task_set_name(get(), name.c_str()));
  }

  dm_task* get() const { return task_.get(); }

  void require(int succeeded) const {
    if (succeeded == 0) throw SystemError(EINVAL, context_);
  }

  void run() const {
    if (dm_task_run(get()) == 0) fail();
  }

  // For a request that adds or removes a node: waits until udev, or else the library, has done so.
  void run_and_settle(uint16_t udev_flags = 0) const {
    uint32_t cookie = 0;
    require(dm_task_set_cookie(get(), &cookie, udev_flags));
    const int succeeded = dm_task_run(get());
    dm_udev_wait(cookie);
    if (succeeded == 0) fail();
  }

  std::vector<Target> targets() const {
    std::vector<Target> found;
    void* next = nullptr;
    do {
      uint64_t start = 0;
      uint64_t length = 0;
      char* type = nullptr;
      char* parameters = nullptr;
      next = dm_get_next_target(get(), next, &start, &length, &type, &parameters);
      if (type != nullptr) found.push_back({length, type, parameters != nullptr ? parameters : ""});
    } while (next != nullptr);
    return found;
  }

 private:
  [[noreturn]] void fail() const {
    const int code = dm_task_get_errno(get());
    throw SystemError(code != 0 ? code : EIO, context_);
  }

  std::unique_ptr<dm_task, void (*)(dm_task*)> task_;
  std::string context_;
};

void load_table(const std::string& name, const Target& target, bool read_only) {
  const Task load(DM_DEVICE_RELOAD, name, "load the table");
  load.require(dm_task_add_target(load.get(), 0, target.sectors, target.type.c_str(),
                                  target.parameters.c_str()));
  if (read_only) load.require(dm_task_set_ro(load.get()));
  load.run();
}

void activate(const std::string& name, const Target& target, bool read_only, bool is_copy) {
  load_table(name, target, read_only);
  Task(DM_DEVICE_RESUME, name, "start it").run_and_settle(is_copy ? DM_UDEV_LOW_PRIORITY_FLAG : 0);

  // udev may be running without the device mapper's rules.
  const std::string node = fmt::format("{}/{}", dm_dir(), name);
  if (access(node.c_str(), F_OK) != 0) dm_mknodes(name.c_str());
  if (access(node.c_str(), F_OK) != 0)
    throw Error(node + ": Cannot make the node: is /dev writable?");
}

}  // namespace

std::vector<std::string> names() {
  const Task task(DM_DEVICE_LIST, "", "list the devices");
  task.run();
  std::vector<std::string> found;
  const dm_names* entry = dm_task_get_names(task.get());
  while (entry != nullptr && entry->dev != 0) {
    found.emplace_back(entry->name);
    if (entry->next == 0) break;
    entry = reinterpret_cast<const dm_names*>(reinterpret_cast<const char*>(entry) + entry->next);
  }
  return found;
}

std::optional<Device> find(const std::string& name) {
  const Task task(DM_DEVICE_STATUS, name, "get its status");
  // Otherwise asking makes some targets, such as a thin pool, commit.
  task.require(dm_task_no_flush(task.get()));
  task.run();
  dm_info info{};
  task.require(dm_task_get_info(task.get(), &info));
  if (info.exists == 0) return std::nullopt;
  return Device{name,
                dm_task_get_uuid(task.get()),
                makedev(info.major, info.minor),
                info.suspended != 0,
                info.read_only != 0,
                task.targets(),
                info.open_count};
}

std::vector<Target> table(const std::string& name) {
  const Task task(DM_DEVICE_TABLE, name, "get its table");
  task.run();
  return task.targets();
}

bool has_target(const std::string& type) {
  const Task task(DM_DEVICE_GET_TARGET_VERSION, type, "find the target");
  return dm_task_run(task.get()) != 0;
}

void create(const std::string& name, const std::string& uuid, const Target& target, bool read_only,
            bool is_copy) {
  // In steps, because libdevmapper loses the errno when it takes them all at once.
  const Task task(DM_DEVICE_CREATE, name, "create the device");
  task.require(dm_task_set_uuid(task.get(), uuid.c_str()));
  task.run();
  try {
    activate(name, target, read_only, is_copy);
  } catch (const Error& failure) {
    try {
      remove(name);
    } catch (const Error& second) {
      throw Error(fmt::format("{}. {}", failure.what(), second.what()));
    }
    throw;
  }
}

void suspend(const std::string& name) { Task(DM_DEVICE_SUSPEND, name, "suspend it").run(); }

void resume(const std::vector<std::string>& names) {
  uint32_t cookie = 0;
  std::exception_ptr failure;
  for (const std::string& name : names) {
    try {
      const Task task(DM_DEVICE_RESUME, name, "resume it");
      // Without a cookie it is resumed all the same.
      dm_task_set_cookie(task.get(), &cookie, 0);
      task.run();
    } catch (const Error&) {
      failure = std::current_exception();
    }
  }
  dm_udev_wait(cookie);
  if (failure) std::rethrow_exception(failure);
}

void reload(const std::string& name, const Target& target) {
  // One request suspends and resumes, so that being killed cannot leave the device suspended.
  const Task resume(DM_DEVICE_RESUME, name, "change to the new table");
  resume.require(dm_task_no_flush(resume.get()));
  resume.require(dm_task_skip_lockfs(resume.get()));
  load_table(name, target, false);
  resume.run_and_settle();
}

void rename(const std::string& name, const std::string& new_name) {
  const Task task(DM_DEVICE_RENAME, name, "rename it");
  task.require(dm_task_set_newname(task.get(), new_name.c_str()));
  task.run_and_settle();
  // udev may be running without the device mapper's rules.
  if (access(fmt::format("{}/{}", dm_dir(), new_name).c_str(), F_OK) != 0) {
    dm_mknodes(name.c_str());
    dm_mknodes(new_name.c_str());
  }
}

void remove(const std::string& name) { Task(DM_DEVICE_REMOVE, name, "stop it").run_and_settle(); }

std::string message(const std::string& name, const std::string& text) {
  const Task task(DM_DEVICE_TARGET_MSG, name, text);
  task.require(dm_task_set_sector(task.get(), 0));
  task.require(dm_task_set_message(task.get(), text.c_str()));
  task.run();
  const char* reply = dm_task_get_message_response(task.get());
  return reply != nullptr ? reply : "";
}

}  // namespace dedup::mapper
