// SPDX-License-Identifier: GPL-2.0-or-later
#include "recording.hpp"

#include <algorithm>
#include <fstream>
#include <list>
#include <sstream>

#include "base/error.hpp"

namespace crash {
namespace {

using dedup::Error;

// The format of dm-log-writes: each of these has a sector, and a write's bytes follow its entry.
struct LogHeader {
  uint64_t magic, version, entries;
  uint32_t sector_size;
};
struct LogEntry {
  uint64_t sector, count, flags;
};
constexpr uint64_t kLogMagic = 0x6a736677736872;
constexpr uint64_t kLogFua = 2, kLogDiscard = 4;

template <typename T>
T read_sector_as(std::istream& in) {
  T value{};
  in.read(reinterpret_cast<char*>(&value), sizeof(value)).ignore(kSectorSize - sizeof(value));
  return value;
}

class TraceParser {
 public:
  TraceParser(const LoggedSlices& slices, std::vector<DeviceWrite> cached, size_t operations)
      : slices_(slices) {
    recording_.writes = std::move(cached);
    recording_.outcomes.resize(operations);
    for (DeviceWrite& write : recording_.writes) {
      write.issued = write.completed = kCrashTime;
      write.durable = kNever;
    }
  }

  void parse(const std::string& line) {
    now_++;
    std::istringstream words;
    const auto is = [&](std::string_view event) {
      const size_t at = line.find(event);
      if (at != std::string::npos) words.str(line.substr(at + event.size()));
      return at != std::string::npos;
    };
    if (is(" block_bio_queue: ")) {
      on_request(words, true);
    } else if (is(" block_bio_complete: ")) {
      on_request(words, false);
    } else if (is(" tracing_mark_write: ")) {
      on_note(words);
    } else if (is("entries-in-buffer/entries-written: ")) {
      uint64_t kept = 0, written = 0;
      (words >> kept).ignore() >> written;
      nothing_lost_ = words && kept == written;
    }
  }

  Recording finish() {
    if (!nothing_lost_) throw Error("the trace buffer overflowed");
    const auto unfinished = [](const Outcome& outcome) { return outcome.acknowledged == kNever; };
    if (!in_flight_.empty() || std::ranges::any_of(recording_.outcomes, unfinished))
      throw Error("the trace ends before the work does");
    for (const WriteLog& log : slices_.logs) {
      if (log.has_writes_in(slices_.first_sector, slices_.first_sector + slices_.sectors))
        throw Error("the log has a write that the trace lacks");
    }
    recording_.cuts.push_back(now_);
    return std::move(recording_);
  }

 private:
  void on_note(std::istream& words) {
    std::string what;
    size_t index = 0;
    words >> what;
    if (what == "devices") {
      words >> devices_[kData] >> devices_[kMetadata];
    } else if (what == "started") {
      recording_.started = now_;
    } else if (what == "issue" && words >> index) {
      recording_.outcomes.at(index).issued = now_;
    } else if (what == "ack" && words >> index) {
      recording_.outcomes.at(index).acknowledged = now_;
      words >> recording_.outcomes[index].error;
    }
  }

  // Such as "254,3 WFS 2048 + 8 [0]". An F before the operation is a flush, and one after it FUA.
  void on_request(std::istream& words, bool starts) {
    std::string device, flags, plus, status;
    uint64_t sector = 0, count = 0;
    words >> device >> flags >> sector >> plus >> count >> status;
    if (device != devices_[kData] && device != devices_[kMetadata]) return;
    if (flags.starts_with('R')) return;
    if (!starts && status != "[0]") throw Error("a request failed below the volume");
    const Side side = device == devices_[kData] ? kData : kMetadata;
    if (flags.starts_with('F') && count == 0) return starts ? start_flush(side) : end_flush(side);
    if (!flags.starts_with('W') && !flags.starts_with('D'))
      throw Error("the model has no request of kind " + flags);
    const DeviceWrite write{side, sector, count, nullptr, flags.find('F') != flags.npos, now_};
    if (starts) return in_flight_.push_back(write);
    end_write(write, flags.starts_with('D'));
  }

  // Two flushes at once could not be told apart in the trace, and would reorder the log.
  void start_flush(Side side) {
    if (flush_started_[side] != 0) throw Error("the model has no overlapping flushes of a device");
    flush_started_[side] = now_;
  }

  void end_flush(Side side) {
    const Time started = std::exchange(flush_started_[side], 0);
    for (DeviceWrite& write : recording_.writes) {
      if (write.side == side && write.completed < started)
        write.durable = std::min(write.durable, now_);
    }
    recording_.cuts.push_back(now_ - 1);
  }

  void end_write(const DeviceWrite& ended, bool is_discard) {
    const auto found = std::ranges::find_if(in_flight_, [&](const DeviceWrite& write) {
      return write.side == ended.side && write.sector == ended.sector && write.count == ended.count;
    });
    if (found == in_flight_.end()) throw Error("a request ends that never started");
    DeviceWrite& write = recording_.writes.emplace_back(*found);
    in_flight_.erase(found);
    write.completed = now_;
    if (is_discard) return;
    write.bytes =
        slices_.logs[write.side].take(slices_.first_sector + write.sector, write.count, write.fua);
    if (write.fua) {
      write.durable = now_;
      recording_.cuts.push_back(now_ - 1);
    }
  }

  const LoggedSlices& slices_;
  Recording recording_;
  Time now_ = kRestartTime;
  bool nothing_lost_ = false;
  std::array<std::string, 2> devices_;
  std::array<Time, 2> flush_started_{};
  std::list<DeviceWrite> in_flight_;
};

}  // namespace

WriteLog::WriteLog(const std::string& path) {
  std::ifstream in(path, std::ios::binary);
  const auto header = read_sector_as<LogHeader>(in);
  if (header.magic != kLogMagic || header.version != 1 || header.sector_size != kSectorSize)
    throw Error(path + " is not a log of dm-log-writes with 512-byte sectors");
  for (uint64_t i = 0; i < header.entries && in; i++) {
    const auto entry = read_sector_as<LogEntry>(in);
    if (entry.count == 0 || (entry.flags & kLogDiscard) != 0) continue;
    std::vector<std::byte>& payload = payloads_.emplace_back(entry.count * kSectorSize);
    in.read(reinterpret_cast<char*>(payload.data()), payload.size());
    untaken_[{entry.sector, entry.count, (entry.flags & kLogFua) != 0}].push_back(payload.data());
  }
  if (!in) throw Error(path + " is cut short");
}

const std::byte* WriteLog::take(uint64_t sector, uint64_t count, bool fua) {
  const auto found = untaken_.find({sector, count, fua});
  if (found == untaken_.end()) throw Error("the trace has a write that the log lacks");
  const std::byte* bytes = found->second.front();
  found->second.pop_front();
  if (found->second.empty()) untaken_.erase(found);
  return bytes;
}

bool WriteLog::has_writes_in(uint64_t first_sector, uint64_t end_sector) const {
  const auto found = untaken_.lower_bound({first_sector, 0, false});
  return found != untaken_.end() && std::get<0>(found->first) < end_sector;
}

Recording load_recording(const std::string& trace_path, const LoggedSlices& slices,
                         std::vector<DeviceWrite> cached, size_t operations) {
  std::ifstream in(trace_path);
  if (!in) throw Error("the guest left no " + trace_path);
  TraceParser parser(slices, std::move(cached), operations);
  for (std::string line; std::getline(in, line);) {
    try {
      parser.parse(line);
    } catch (const Error& error) {
      throw Error(std::string(error.what()).append(": ").append(line));
    }
  }
  return parser.finish();
}

}  // namespace crash
