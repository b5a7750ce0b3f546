// SPDX-License-Identifier: GPL-2.0-or-later
#include "drive.hpp"

#include <algorithm>
#include <cmath>

namespace disk {
namespace {

constexpr double kTurn = 60.0 / 7200;
// Sustained, so they include the changes of track.
constexpr double kOuterRate = 64.8e6;
constexpr double kInnerRate = 31.0e6;
constexpr double kWholeSweep = kCapacity / ((kOuterRate + kInnerRate) / 2);
constexpr double kOverhead = 0.3e-3;
constexpr double kShortestSeek = 0.8e-3;
constexpr double kLongestSeek = 14.7e-3;
constexpr double kWriteSettling = 1e-3;
// A command that has waited this long goes first.
constexpr double kPatience = 0.5;
// Rounding must not cost a command that follows on directly a whole turn.
constexpr double kSlack = 1e-6;

// The time to read from the drive's start to here. The rate falls linearly with the radius, so
// this gives the radius (as a part of kWholeSweep), the track and the angle at once.
double sweep(uint64_t offset) {
  const double slope = (kOuterRate - kInnerRate) / kWholeSweep;
  return (kOuterRate - std::sqrt(kOuterRate * kOuterRate - 2 * slope * offset)) / slope;
}

double seek_time(double from, double to, bool write) {
  if (std::floor(from / kTurn) == std::floor(to / kTurn)) return 0;
  return kShortestSeek + (write ? kWriteSettling : 0) +
         (kLongestSeek - kShortestSeek) * std::sqrt(std::abs(to - from) / kWholeSweep);
}

}  // namespace

bool Drive::continues_read(const Command& command) const {
  return reading_ahead_ && !command.write && command.offset == head_;
}

double Drive::transfer_start(const Command& command) const {
  if (continues_read(command)) return free_at_;
  const double place = sweep(command.offset);
  const double on_track = std::max(free_at_, command.arrival + kOverhead) +
                          seek_time(sweep(head_), place, command.write);
  return place + std::ceil((on_track - kSlack - place) / kTurn) * kTurn;
}

const Command* Drive::serve(std::list<const Command*>& queue) {
  auto best = queue.begin();
  if (free_at_ - (*best)->arrival < kPatience) {
    for (auto other = std::next(best); other != queue.end() && (*other)->arrival <= free_at_;
         ++other) {
      if (transfer_start(**other) < transfer_start(**best)) best = other;
    }
  }
  const Command* command = *best;
  queue.erase(best);
  const uint64_t end = command->offset + command->bytes;
  free_at_ = std::max(transfer_start(*command) + sweep(end) - sweep(command->offset),
                      command->arrival + kOverhead);
  head_ = end;
  reading_ahead_ = !command->write;
  return command;
}

}  // namespace disk
