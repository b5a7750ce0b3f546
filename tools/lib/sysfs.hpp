// SPDX-License-Identifier: GPL-2.0-or-later
// What the kernel says about block devices. These only explain and advise, so none throws.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

namespace dedup {

// "major:minor", as a table line has it.
std::string device_number_text(dev_t device);
// The name that users know, such as /dev/sda1 or /dev/mapper/home; else major:minor.
std::string device_path(dev_t device);
// Such as " (mounted on /home)" or " (held by /dev/mapper/home)"; empty if no user can be named.
std::string describe_users(dev_t device);
// Such as " (open in fio, process 12)", or empty.
std::string describe_opener(dev_t device);
// A loop device that has this file attached.
std::optional<std::string> loop_device_over(const std::string& file);

}  // namespace dedup
