// SPDX-License-Identifier: GPL-2.0-or-later
#include "admin/clone.hpp"

#include <fmt/format.h>

#include "base/error.hpp"
#include "live/idle_span.hpp"
#include "live/writable.hpp"
#include "pool/pool.hpp"
#include "sys/progress.hpp"

namespace dedup {
namespace {

void refuse_used_destination(const RunningVolume& volume, const CloneRequest& request) {
  volume.for_each_extent(request.to, request.blocks, [&](const Extent& extent) {
    throw Error(
        fmt::format("{}: The destination holds data, from byte {}: add --force to overwrite it",
                    volume.name(), extent.logical.byte_offset()));
  });
}

// Returns what went wrong, if anything.
std::optional<std::string> send_clone_steps(const RunningVolume& volume,
                                            const CloneRequest& request) {
  ProgressBar bar("Cloning", request.blocks);
  uint64_t done = 0;
  try {
    while (done < request.blocks) {
      const std::string reply =
          volume.send(fmt::format("clone {} {} {}", (request.from + done).value(),
                                  (request.to + done).value(), request.blocks - done));
      done += parse_next(reply, LogicalBlock(0)).value();
      bar.set(done);
    }
    return std::nullopt;
  } catch (const Error& error) {
    const auto* system = dynamic_cast<const SystemError*>(&error);
    const bool full = system != nullptr && system->code() == ENOSPC;
    return fmt::format(
        "{}. The clone is incomplete from byte {} on: {}, then run this command again with --force",
        full ? volume.name() + ": There is no space for map pages, or for protected blocks' copies"
             : error.what(),
        (request.to + done).byte_offset(), full ? "discard data or grow the volume" : "cure that");
  }
}

}  // namespace

void check_clone(const CloneRequest& request) {
  if (request.blocks == 0) throw UsageError("LENGTH is 0: a clone has at least 4K");
  const uint64_t distance = std::max(request.from, request.to) - std::min(request.from, request.to);
  if (distance < request.blocks) {
    throw UsageError(
        fmt::format("The source and the destination overlap: FROM and TO are {} bytes apart, "
                    "which is less than LENGTH",
                    distance * kBlockSize));
  }
}

void clone_range(const RunningVolume& volume, const CloneRequest& request) {
  pool::refuse_pool(volume, "see dedupctl disk create --from, and dedupctl snapshot");
  volume.check_within(request.from, request.blocks, "source");
  volume.check_within(request.to, request.blocks, "destination");
  refuse_read_only(volume);
  volume.await_changeable();
  const IdleSpan destination(
      volume, {request.to.byte_offset(), (request.to + request.blocks).byte_offset()},
      request.ignore_openers);
  // The module works below the page cache, which may hold newer data now and older data afterwards.
  destination.flush();
  if (!request.force) refuse_used_destination(volume, request);
  const auto failure = send_clone_steps(volume, request);
  try {
    destination.drop_buffers();
    destination.flush();
  } catch (const Error&) {
    if (!failure) throw;
  }
  if (failure) throw Error(*failure);
}

}  // namespace dedup
