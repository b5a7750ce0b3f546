// SPDX-License-Identifier: GPL-2.0-or-later
#include "pool/names.hpp"

#include <dm-dedup/pool.h>
#include <fmt/format.h>

#include <array>

#include "base/error.hpp"
#include "live/running.hpp"

namespace dedup::pool {

Subject parse_subject(const std::string& text, Form form) {
  constexpr std::array kForms{"POOL/DISK", "POOL/DISK@SNAPSHOT", "POOL/DISK[@SNAPSHOT]",
                              "POOL[/DISK[@SNAPSHOT]]"};
  const std::string path = without_mapper_folder(text);
  const size_t slash = path.find('/');
  const size_t at = path.find('@', slash);
  const bool has_disk = slash != std::string::npos;
  const bool has_snapshot = at != std::string::npos;
  if (path.empty() || slash == 0 || (!has_disk && form != Form::kEitherOrPool) ||
      form == (has_snapshot ? Form::kDisk : Form::kSnapshot)) {
    throw UsageError(fmt::format("'{}' is not of the form {}: see dedupctl disk list", text,
                                 kForms.at(static_cast<size_t>(form))));
  }
  if (!has_disk) return {path};
  Subject subject{path.substr(0, slash), path.substr(0, at).substr(slash + 1)};
  check_disk_name(subject.disk, "a disk");
  if (has_snapshot) check_disk_name(subject.snapshot = path.substr(at + 1), "a snapshot");
  return subject;
}

void check_disk_name(const std::string& name, std::string_view what) {
  if (dd_is_disk_name(name.data(), name.size())) return;
  throw UsageError(
      fmt::format("'{}' cannot be the name of {}: use 1 to {} ASCII letters, digits and #+-.:=_, "
                  "and start with neither - nor .",
                  name, what, DD_DISK_NAME_SIZE - 1));
}

std::string device_name(const std::string& pool, const std::string& name) {
  std::string result;
  for (const char c : pool) result.append(c == '-' ? 2 : 1, c);
  return result + "-" + name;
}

}  // namespace dedup::pool
