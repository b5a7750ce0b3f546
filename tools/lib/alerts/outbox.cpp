// SPDX-License-Identifier: GPL-2.0-or-later
#include "alerts/outbox.hpp"

#include <algorithm>

namespace dedup::alerts {

void Outbox::add(const Notice& notice) {
  Letter letter{++serials_, notice};
  std::erase_if(entries_, [&](const Entry& entry) {
    const Notice& old = entry.letter.notice;
    if (old.event != notice.event) return old.is_passing && notice.is_state;
    letter.notice.marks.insert(old.marks.begin(), old.marks.end());
    return true;
  });
  entries_.push_back({letter, Stage::kWaiting});
  if (notice.is_state) last_state_ = letter;
}

// All that wait go together, which keeps their order.
void Outbox::release(Time now) {
  bool has_waiting = false;
  bool has_novel = false;
  for (const Entry& entry : entries_) {
    if (entry.stage != Stage::kWaiting) continue;
    const auto sent = sent_at_.find(entry.letter.notice.event);
    has_waiting = true;
    has_novel |= sent == sent_at_.end() || now - sent->second >= kLongestGap;
  }
  if (!has_waiting || (!has_novel && released_at_ && now < *released_at_ + gap_)) return;
  if (!has_novel) gap_ = std::min(4 * gap_, kLongestGap);
  if (is_calm(now)) gap_ = kFirstGap;
  released_at_ = now;
  for (Entry& entry : entries_) {
    if (entry.stage == Stage::kWaiting) entry.stage = Stage::kDue;
  }
}

std::optional<Outbox::Letter> Outbox::take(Time now) {
  release(now);
  for (const Entry& entry : entries_) {
    if (entry.stage == Stage::kSending &&
        now < sent_at_[entry.letter.notice.event] + kOrderPatience) {
      return std::nullopt;
    }
  }
  const auto due = std::ranges::find(entries_, Stage::kDue, &Entry::stage);
  if (due == entries_.end()) return std::nullopt;
  due->stage = Stage::kSending;
  sent_at_[due->letter.notice.event] = now;
  return due->letter;
}

void Outbox::finish(const Letter& letter, bool succeeded) {
  const auto find = [&](uint64_t serial) {
    return std::ranges::find(entries_, serial,
                             [](const Entry& entry) { return entry.letter.serial; });
  };
  if (const auto entry = find(letter.serial); entry != entries_.end()) {
    entry->stage = Stage::kWaiting;
    if (succeeded) entries_.erase(entry);
  }
  // An older state has overtaken the present one, which must have the last word.
  if (succeeded && letter.notice.is_state && last_state_ && letter.serial < last_state_->serial &&
      find(last_state_->serial) == entries_.end()) {
    entries_.push_back({*last_state_, Stage::kDue});
  }
}

}  // namespace dedup::alerts
