// SPDX-License-Identifier: GPL-2.0-or-later
#include "stream/send.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "stream/difference.hpp"
#include "stream/stream.hpp"
#include "sys/progress.hpp"

namespace dedup::stream {
namespace {

constexpr uint64_t kNowhere = UINT64_MAX;

// Where a block with each fingerprint was sent. Once its memory is used up, new ones replace old.
class SentBlocks {
 public:
  explicit SentBlocks(uint64_t memory) : memory_(memory) {}

  // Returns the earlier place, or else notes this one.
  uint64_t find_or_add(uint64_t fingerprint, uint64_t place) {
    // While it grows, it has both the old and the new.
    if (2 * count_ >= entries_.size() && 3 * entries_.size() * sizeof(Entry) <= memory_) grow();
    Entry& entry = entry_for(fingerprint);
    if (entry.fingerprint == fingerprint) return entry.place;
    count_ += entry.fingerprint == 0 ? 1 : 0;
    entry = {fingerprint, place};
    return kNowhere;
  }

 private:
  struct Entry {
    uint64_t fingerprint = 0;
    uint64_t place = 0;
  };

  // A guest can choose fingerprints, so the search is bounded.
  static constexpr size_t kMostProbes = 64;

  Entry& entry_for(uint64_t fingerprint) {
    for (size_t probe = 0; probe < kMostProbes; ++probe) {
      Entry& entry = entries_[(fingerprint + probe) & (entries_.size() - 1)];
      if (entry.fingerprint == 0 || entry.fingerprint == fingerprint) return entry;
    }
    return entries_[fingerprint & (entries_.size() - 1)];
  }

  void grow() {
    for (const Entry& entry : std::exchange(entries_, std::vector<Entry>(2 * entries_.size()))) {
      if (entry.fingerprint != 0) entry_for(entry.fingerprint) = entry;
    }
  }

  uint64_t memory_;
  std::vector<Entry> entries_ = std::vector<Entry>(1024);
  size_t count_ = 0;
};

class Sender {
 public:
  Sender(pool::Pool& pool, pool::Area area, Writer& writer, uint64_t memory)
      : pool_(pool), area_(area), writer_(writer), sent_(memory) {}

  void take(const Change& change) {
    if (change.data.empty()) return put({Kind::kHole, change.first, change.blocks});
    std::vector<uint64_t> sources(change.blocks);
    for (size_t i = 0; i < change.blocks; ++i)
      sources[i] = sent_.find_or_add(change.fingerprints[i], change.first + i);
    prove(change, sources);
    for (size_t from = 0, end = 0; from < sources.size(); from = end) {
      for (end = from; end < sources.size() && sources[end] == kNowhere;) ++end;
      if (end > from) {
        put({Kind::kData, change.first + from, end - from, 0,
             change.data.subspan(from, end - from)});
      } else {
        put({Kind::kCopy, change.first + from, 1, sources[end++]});
      }
    }
  }

  void finish() { put({}); }

 private:
  // Forgets each source that does not have the same bytes.
  void prove(const Change& change, std::span<uint64_t> sources) {
    for (size_t i = 0; i < sources.size(); ++i) {
      if (sources[i] == kNowhere) continue;
      const Block* earlier = sources[i] >= change.first ? &change.data[sources[i] - change.first]
                                                        : read_again(sources.subspan(i));
      if (earlier == nullptr || memcmp(earlier, &change.data[i], kBlockSize) != 0)
        sources[i] = kNowhere;
    }
  }

  // Returns the first of them, and reads those that follow it with the same request.
  const Block* read_again(std::span<const uint64_t> places) {
    if (places[0] - reread_.first >= reread_.blocks) {
      for (reread_ = {places[0], 1};
           reread_.blocks < places.size() && places[reread_.blocks] == reread_.end();) {
        ++reread_.blocks;
      }
      try {
        pool_.content().read(PhysicalBlock(area_.first + reread_.first),
                             std::as_writable_bytes(std::span(earlier_).first(reread_.blocks)));
      } catch (const SystemError&) {
        reread_ = {};
        return nullptr;
      }
    }
    return &earlier_[places[0] - reread_.first];
  }

  // Holes and copies wait for what may continue them.
  void put(const Frame& frame) {
    if (frame.kind == waiting_.kind && frame.first == waiting_.first + waiting_.blocks &&
        (frame.kind == Kind::kHole ||
         (frame.kind == Kind::kCopy && frame.source == waiting_.source + waiting_.blocks &&
          frame.source + frame.blocks <= waiting_.first))) {
      waiting_.blocks += frame.blocks;
      return;
    }
    if (waiting_.kind != Kind::kEnd) writer_.put(std::exchange(waiting_, {}));
    if (frame.kind == Kind::kHole || frame.kind == Kind::kCopy) {
      waiting_ = frame;
    } else {
      writer_.put(frame);
    }
  }

  pool::Pool& pool_;
  const pool::Area area_;
  Writer& writer_;
  SentBlocks sent_;
  Frame waiting_;
  pool::Area reread_;
  std::vector<Block> earlier_ = std::vector<Block>(kMostDataBlocks);
};

[[noreturn]] void fail_to_write() {
  const int code = errno;
  throw SystemError(code, "The stream is incomplete, since standard output cannot be written");
}

}  // namespace

void send_snapshot(pool::Pool& pool, const SendRequest& request, FILE* output) {
  pool::Record snapshot;
  pool::Record base;
  {
    const pool::Pool::Lock held = pool.lock();
    pool.require_whole_table();
    pool.claim(snapshot = pool.get(request.snapshot), pool::Claim::kShared);
    if (request.base) pool.claim(base = pool.get(*request.base), pool::Claim::kShared);
  }
  const auto sink = [&](std::span<const std::byte> bytes) {
    if (fwrite(bytes.data(), bytes.size(), 1, output) != 1) fail_to_write();
  };
  Writer writer(sink, {{snapshot.uuid, snapshot.name},
                       {base.uuid, base.name},
                       snapshot.area.blocks,
                       snapshot.created});
  // So that a receiver can refuse at once.
  if (fflush(output) != 0) fail_to_write();
  Sender sender(pool, snapshot.area, writer, request.memory);
  ProgressBar bar("Sending", snapshot.area.blocks);
  for_each_change(pool, base.area, snapshot, [&](const Change& change) {
    sender.take(change);
    bar.set(change.first);
  });
  sender.finish();
  // A pipe has nothing to sync, and says so with one of these.
  if (fflush(output) != 0 || (fsync(fileno(output)) != 0 && errno != EINVAL && errno != EROFS))
    fail_to_write();
}

}  // namespace dedup::stream
