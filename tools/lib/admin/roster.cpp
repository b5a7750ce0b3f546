// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/roster.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <uuid/uuid.h>

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <map>
#include <sstream>

#include "admin/setup.hpp"
#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup::roster {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void fail(const fs::path& path, int code = errno) {
  throw SystemError(code, path.string() + ": Cannot change this host's record of its volumes");
}

void flush_folder(const fs::path& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!file || fsync(file.get()) != 0) fail(path);
}

void make_folder(const fs::path& path) {
  std::error_code error;
  if (fs::is_directory(path, error)) return;
  make_folder(path.parent_path());
  if (mkdir(path.c_str(), 0755) != 0 && errno != EEXIST) fail(path);
  flush_folder(path.parent_path());
}

// Each line is KEY = WORD.
std::map<std::string, std::string> read_values(std::istream& file) {
  constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";
  std::map<std::string, std::string> values;
  for (std::string line; std::getline(file, line);) {
    if (line.starts_with(kByteOrderMark)) line.erase(0, kByteOrderMark.size());
    const size_t equals = line.find('=');
    if (equals == std::string::npos) continue;
    std::string key;
    std::istringstream(line.substr(0, equals)) >> key;
    std::istringstream(line.substr(equals + 1)) >> values[key];
  }
  return values;
}

std::optional<Entry> find_sound(const std::string& uuid) {
  try {
    return find(uuid);
  } catch (const Error&) {
    return std::nullopt;
  }
}

}  // namespace

fs::path folder() {
  const char* chosen = std::getenv("DEDUP_VOLUMES_DIR");
  return fs::absolute(chosen != nullptr && *chosen != 0 ? chosen : "/etc/dm-dedup/volumes");
}

std::optional<Entry> find(const std::string& uuid) {
  const fs::path path = folder() / uuid;
  std::error_code error;
  if (!fs::exists(path, error)) return std::nullopt;
  std::ifstream file(path);
  if (!file) throw Error(path.string() + ": Cannot read it");
  auto values = read_values(file);
  if (!is_valid_name(values["name"])) {
    throw Error(path.string() +
                ": It has no line 'name = NAME' with a valid name: dedupctl start writes it anew");
  }
  return Entry{uuid, values["name"], values["host"], values["data"], values["metadata"]};
}

std::vector<Entry> all() {
  std::vector<Entry> entries;
  std::error_code absent;
  for (const fs::directory_entry& file : fs::directory_iterator(folder(), absent)) {
    const std::string uuid = file.path().filename();
    uuid_t parsed;
    if (uuid_parse(uuid.c_str(), parsed) != 0) continue;
    if (const auto entry = find_sound(uuid)) entries.push_back(*entry);
  }
  std::ranges::sort(entries, {}, &Entry::name);
  return entries;
}

std::optional<Entry> find_name(const std::string& name) {
  const std::vector<Entry> entries = all();
  const auto found = std::ranges::find(entries, name, &Entry::name);
  return found != entries.end() ? std::optional(*found) : std::nullopt;
}

void put(const Entry& entry) {
  if (find_sound(entry.uuid) == entry) return;
  std::string text =
      fmt::format("# This host starts the volume at boot: see dm-dedup(4).\nname = {}\nhost = {}\n",
                  entry.name, entry.host);
  if (!entry.data_origin.empty()) text += "data = " + entry.data_origin + "\n";
  if (!entry.metadata_origin.empty()) text += "metadata = " + entry.metadata_origin + "\n";

  make_folder(folder());
  const fs::path draft = folder() / fmt::format(".new.{}", getpid());
  const FileDescriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
  if (!file) fail(folder());
  errno = ENOSPC;  // which a short write means, and does not say
  if (write(file.get(), text.data(), text.size()) != std::ssize(text) || fsync(file.get()) != 0 ||
      rename(draft.c_str(), (folder() / entry.uuid).c_str()) != 0) {
    const int code = errno;
    unlink(draft.c_str());
    fail(folder(), code);
  }
  flush_folder(folder());
}

void remove(const std::string& uuid) {
  const fs::path path = folder() / uuid;
  if (access(path.c_str(), F_OK) != 0) return;
  if (unlink(path.c_str()) != 0) fail(path);
  flush_folder(folder());
}

}  // namespace dedup::roster
