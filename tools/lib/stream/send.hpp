// SPDX-License-Identifier: GPL-2.0-or-later
// Writes a snapshot, or its difference from another, as a stream.
#pragma once

#include <cstdio>

#include "pool/pool.hpp"

namespace dedup::stream {

struct SendRequest {
  std::string snapshot;               // DISK@SNAPSHOT
  std::optional<std::string> base{};  // the same
  uint64_t memory = 256 << 20;        // to know repeated blocks by
};

// After a failure the stream has no end, so nobody will receive it.
void send_snapshot(pool::Pool& pool, const SendRequest& request, FILE* output);

}  // namespace dedup::stream
