// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/told.hpp"

#include <fstream>

#include "pass/state.hpp"

namespace dedup::alerts {
namespace {

std::string told_path(const std::string& key) { return pass::state_root() / (key + ".told"); }

bool save_marks(const std::string& key, const Marks& marks) {
  const std::string draft = told_path(key) + ".new";
  std::ofstream file(draft);
  for (const auto& [name, value] : marks) file << name << ' ' << value << '\n';
  file.close();
  return file && std::rename(draft.c_str(), told_path(key).c_str()) == 0;
}

}  // namespace

Told::Told(Log log)
    : log_(std::move(log)), thread_([this](const std::stop_token& stop) { write_files(stop); }) {}

Marks Told::recall(const std::string& key) {
  const auto [entry, is_new] = marks_.try_emplace(key);
  if (is_new) {
    std::ifstream file(told_path(key));
    for (std::string name, value; file >> name && std::getline(file >> std::ws, value);)
      entry->second[name] = value;
  }
  return entry->second;
}

void Told::add(const std::string& key, const Marks& marks) {
  if (marks.empty()) return;
  for (const auto& [name, value] : marks) marks_[key][name] = value;
  const std::lock_guard lock(mutex_);
  unsaved_[key] = marks_[key];
  changed_.notify_one();
}

// What cannot be written is tried again now and then, and once more at the end.
void Told::write_files(const std::stop_token& stop) {
  std::map<std::string, Marks> pending;
  bool has_complained = false;
  for (bool is_last = false; !is_last;) {
    {
      std::unique_lock lock(mutex_);
      changed_.wait_for(lock, stop, std::chrono::minutes(1), [&] { return !unsaved_.empty(); });
      is_last = stop.stop_requested();
      for (auto& [key, marks] : std::exchange(unsaved_, {})) pending[key] = std::move(marks);
    }
    std::erase_if(pending, [](const auto& each) { return save_marks(each.first, each.second); });
    if (!std::exchange(has_complained, !pending.empty()) && !pending.empty()) {
      log_(told_path(pending.begin()->first) +
           ": Cannot write it, so events may be told again after a restart");
    }
  }
}

}  // namespace dedup::alerts
