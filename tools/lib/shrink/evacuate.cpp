// SPDX-License-Identifier: GPL-2.0-or-later
#include "shrink/evacuate.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <bitset>
#include <cerrno>

#include "admin/resize.hpp"
#include "pass/scrub.hpp"
#include "sys/interruption.hpp"
#include "sys/progress.hpp"

namespace dedup::shrink {
namespace {

// A power cut parts only the sharers of the stretch that is being moved.
constexpr uint64_t kStretchBlocks = DD_STEP_BLOCKS;
// The module looks in only a few groups each time.
constexpr int kTriesForRoom = 16;

// Addresses whose blocks lie in one stretch, or in one pack.
struct Referrer {
  uint64_t physical;
  uint64_t logical : 48;
  uint64_t blocks : 16;

  bool is_packed() const { return dd_is_packed(physical); }
  // As the message `referrers` has it.
  uint64_t place() const {
    return is_packed() ? dd_pack_head(physical) + dd_pack_length(physical) - 1 : physical;
  }
  uint64_t stretch() const { return place() / kStretchBlocks; }
  uint64_t group() const { return place() / DD_GROUP_BLOCKS; }
};

// Finds the referrers of the lowest blocks of the tail.
class Search {
 public:
  Search(PhysicalBlock limit, size_t most, bool only_packs)
      : first_(limit.value()), most_(most), only_packs_(only_packs) {}

  std::vector<Referrer> run(const pass::Primitives& volume) && {
    found_.reserve(most_);
    const uint64_t size = volume.whole().blocks;
    for (uint64_t at = 0; at < size && !is_full_;) {
      check_interruption();
      const uint64_t next = read_numbers(
          volume, fmt::format("referrers {} {} {} {}", at, size - at, first_, end_ - first_), 3,
          [&](const auto& line) { add(line[0], line[1], line[2]); });
      if (std::exchange(at, next) >= next) reject_reply("the cursor does not advance");
    }
    std::ranges::sort(found_, {}, [](const Referrer& referrer) {
      return std::pair<uint64_t, uint64_t>(referrer.stretch(), referrer.logical);
    });
    return std::move(found_);
  }

 private:
  void add(uint64_t logical, uint64_t physical, uint64_t blocks) {
    if (only_packs_ && !dd_is_packed(physical)) return;
    while (blocks != 0 && !is_full_) {
      const uint64_t part = std::min(blocks, kStretchBlocks - physical % kStretchBlocks);
      const Referrer referrer{physical, logical, part};
      if (referrer.place() < end_) found_.push_back(referrer);
      if (found_.size() == most_) narrow();
      logical += part;
      physical += part;
      blocks -= part;
    }
  }

  // Gives up the upper half. One block may have more referrers than fit, and then takes rounds.
  void narrow() {
    const auto middle = found_.begin() + static_cast<ptrdiff_t>(most_ / 2);
    std::ranges::nth_element(found_, middle, {}, &Referrer::place);
    const uint64_t lowest = std::ranges::min(found_, {}, &Referrer::place).place();
    end_ = std::max(middle->place(), lowest + 1);
    std::erase_if(found_, [&](const Referrer& referrer) { return referrer.place() >= end_; });
    is_full_ = found_.size() > most_ / 2;
  }

  const uint64_t first_;
  const size_t most_;
  const bool only_packs_;
  uint64_t end_ = DD_MAX_DEVICE_BLOCKS;
  bool is_full_ = false;
  std::vector<Referrer> found_;
};

// Tries again for as long as the module finds no room.
uint64_t with_room(const pass::Primitives& volume, const std::function<uint64_t()>& send) {
  for (int tries = 1;; ++tries) {
    check_interruption();
    try {
      return send();
    } catch (const SystemError& error) {
      if (error.code() != ENOSPC) throw;
      if (tries < kTriesForRoom) continue;
      throw Error(
          volume.name() +
          ": There is no room for the rest: discard some data, or grow the thin device below");
    }
  }
}

// The module moves nothing that lies before its own.
void require_limit(const pass::Primitives& volume, PhysicalBlock limit) {
  if (parse_limit(volume.send("sizes")) == limit.value()) return;
  throw Error(volume.name() + ": Another command has changed the limit");
}

class Mover {
 public:
  Mover(const pass::Primitives& volume, uint64_t total)
      : volume_(volume), bar_("Moving data", total) {}

  // Returns false if it has found nothing to move.
  bool run_round(Search search) {
    const uint64_t clones = blocks_cloned();
    const std::vector<Referrer> referrers = std::move(search).run(volume_);
    for (size_t i = 0; i < referrers.size(); ++i) {
      add(referrers[i]);
      const bool is_last = i + 1 == referrers.size();
      if (!is_last && referrers[i + 1].stretch() == referrers[i].stretch()) continue;
      bar_.advance(std::exchange(moved_, {}).count());
      if (!is_last && referrers[i + 1].group() == referrers[i].group()) continue;
      send();
      // A clone or a snapshot may have given this group's blocks more addresses.
      if (blocks_cloned() != clones) break;
    }
    return !referrers.empty();
  }

 private:
  uint64_t blocks_cloned() const {
    volume_.check_identity();
    return volume_.statistics().number(DD_STAT_BLOCKS_CLONED);
  }

  void add(const Referrer& referrer) {
    const uint64_t blocks =
        referrer.is_packed() ? dd_pack_length(referrer.physical) : uint64_t{referrer.blocks};
    for (uint64_t i = 0; i < blocks; ++i) {
      moved_.set((dd_home_block(referrer.physical) + i) % kStretchBlocks);
    }
    const pass::Span span{LogicalBlock(referrer.logical), referrer.blocks};
    if (!runs_.empty() && runs_.back().end() == span.first &&
        runs_.back().blocks + span.blocks <= DD_STEP_BLOCKS) {
      runs_.back().blocks += span.blocks;
    } else {
      if (runs_.size() == DD_SHARE_RUNS || blocks_ >= kMessageBlocks) send();
      runs_.push_back(span);
    }
    blocks_ += span.blocks;
  }

  void send() {
    std::string message = "evacuate";
    for (const pass::Span& run : runs_)
      message += fmt::format(" {} {}", run.first.value(), run.blocks);
    try {
      with_room(volume_, [&] { return volume_.send(message).size(); });
    } catch (const SystemError& error) {
      if (error.code() == EIO) name_bad_block();
      throw;
    }
    runs_.clear();
    blocks_ = 0;
  }

  // That also puts it on record.
  void name_bad_block() const {
    for (const pass::Span& run : runs_) {
      pass::verify_span(volume_, run, [&](LogicalBlock logical, PhysicalBlock, Trouble) {
        throw Error(
            fmt::format("{0}: The block at byte {1} is bad, so it cannot be moved: mend, overwrite "
                        "or discard what dedupctl verify {0} lists",
                        volume_.name(), logical.byte_offset()));
      });
    }
  }

  // Other messages, and a suspend, wait for one.
  static constexpr uint64_t kMessageBlocks = uint64_t{4} * DD_STEP_BLOCKS;

  const pass::Primitives& volume_;
  ProgressBar bar_;
  std::bitset<kStretchBlocks> moved_;
  std::vector<pass::Span> runs_;
  uint64_t blocks_ = 0;
};

}  // namespace

void evacuate_data(const pass::Primitives& volume, PhysicalBlock limit, size_t most_referrers) {
  const TailUse use = use_beyond(volume, limit);
  if (use.data == 0) return;
  Mover mover(volume, use.data);
  // Packs go first, since they need free space in one piece.
  for (const bool only_packs : {true, false}) {
    bool has_work = !only_packs || use.in_packs != 0;
    while (has_work) {
      require_limit(volume, limit);
      has_work = mover.run_round(Search(limit, most_referrers, only_packs));
    }
  }
}

void evacuate_map(const pass::Primitives& volume, PhysicalBlock limit) {
  if (use_beyond(volume, limit).pages == 0) return;
  ProgressBar bar("Moving the map", volume.whole().blocks);
  uint64_t from = 0;
  do {
    from = with_room(volume, [&] {
      return read_numbers(volume, fmt::format("evacuate-map {}", from), 1, [](const auto&) {});
    });
    bar.set(from);
  } while (from != 0);
}

}  // namespace dedup::shrink
