// SPDX-License-Identifier: GPL-2.0-or-later
// Makes a snapshot of a stream, and gives its disk that content.
#pragma once

#include "pool/pool.hpp"

namespace dedup::stream {

struct ReceiveRequest {
  std::string disk;
  std::string snapshot{};  // by default the name that it was sent with
  // A disk that exists must have these already.
  std::optional<std::string> domain{};
  std::optional<uint64_t> quota{};
  bool yes = false;  // replace content that no snapshot has
};

// Returns DISK@SNAPSHOT. One sector makes both changes, once the whole stream has been checked.
std::string receive_snapshot(pool::Pool& pool, const ReceiveRequest& request, int input);

}  // namespace dedup::stream
