// SPDX-License-Identifier: GPL-2.0-or-later
// What happened in the guest, on one clock.
//
// dm-log-writes has the bytes, but not the times. It lists a write only once a later flush has
// ended, lets marks and FUA writes overtake, does not say when a request began, and cannot relate
// two devices. So each device has a log of its own, and the order comes from the kernel's trace,
// whose clock is one counter shared by all processors. The trace has the start and end of every
// request that the module sends below, and of every operation of the workload.
//
// The model is the block layer's contract and no more. A write may reach the medium, sector by
// sector, from its start. It must have once it has ended with FUA, or once a flush of the same
// device has ended that started after the write ended. A start is traced before the device sees
// the request and an end before the module does, so every state built from this is one that some
// correct disk could be left in. The trace and the logs must list exactly the same writes.
#pragma once

#include <deque>
#include <map>
#include <tuple>

#include "image.hpp"
#include "script.hpp"

namespace crash {

using Time = uint64_t;
// Before a recording come the crash that it recovers from, and then the restart.
inline constexpr Time kCrashTime = 1;
inline constexpr Time kRestartTime = 2;
inline constexpr Time kNever = UINT64_MAX;

struct DeviceWrite {
  Side side;
  uint64_t sector;
  uint64_t count;
  const std::byte* bytes = nullptr;  // in a WriteLog; null for a discard
  bool fua = false;
  Time issued = kNever;
  Time completed = kNever;
  Time durable = kNever;

  bool is_metadata() const { return bytes != nullptr && identify_sector(bytes) == kForeign; }
  // Of a metadata write.
  dd_page_id page() const { return dd_sector_claim(bytes); }
};

struct Outcome {
  Time issued = kNever;
  Time acknowledged = kNever;
  int error = 0;
};

// The writes in a log of dm-log-writes, which may cover many recordings.
class WriteLog {
 public:
  explicit WriteLog(const std::string& path);

  // The bytes of the next such write. Only writes to one place need to be in order.
  const std::byte* take(uint64_t sector, uint64_t count, bool fua);
  bool has_writes_in(uint64_t first_sector, uint64_t end_sector) const;

 private:
  std::deque<std::vector<std::byte>> payloads_;
  std::map<std::tuple<uint64_t, uint64_t, bool>, std::deque<const std::byte*>> untaken_;
};

struct Recording {
  // Those that an earlier kernel left in the disk's cache, then the others in order of completion.
  std::vector<DeviceWrite> writes;
  std::vector<Outcome> outcomes;  // by operation
  // The last moment before each flush or FUA write ended, and the end. A crash at any other moment
  // leaves a state that the next of these can leave too.
  std::vector<Time> cuts;
  Time started = kNever;  // the volume has been resumed
};

// Each device is the part of its logged disk that begins at `first_sector`.
struct LoggedSlices {
  std::array<WriteLog, 2>& logs;
  uint64_t first_sector;
  uint64_t sectors;
};

Recording load_recording(const std::string& trace_path, const LoggedSlices& slices,
                         std::vector<DeviceWrite> cached, size_t operations);

}  // namespace crash
