// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/member.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

namespace dedup::cluster {
namespace {

constexpr size_t kRestoredChunks = 4096;
constexpr int kMostWalks = 4;

void hold_foreign_blocks(const Member& member) {
  Groups groups = member.ledger.groups();
  BlockSet blocks;
  member.volume.for_each_extent(member.volume.whole(), [&](const Extent& extent) {
    for (uint64_t i = 0; extent.physical && i < extent.blocks; ++i) {
      if (!groups[group_of(*extent.physical + i)].is_owned()) blocks.add(*extent.physical + i);
    }
    if (blocks.chunks() >= kRestoredChunks) member.ledger.hold(std::exchange(blocks, {}));
  });
  member.ledger.hold(blocks);
}

// Keys are most of the traffic, so a range stands for each run of these rising numbers.
std::vector<KeyRange> chunk_ranges(const Keys& keys, const std::vector<uint64_t>& numbers) {
  std::vector<KeyRange> ranges;
  for (size_t i = 0; i < numbers.size(); ++i) {
    if (i != 0 && numbers[i] == numbers[i - 1] + 1) {
      ranges.back().end = numbered(keys.chunks(), numbers[i] + 1);
    } else {
      ranges.push_back({numbered(keys.chunks(), numbers[i]), ""});
    }
  }
  return ranges;
}

std::vector<ChunkEdit> recall_chunks(const Member& member, const BlockSet& blocks,
                                     std::span<const ChunkEdit> known) {
  std::vector<ChunkEdit> edits;
  BlockSet unknown;
  for (const auto& [number, mask] : blocks) {
    const auto found = std::ranges::lower_bound(known, number, {}, &ChunkEdit::number);
    if (found != known.end() && found->number == number) {
      edits.push_back(*found);
    } else {
      unknown.add(number, mask);
    }
  }
  for (ChunkEdit& edit : read_chunks(member, unknown)) edits.push_back(std::move(edit));
  std::ranges::sort(edits, {}, &ChunkEdit::number);
  return edits;
}

void add_edits(const Keys& keys, const std::vector<ChunkEdit>& edits, Transaction& transaction) {
  std::vector<uint64_t> missing;
  for (const ChunkEdit& edit : edits) {
    edit.add_to(transaction);
    if (edit.record.exists()) continue;
    transaction.expected.erase(edit.record.key);
    missing.push_back(edit.number);
  }
  transaction.expected_empty = chunk_ranges(keys, missing);
}

}  // namespace

Member::Member(const pass::Primitives& running, Slots& device, Etcd& client, Host self)
    : volume(running),
      shared(device),
      etcd(client),
      host(std::move(self)),
      ledger(volume),
      keys(shared.label()),
      slot(static_cast<unsigned>(ledger.membership().slot)) {}

dd_slot_state Member::state() const {
  const Slot own = shared.read().at(slot);
  if (own.damaged) return DD_SLOT_ACTIVE;
  return own.is_taken_by(parse_uuid(volume.uuid())) ? own.state : DD_SLOT_VACANT;
}

void ChunkEdit::add_to(Transaction& transaction) const {
  if (relies_on_listings || !record.exists()) {
    transaction.expect(record);
  } else {
    transaction.expected_values.emplace(record.key, record.value);
  }
  if (!rewrite && chunk == Chunk::decode(record)) return;
  if (chunk.empty()) return transaction.erase(record.key);
  transaction.put(record.key, chunk.encode());
}

std::vector<ChunkEdit> read_chunks(const Member& member, const BlockSet& blocks) {
  std::vector<uint64_t> numbers;
  for (const auto& [number, mask] : blocks) numbers.push_back(number);
  std::map<std::string, Record> records;
  for (const Record& record : member.etcd.get_ranges(chunk_ranges(member.keys, numbers)))
    records[record.key] = record;
  std::vector<ChunkEdit> edits;
  for (const uint64_t number : numbers) {
    const std::string key = numbered(member.keys.chunks(), number);
    const Record& record = records.try_emplace(key, Record{key}).first->second;
    edits.push_back({number, record, Chunk::decode(record)});
  }
  return edits;
}

Turn::Turn(Member& acting)
    : member(acting),
      lock_(member.shared, member.slot),
      view_(mended_view(member.shared, member.etcd)) {
  member.volume.check_identity();
  check_slot();
  if (view_.slots[member.slot].damaged) {
    write_slot(view_.seated(member.slot, parse_uuid(member.volume.uuid()), member.volume.name(),
                            member.host));
    view_ = mended_view(member.shared, member.etcd);
    look_again();
  }
  if (view_.slots[member.slot].era != view_.era()) register_ledger();
  require_thawed();
}

// Fencing is what stops a host that was replaced. This only tells it so.
void Turn::check_slot() const {
  const Slot& slot = view_.slots[member.slot];
  const Head head = view_.head(member.slot);
  const bool head_counts = head.era == view_.era();
  const auto fault = [&](const Uuid& uuid, bool vacant, const Host& host) {
    if (vacant || uuid_text(uuid) != member.volume.uuid()) {
      throw Error(member.volume.name() +
                  ": The volume is no longer a member of the cluster: stop it");
    }
    if (host == member.host) return;
    throw Error(fmt::format("{}: The member now belongs to the host {}: stop it here",
                            member.volume.name(), host.name));
  };
  if (!slot.damaged) fault(slot.uuid, !slot.is_taken_by(slot.uuid), slot.host);
  // A vacant head with a slot that is not: giving up the slot was interrupted.
  if (head_counts) fault(head.uuid, head.vacant && slot.damaged, head.host);
}

void Turn::look_again() {
  View view(member.shared, member.etcd);
  // What this turn has done so far is in no slot yet, so only its head would show the loss of it.
  const uint64_t stamp = view.head(member.slot).stamp;
  const bool continues =
      stamp == view_.head(member.slot).stamp || (stamp != 0 && stamp == head_.stamp);
  if (view.is_broken() || view.era() != view_.era() || !continues ||
      member.etcd.breaks() != breaks_) {
    throw Frozen(member.volume.name() +
                 ": The cluster is frozen: etcd has lost part of its history");
  }
  if (view.slots[member.slot].damaged)
    throw Frozen(member.volume.name() + ": The cluster is frozen: the member's slot is damaged");
  view_ = std::move(view);
  check_slot();
}

void Turn::require_thawed() const {
  std::vector<std::string> titles;
  for (const unsigned slot : view_.awaited()) titles.push_back(view_.title(slot));
  if (titles.empty()) return;
  throw Frozen(fmt::format("{}: The cluster is frozen until dedupd or optimize has run on {}",
                           member.volume.name(), fmt::join(titles, ", ")));
}

void Turn::write_slot(Slot slot) {
  member.shared.write(member.slot, slot);
  view_.slots[member.slot] = std::move(slot);
}

void Turn::set_state(dd_slot_state state) {
  Slot slot = view_.slots[member.slot];
  slot.state = state;
  write_slot(slot);
}

void Turn::transact(const std::function<bool(Transaction&)>& build) {
  retry_conflicts([&] {
    head_ = view_.next_head(member.slot, parse_uuid(member.volume.uuid()), member.host);
    Transaction transaction;
    if (!build(transaction) || view_.commit(member.etcd, member.slot, head_, transaction))
      return true;
    look_again();
    return false;
  });
}

void Turn::confirm() {
  write_slot(view_.stamped(member.slot));
  look_again();
  require_thawed();
}

void Turn::vacate() {
  transact([&](Transaction&) { return head_.vacant = true; });
  Slot slot = view_.stamped(member.slot);
  slot.state = DD_SLOT_VACANT;
  write_slot(slot);
}

std::map<uint64_t, Chunk> Turn::read_group(uint64_t group) const {
  std::map<uint64_t, Chunk> chunks;
  const KeyRange range =
      numbered(member.keys.chunks(), group * kGroupChunks, (group + 1) * kGroupChunks);
  for (const Record& record : member.etcd.page(range, kGroupChunks)) {
    chunks[number_in(record.key)] = Chunk::decode(record);
  }
  return chunks;
}

std::set<uint64_t> Turn::numbers_under(const std::string& prefix) const {
  std::set<uint64_t> numbers;
  member.etcd.scan(KeyRange::under(prefix),
                   [&](const Record& record) { numbers.insert(number_in(record.key)); });
  return numbers;
}

void Turn::edit_chunks(const BlockSet& blocks,
                       const std::function<void(std::vector<ChunkEdit>&, Transaction&)>& change,
                       std::span<const ChunkEdit> known) {
  for (const BlockSet& part : blocks.split(kTransactionChunks)) {
    std::span<const ChunkEdit> untried = known;
    transact([&](Transaction& transaction) {
      std::vector<ChunkEdit> edits = recall_chunks(member, part, std::exchange(untried, {}));
      change(edits, transaction);
      add_edits(member.keys, edits, transaction);
      return true;
    });
  }
}

void set_owner(const Keys& keys, Transaction& transaction, const Record& grant,
               std::optional<unsigned> owner) {
  const uint64_t group = number_in(grant.key);
  transaction.expect(grant);
  if (const auto former = decode_owner(grant)) {
    transaction.erase(numbered(keys.owns(*former), group));
  }
  if (!owner) return transaction.erase(grant.key);
  transaction.put(grant.key, encode_owner(*owner));
  transaction.put(numbered(keys.owns(*owner), group));
}

void Turn::register_ledger() {
  // Only what is durable may be registered, and a volume that cannot be written cannot tell.
  member.volume.commit();
  restore_holds(member);
  transact([](Transaction&) { return true; });
  for (const auto& [number, group] : member.ledger.groups()) {
    if (group.is_owned() || group.entered != 0) register_group(number, group);
  }
  Slot slot = view_.stamped(member.slot);
  slot.era = view_.era();
  write_slot(slot);
  look_again();
}

// A group that is borrowed from and has no owner is an orphan, unless its owner registers later.
void Turn::register_group(uint64_t number, const Group& group) {
  transact([&](Transaction& transaction) {
    const Record grant = member.etcd.get(numbered(member.keys.grants(), number));
    const unsigned owner = decode_owner(grant).value_or(kOrphan);
    if (group.is_owned() && owner != kOrphan && owner != member.slot) {
      look_again();
      throw Error(fmt::format(
          "{}: Group {} belongs to {} too, as if a metadata device had been put back to an old "
          "state: stop both, and run dedupctl check on the shared device",
          member.volume.name(), number, view_.title(owner)));
    }
    set_owner(member.keys, transaction, grant, group.is_owned() ? member.slot : owner);
    if (!group.is_owned()) transaction.put(numbered(member.keys.holds(member.slot), number));
    return true;
  });
  const BlockSet entered = member.ledger.entries(number).all;
  edit_chunks(entered, [&](std::vector<ChunkEdit>& edits, Transaction&) {
    for (ChunkEdit& edit : edits) {
      (group.is_owned() ? edit.chunk.offered : edit.chunk.holders[member.slot]) |=
          entered.in(edit.number);
    }
  });
}

void restore_holds(const Member& member) {
  // A write may link to a block behind the walk, and unmap it ahead of it.
  for (int walks = 0; member.ledger.membership().unheld_blocks != 0; ++walks) {
    if (walks == kMostWalks)
      throw pass::Interrupted(member.volume.name() + ": Its holds cannot be restored yet");
    hold_foreign_blocks(member);
    member.volume.commit();
  }
}

}  // namespace dedup::cluster
