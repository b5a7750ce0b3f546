// SPDX-License-Identifier: GPL-2.0-or-later
// Keeps the host's record in step with what is done to volumes here.
#pragma once

#include <dm-dedup/format.h>

#include <functional>
#include <string>

#include "sys/device.hpp"

namespace dedup {

// Takes what the user should know, though it is no failure.
using Notes = std::function<void(const std::string&)>;

void print_note(const std::string& note);

// Who asked for a start.
enum class Starter {
  kUser,  // who named the volume, and so may take a name from another volume
  kScan,
  kUdev,
};

// Puts a volume on record that is written here under this name. One with no stored name stays off
// it, as does one on a loop device or the like. One that is on it keeps the name that it has there.
// A record that cannot be written only gives a note.
void record_volume(const DevicePaths& paths, const dd_super& super, const std::string& name,
                   Starter starter, const Notes& note);

// Puts those that are running and writable on record. Here a failure throws.
void record_running_volumes();

// Takes the volume that has been erased from this device off the record, unless that was a copy.
void unrecord_erased(const FileDevice& device, const dd_super& super, const Notes& note);

}  // namespace dedup
