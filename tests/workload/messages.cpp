// SPDX-License-Identifier: GPL-2.0-or-later
#include "messages.hpp"

#include <dm-dedup/protocol.h>
#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <sys/ioctl.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <map>
#include <system_error>

#include "base/descriptor.hpp"
#include "workload.hpp"

namespace workload {
namespace {

// One request to the device mapper. Its answer takes the place of its payload.
struct MapperCall {
  dm_ioctl header{};
  alignas(dm_target_spec) std::array<char, 16 << 10> payload{};

  void run(dev_t volume, unsigned long command, uint32_t flags, const std::string& what) {
    static const dedup::FileDescriptor control(open("/dev/mapper/control", O_RDWR));
    if (!control) throw failure("cannot open /dev/mapper/control");
    header.version[0] = DM_VERSION_MAJOR;
    header.data_size = sizeof(*this);
    header.data_start = sizeof(header);
    header.dev = volume;
    header.flags = flags;
    if (ioctl(control.get(), command, this) != 0) {
      throw std::system_error(errno, std::generic_category(), what);
    }
    if ((header.flags & DM_BUFFER_FULL_FLAG) != 0) throw failure(what, ": the answer is too long");
  }
};

template <typename... Words>
std::string send_message(dev_t volume, const Words&... words) {
  std::ostringstream line;
  ((line << words << ' '), ...);
  const std::string text = line.str();
  MapperCall call;
  text.copy(&call.payload[sizeof(dm_target_msg)], call.payload.size() - sizeof(dm_target_msg) - 1);
  call.run(volume, DM_TARGET_MSG, 0, "message " + text);
  return (call.header.flags & DM_DATA_OUT_FLAG) != 0 ? call.payload.data() : "";
}

template <typename Call>
void tolerating(int code, const Call& call) {
  try {
    call();
  } catch (const std::system_error& error) {
    if (error.code().value() != code) throw;
  }
}

// Removes a reply's last line, and returns the number in it, which must be beyond `after`.
uint64_t take_next(std::string& reply, uint64_t after) {
  const size_t place = reply.rfind("next ");
  const uint64_t next = place == std::string::npos ? 0 : std::stoull(reply.substr(place + 5));
  if (next <= after) throw failure("this reply does not advance: ", reply);
  reply.erase(place);
  return next;
}

// Repeats a message until it has covered the range, and returns the lines of all replies.
std::string walk_range(dev_t volume, const char* verb, uint64_t first, uint64_t count) {
  std::string lines;
  for (const uint64_t end = first + count; first < end;) {
    std::string reply = send_message(volume, verb, first, end - first);
    first = take_next(reply, first);
    lines += reply;
  }
  return lines;
}

// Gathers offers into runs, and those into as few messages as will hold them.
class Offers {
 public:
  explicit Offers(dev_t volume) : volume_(volume) {}

  void add(uint64_t logical, uint64_t physical) {
    if (runs_.size() == DD_SHARE_RUNS || blocks_ == DD_STEP_BLOCKS) send();
    if (runs_.empty() || runs_.back().logical + runs_.back().count != logical ||
        runs_.back().physical + runs_.back().count != physical) {
      runs_.push_back({logical, physical, 0});
    }
    ++runs_.back().count;
    ++blocks_;
  }

  void send() {
    if (runs_.empty()) return;
    std::ostringstream words;
    for (const Run& run : runs_)
      words << ' ' << run.logical << ' ' << run.physical << ' ' << run.count;
    const std::string reply = send_message(volume_, "share", words.str());
    if (reply.size() != blocks_ + runs_.size()) throw failure("not an answer a block: ", reply);
    runs_.clear();
    blocks_ = 0;
  }

 private:
  struct Run {
    uint64_t logical;
    uint64_t physical;
    uint64_t count;
  };

  dev_t volume_;
  std::vector<Run> runs_;
  uint64_t blocks_ = 0;
};

void reload_table(dev_t volume, const dd_geometry& sizes) {
  // The table is answered in the form in which it is loaded.
  MapperCall table;
  table.run(volume, DM_TABLE_STATUS, DM_STATUS_TABLE_FLAG, "reading the table");
  const uint64_t sectors = sizes.logical_blocks * kSectorsPerBlock;
  std::memcpy(&table.payload[offsetof(dm_target_spec, length)], &sectors, sizeof(sectors));
  table.header = {.target_count = 1};
  table.run(volume, DM_TABLE_LOAD, 0, "loading the table");
  MapperCall().run(volume, DM_DEV_SUSPEND, DM_NOFLUSH_FLAG | DM_SKIP_LOCKFS_FLAG, "resuming");
}

}  // namespace

void clone_range(dev_t volume, uint64_t from, uint64_t to, uint64_t count) {
  for (uint64_t done = 0; done < count;) {
    std::string reply = send_message(volume, "clone", from + done, to + done, count - done);
    done += take_next(reply, 0);
  }
}

void protect_range(dev_t volume, uint64_t first, uint64_t count) {
  send_message(volume, "range add 70", first, count, "protect");
}

void share_range(dev_t volume, uint64_t first, uint64_t count) {
  std::istringstream lines(walk_range(volume, "fingerprints", first, count));
  std::map<uint64_t, uint64_t> originals;
  Offers offers(volume);
  uint64_t logical = 0, physical = 0, references = 0, fingerprint = 0;
  while (lines >> std::dec >> logical >> physical >> references >> std::hex >> fingerprint) {
    const auto [original, is_new] = originals.emplace(fingerprint, physical);
    if (original->second != physical) offers.add(logical, original->second);
    if (is_new && fingerprint % 64 == 0) offers.add(logical, physical + 1);
  }
  if (!lines.eof()) throw failure("this is no list of fingerprints: ", lines.str());
  offers.send();
}

void move_range(dev_t volume, uint64_t first, uint64_t count) {
  tolerating(ENOSPC, [&] { walk_range(volume, "move", first, count); });
}

void pack_range(dev_t volume, uint64_t first, uint64_t count) {
  for (uint64_t region = first / DD_REGION_BLOCKS; region * DD_REGION_BLOCKS < first + count;
       ++region) {
    std::string digits;
    for (uint64_t block = region * DD_REGION_BLOCKS; digits.size() < DD_REGION_BLOCKS / 4;) {
      unsigned digit = 0;
      for (unsigned bit = 1; bit < 16; bit <<= 1) digit |= block++ - first < count ? bit : 0;
      digits += "0123456789abcdef"[digit];
    }
    digits.insert(DD_MASK_DIGITS, " ");
    tolerating(EBUSY, [&] { send_message(volume, "pack", region, digits, "all"); });
  }
}

void unpack_range(dev_t volume, uint64_t first, uint64_t count) {
  move_range(volume, first, count);
  tolerating(EBUSY, [&] { send_message(volume, "unpacked"); });
}

void grow_volume(dev_t volume, const dd_geometry& sizes) {
  send_message(volume, "grow", sizes.logical_blocks, sizes.data_blocks, sizes.metadata_blocks);
  reload_table(volume, sizes);
}

void evacuate_volume(dev_t volume, uint64_t limit) {
  send_message(volume, "limit", limit);
  if (limit == 0) return;
  const uint64_t size = std::stoull(send_message(volume, "sizes"));
  for (uint64_t at = 0; at < size;) {
    std::string reply =
        send_message(volume, "referrers", at, size - at, limit, DD_MAX_DEVICE_BLOCKS);
    at = take_next(reply, at);
    std::istringstream lines(reply);
    for (uint64_t logical = 0, physical = 0, blocks = 0; lines >> logical >> physical >> blocks;) {
      for (uint64_t done = 0; done < blocks; done += DD_STEP_BLOCKS)
        send_message(volume, "evacuate", logical + done,
                     std::min<uint64_t>(blocks - done, DD_STEP_BLOCKS));
    }
  }
  uint64_t from = 0;
  do {
    from = std::stoull(send_message(volume, "evacuate-map", from).substr(std::strlen("next ")));
  } while (from != 0);
}

void shrink_volume(dev_t volume, const dd_geometry& sizes) {
  bool planned = false;
  const auto plan = [&] {
    if (planned) return;
    evacuate_volume(volume, sizes.data_blocks);
    send_message(volume, "shrink", sizes.logical_blocks, sizes.data_blocks);
    planned = true;
  };
  // As for dedupctl, a write that was in flight may reach the tail just behind the search.
  for (int tries = 1; tries < 5; ++tries) tolerating(ETXTBSY, plan);
  plan();
  reload_table(volume, sizes);
}

}  // namespace workload
