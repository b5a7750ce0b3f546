// SPDX-License-Identifier: GPL-2.0-or-later
#include "pass/beacon.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <array>
#include <fstream>
#include <system_error>
#include <utility>

#include "pass/state.hpp"

namespace dedup::pass {
namespace {

constexpr std::chrono::seconds kBeatInterval(2);

// A cause is 0 for none, one of these errnos, or kOtherCause.
constexpr std::array kFolderErrors{ENOSPC, EDQUOT, EROFS, EACCES, EPERM, ENOTDIR, EMFILE};
constexpr int kOtherCause = 255;
// Each volume has this many offsets: room for a cause, and then for the seconds since the boot.
constexpr off_t kOffsetsEach = off_t{1} << 32;

off_t first_offset(const std::string& name) {
  return static_cast<off_t>(dd_crc32c(0, name.data(), name.size()) >> 2) * kOffsetsEach;
}

// By the text, because RocksDB's errors come with no errno.
int cause_of(const std::string& message) {
  for (const int code : kFolderErrors) {
    if (message.find(std::generic_category().message(code)) != std::string::npos) return code;
  }
  return message.empty() ? 0 : kOtherCause;
}

std::filesystem::path note_path(const std::string& name) {
  return state_root() / (name + ".obstacle");
}

FileDescriptor open_folder() {
  return FileDescriptor(open(state_root().c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
}

off_t seconds_of(Beacon::Time time) {
  return std::chrono::duration_cast<std::chrono::seconds>(time.time_since_epoch()).count();
}

}  // namespace

Beacon::Beacon(std::string name) : name_(std::move(name)) { show(); }

Beacon::~Beacon() { unlink(note_path(name_).c_str()); }

void Beacon::beat() {
  if (std::chrono::steady_clock::now() - shown_at_ >= kBeatInterval) show();
}

void Beacon::set_obstacle(const std::string& message) {
  if (std::exchange(obstacle_, message) == message) return;
  unlink(note_path(name_).c_str());
  if (!message.empty()) std::ofstream(note_path(name_)) << message << '\n';
  show();
}

// The new lock is there before the old one goes.
void Beacon::show() {
  shown_at_ = std::chrono::steady_clock::now();
  FileDescriptor folder = open_folder();
  struct flock lock {};
  lock.l_type = F_RDLCK;
  lock.l_start = first_offset(name_) + cause_of(obstacle_);
  lock.l_len = seconds_of(shown_at_) + 1;
  if (fcntl(folder.get(), F_OFD_SETLK, &lock) == 0) folder_ = std::move(folder);
}

std::string Beacon::read_obstacle(const std::string& name, Time now) {
  struct flock lock {};
  lock.l_type = F_WRLCK;
  lock.l_start = first_offset(name);
  lock.l_len = kOffsetsEach;
  if (fcntl(open_folder().get(), F_OFD_GETLK, &lock) != 0 || lock.l_type == F_UNLCK) return {};

  const std::chrono::seconds silence(seconds_of(now) - (lock.l_len - 1));
  if (silence >= kLongestSilence) {
    return fmt::format("it has been stuck for {} minutes", silence / std::chrono::minutes(1));
  }
  const auto cause = static_cast<int>(lock.l_start - first_offset(name));
  if (cause == 0) return {};
  if (cause == ENOSPC) return fmt::format("its folder {} is full", state_root().string());
  // Without its newline it was cut short.
  std::ifstream file(note_path(name));
  if (std::string note; std::getline(file, note).good() && cause_of(note) == cause) {
    return note.starts_with(name + ": ") ? note.substr(name.size() + 2) : note;
  }
  if (cause == kOtherCause) return "its log has the error";
  return fmt::format("{}: {}", state_root().string(), std::generic_category().message(cause));
}

}  // namespace dedup::pass
