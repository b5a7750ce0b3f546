// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/kernel_log.hpp"

#include <dm-dedup/protocol.h>
#include <fcntl.h>
#include <syslog.h>

#include <array>
#include <cstdlib>

namespace dedup {

KernelLog::KernelLog() : log_(open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC)) {
  if (log_) lseek(log_.get(), 0, SEEK_END);
}

std::string KernelLog::explanation() {
  catch_up();
  return complaints_.empty() ? ": see dmesg" : ". The kernel says: " + complaints_.back();
}

std::optional<std::string> KernelLog::complaint_after(const std::string& words) {
  catch_up();
  std::optional<std::string> rest;
  for (const std::string& complaint : complaints_) {
    if (complaint.starts_with(words)) rest = complaint.substr(words.size());
  }
  return rest;
}

void KernelLog::catch_up() {
  constexpr std::string_view kPrefix = " " DD_TARGET_NAME ": ";
  std::array<char, 8192> buffer{};
  // Each read gives one record: "<priority>,...;<text>\n...".
  for (ssize_t size = 0; (size = read(log_.get(), buffer.data(), buffer.size())) > 0;) {
    std::string record(buffer.data(), size);
    record.resize(std::min(record.find('\n'), record.size()));
    const size_t prefix = record.find(kPrefix);
    if (LOG_PRI(strtol(record.c_str(), nullptr, 10)) <= LOG_WARNING &&
        prefix != std::string::npos && record.find(";device-mapper: ") != std::string::npos) {
      complaints_.push_back(record.substr(prefix + kPrefix.size()));
    }
  }
}

}  // namespace dedup
