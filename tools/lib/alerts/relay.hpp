// SPDX-License-Identifier: GPL-2.0-or-later
// Hands orders from dedupd's sandbox to a unit outside it, which systemd starts when a file appears
// in the folder for that kind of order.
//
// An order names no program, so it is no way out of the sandbox. The unit locks the file, unlinks
// it and answers in it, so it writes to no path that dedupd could have chosen.
#pragma once

#include <filesystem>

#include "alerts/jobs.hpp"

namespace dedup::alerts {

// The units name it too. It has a folder for each kind of order while dedupd.service runs.
inline constexpr const char* kRelayFolder = "/run/dm-dedup";

std::unique_ptr<Job> relay_order(const std::filesystem::path& folder, const Order& order);
// Carries out all of one kind at once, and returns when none is left.
void serve_orders(const std::filesystem::path& folder, Order::Kind kind);

}  // namespace dedup::alerts
