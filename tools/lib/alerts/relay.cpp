// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/relay.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <list>
#include <sstream>
#include <thread>

#include "base/descriptor.hpp"
#include "base/error.hpp"
#include "pass/config.hpp"

namespace dedup::alerts {
namespace {

constexpr std::chrono::seconds kPickupLimit{60};

// The file holds fields that each end with a NUL. The first says what it is.
bool write_fields(const FileDescriptor& file, const Words& fields) {
  std::string bytes;
  for (const std::string& field : fields) bytes += field + '\0';
  return pwrite(file.get(), bytes.data(), bytes.size(), 0) == std::ssize(bytes);
}

Words read_fields(const FileDescriptor& file, size_t count) {
  std::string bytes(8192, '\0');
  bytes.resize(std::max<ssize_t>(pread(file.get(), bytes.data(), bytes.size(), 0), 0));
  std::istringstream stream(bytes);
  Words fields(count);
  for (std::string& field : fields) std::getline(stream, field, '\0');
  return fields;
}

class Relayed final : public Job {
 public:
  Relayed(const std::filesystem::path& folder, const Order& order)
      : unit_("dedup-" + kind_name(order.kind)),
        path_(folder / fmt::format("{}.{}", getpid(), began_.time_since_epoch().count())),
        file_(open(folder.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600)) {
    if (!file_ ||
        !write_fields(file_, {"order", order.volume, order.event, order.message, order.time}) ||
        linkat(AT_FDCWD, fmt::format("/proc/self/fd/{}", file_.get()).c_str(), AT_FDCWD,
               path_.c_str(), AT_SYMLINK_FOLLOW) != 0) {
      const int code = errno;
      throw SystemError(code, fmt::format("Cannot put an order in {}", folder.string()));
    }
  }

  std::optional<JobResult> poll() override {
    if (access(path_.c_str(), F_OK) == 0) {
      if (std::chrono::steady_clock::now() - began_ < kPickupLimit || unlink(path_.c_str()) != 0)
        return std::nullopt;
      return JobResult{
          false, fmt::format("{0}.service did not start: see systemctl status {0}.path", unit_)};
    }
    if (flock(file_.get(), LOCK_EX | LOCK_NB) != 0) return std::nullopt;
    const Words answer = read_fields(file_, 2);
    if (answer[0] == "order")
      return JobResult{false,
                       fmt::format("{0}.service gave no answer: see journalctl -u {0}", unit_)};
    return JobResult{answer[0] == "done", answer[1]};
  }

 private:
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  std::string unit_;
  std::filesystem::path path_;
  FileDescriptor file_;
};

struct Served {
  FileDescriptor file;
  std::unique_ptr<Job> job;
};

// Whatever it is, it leaves the folder, or systemd would start the unit again and again.
std::optional<Served> accept_order(const std::filesystem::path& path, Order::Kind kind) {
  FileDescriptor file(open(path.c_str(), O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
  struct stat status {};
  const bool is_file = file && fstat(file.get(), &status) == 0 && S_ISREG(status.st_mode) &&
                       flock(file.get(), LOCK_EX | LOCK_NB) == 0;
  if (std::remove(path.c_str()) != 0 || !is_file) return std::nullopt;
  const Words fields = read_fields(file, 5);
  if (fields[0] != "order") return std::nullopt;
  try {
    const Words notify = kind == Order::kNotify ? pass::load_config(std::nullopt).notify : Words();
    return Served{std::move(file),
                  start_order({kind, fields[1], fields[2], fields[3], fields[4]}, notify)};
  } catch (const Error& error) {
    return Served{std::move(file), failed_job(error.what())};
  }
}

}  // namespace

std::unique_ptr<Job> relay_order(const std::filesystem::path& folder, const Order& order) {
  try {
    return std::make_unique<Relayed>(folder / kind_name(order.kind), order);
  } catch (const Error& error) {
    return failed_job(error.what());
  }
}

void serve_orders(const std::filesystem::path& folder, Order::Kind kind) {
  std::list<Served> running;
  while (true) {
    std::error_code absent;
    for (const auto& entry :
         std::filesystem::directory_iterator(folder / kind_name(kind), absent)) {
      if (auto served = accept_order(entry.path(), kind)) running.push_back(std::move(*served));
    }
    if (running.empty()) return;
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    running.remove_if([](const Served& served) {
      const auto result = served.job->poll();
      if (result) write_fields(served.file, {result->succeeded ? "done" : "failed", result->text});
      return result.has_value();
    });
  }
}

}  // namespace dedup::alerts
