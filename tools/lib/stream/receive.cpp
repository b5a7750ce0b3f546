// SPDX-License-Identifier: GPL-2.0-or-later
#include "stream/receive.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.hpp"
#include "manage/content.hpp"
#include "manage/known_damage.hpp"
#include "stream/difference.hpp"
#include "stream/stream.hpp"
#include "sys/interruption.hpp"

namespace dedup::stream {
namespace {

using pool::Claim;
using pool::Pool;
using pool::Record;

static_assert(kMostBlocks == pool::kMostDiskBlocks);

size_t read_input(int input, std::span<std::byte> bytes) {
  while (true) {
    check_interruption();
    const ssize_t count = read(input, bytes.data(), bytes.size());
    if (count >= 0) return count;
    if (const int code = errno; code != EINTR) throw SystemError(code, "Cannot read the stream");
  }
}

class Receiver {
 public:
  Receiver(Pool& pool, const ReceiveRequest& request, Reader& reader)
      : pool_(pool), request_(request), reader_(reader), header_(reader.header()) {}

  std::string snapshot_name() const {
    return request_.snapshot.empty() ? header_.snapshot.name : request_.snapshot;
  }

  void run() {
    examine();
    const bool is_new = disk_.id == 0;
    if (!is_new) require_nothing_lost();
    begin();
    if (!base_.area.empty()) {
      pool::clone_area(pool_, {base_.area.first, std::min(base_.area.blocks, header_.blocks)},
                       snapshot_.area.first);
    }
    for (Frame frame; (frame = reader_.next()).kind != Kind::kEnd;) apply(frame);
    if (!base_.area.empty()) require_sound();
    pool::require_within_quota(pool_, disk_, snapshot_.area);
    pool::clone_area(pool_, snapshot_.area, is_new ? disk_.area.first : disk_.spare.first);
    if (is_new) return pool::finish(pool_, disk_.id);
    // It may have been used meanwhile.
    pool::switch_to_spare(pool_, disk_.id, snapshot_.deed, [this] { require_nothing_lost(); });
  }

 private:
  std::string title() const { return pool_.name() + "/" + request_.disk; }

  void examine() {
    const Pool::Lock held = pool_.lock();
    std::vector<Record> snapshots;
    if (pool_.table().find(request_.disk) != nullptr) {
      disk_ = pool_.get(request_.disk);
      snapshots = pool_.table().snapshots_of(disk_.id);
    }
    for (const Record& each : snapshots) {
      if (each.uuid == header_.base.uuid) base_ = each;
      if (each.uuid != header_.snapshot.uuid) continue;
      throw Error(fmt::format("{}: It has this snapshot already, as @{}", title(), each.name));
    }
    if (header_.base.exists() && base_.id == 0) refuse_base(snapshots);
    if (disk_.id == 0) return;
    if (request_.domain.value_or(disk_.domain_name) != disk_.domain_name ||
        request_.quota.value_or(disk_.quota) != disk_.quota) {
      throw Error(title() + ": It exists, with another domain or quota: leave out those options");
    }
    pool_.require_unused(pool::snapshot_of(disk_, snapshot_name()));
    pool_.claim(disk_, Claim::kExclusive);
    pool::require_closed(pool_, disk_);
    if (base_.id == 0) return;
    keepers_.push_back(base_);
    if (snapshots.back().id != base_.id) keepers_.push_back(snapshots.back());
    for (const Record& keeper : keepers_) pool_.claim(keeper, Claim::kShared);
  }

  [[noreturn]] void refuse_base(const std::vector<Record>& snapshots) const {
    const bool has_namesake = std::ranges::count(snapshots, header_.base.name, &Record::name) != 0;
    throw Error(fmt::format(
        "{}: The stream is for another base: it is the difference from a snapshot @{}, {}. Send "
        "one --since a snapshot that both pools have, or a whole one",
        title(), header_.base.name,
        disk_.id == 0  ? "and there is no such disk"
        : has_namesake ? "and this disk's of that name is another"
                       : "which this disk does not have"));
  }

  void require_nothing_lost() {
    const auto keeps_it = [&](const Record& each) { return has_content_of(pool_, disk_, each); };
    if (request_.yes || std::ranges::any_of(keepers_, keeps_it)) return;
    if (const auto byte =
            keepers_.empty() ? std::nullopt : pool::first_known_damage(pool_, disk_.area)) {
      throw Error(fmt::format(
          "{}: Its data at byte {} is DAMAGED: run dedupctl verify {}, or send a whole stream and "
          "add --yes",
          title(), *byte, pool_.name()));
    }
    throw Error(fmt::format(
        "{}: {}: take a snapshot of it if you want to keep that, and add --yes to go on", title(),
        keepers_.empty() ? "It exists, and a whole stream would replace its content"
                         : "It has changed since its last snapshot, and this would replace that"));
  }

  // It gets the sender's UUID, and so must not keep what is damaged in the base.
  void require_sound() const {
    const auto byte = pool::first_known_damage(pool_, snapshot_.area);
    if (!byte) return;
    throw Error(fmt::format(
        "{}: Its data at byte {} is DAMAGED, and the stream does not replace that: send a whole "
        "one, without --since",
        pool_.title(base_), *byte));
  }

  void begin() {
    const Pool::Lock held = pool_.lock();
    const uint64_t deed = pool_.table().next_id();
    if (disk_.id != 0) {
      disk_.spare = pool_.begin_spare(disk_.id, header_.blocks);
    } else {
      disk_ = {.deed = deed, .quota = request_.quota.value_or(0), .name = request_.disk};
      pool::check_device_name(pool_, disk_);
      pool_.choose_domain(disk_, request_.domain.value_or(""));
      disk_ = pool_.begin(disk_, header_.blocks);
    }
    snapshot_ = pool::snapshot_of(disk_, snapshot_name());
    snapshot_.deed = deed;
    snapshot_.uuid = header_.snapshot.uuid;
    snapshot_.created = header_.created;
    snapshot_ = pool_.begin(snapshot_, header_.blocks);
  }

  void apply(const Frame& frame) {
    const uint64_t start = snapshot_.area.first;
    if (frame.kind == Kind::kHole) {
      return pool_.for_each_leaf({start + frame.first, frame.blocks},
                                 [&](pool::Area area) { pool_.discard(area); });
    }
    // All that it brings stays, so this ends a stream that is far too large before the pool fills.
    brought_ += frame.blocks;
    if (disk_.quota != 0 && brought_ > disk_.quota)
      pool::require_within_quota(pool_, disk_, snapshot_.area);
    if (frame.kind == Kind::kCopy)
      return pool::clone_area(pool_, {start + frame.source, frame.blocks}, start + frame.first);
    pool_.content().write(PhysicalBlock(start + frame.first), std::as_bytes(frame.data));
  }

  Pool& pool_;
  const ReceiveRequest& request_;
  Reader& reader_;
  const Header& header_;
  Record disk_;
  Record base_;
  Record snapshot_;
  std::vector<Record> keepers_;  // the snapshots that may have the disk's present content
  uint64_t brought_ = 0;
};

}  // namespace

std::string receive_snapshot(Pool& pool, const ReceiveRequest& request, int input) {
  Reader reader([input](std::span<std::byte> bytes) { return read_input(input, bytes); });
  Receiver receiver(pool, request, reader);
  pool.change([&] { receiver.run(); });
  return request.disk + "@" + receiver.snapshot_name();
}

}  // namespace dedup::stream
