// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/membership.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "base/text.hpp"
#include "disk/volume.hpp"
#include "etcd/contact.hpp"

namespace dedup::cluster {
namespace {

// A name and a size, for planning.
class Dimensions final : public BlockDevice {
 public:
  Dimensions(std::string name, uint64_t blocks) : name_(std::move(name)), blocks_(blocks) {}

  std::string name() const override { return name_; }
  uint64_t blocks() const override { return blocks_; }
  void read(PhysicalBlock, std::span<std::byte>) const override {
    throw Error(name_ + ": Only its size is known");
  }
  void write(PhysicalBlock, std::span<const std::byte>) override { read({}, {}); }
  void flush() override {}

 private:
  std::string name_;
  uint64_t blocks_;
};

Dimensions whole_groups_of(const BlockDevice& device) {
  return {device.name(), device.blocks() / kGroupBlocks * kGroupBlocks};
}

unsigned slot_of(const dd_super& member) {
  return static_cast<unsigned>(__le64_to_cpu(member.slot));
}

// A join enters its head first, and writes its slot last.
bool is_joining(const View& view, unsigned number) {
  const Head head = view.head(number);
  return view.slots[number].is_vacant() && !head.vacant && head.era == view.era() &&
         head.uuid != view.slots[number].uuid;
}

unsigned choose_slot(const View& view, const Host& host) {
  // Joins on one host take turns, so one of this host's that is unfinished has died.
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    if (is_joining(view, number) && view.head(number).host == host) return number;
  }
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    if (view.slots[number].is_vacant() && !is_joining(view, number)) return number;
  }
  throw Error(fmt::format(
      "The cluster has {} members, which is the most: see dedupctl cluster leave", DD_SLOTS));
}

Slot seated(const View& view, const dd_super& member, const Host& host) {
  return view.seated(slot_of(member), to_uuid(member.uuid), member.name, host);
}

// It has an empty ledger, so it counts as registered.
void occupy_slot(Slots& shared, const dd_super& member, Etcd& etcd, const Host& host) {
  const unsigned number = slot_of(member);
  const View view = mended_view(shared, etcd);
  if (!is_joining(view, number) || view.head(number).uuid != to_uuid(member.uuid) ||
      view.head(number).host != host) {
    throw Error(
        "The volume is no member of the cluster: join with --force to make it a new, empty one");
  }
  Slot slot = seated(view, member, host);
  slot.state = DD_SLOT_ACTIVE;
  slot.era = view.era();
  shared.write(number, slot);
}

void check_name_is_free(const View& view, const dd_super& member) {
  for (const Slot& slot : view.slots) {
    if (slot.is_vacant() || slot.name.empty() || slot.name != member.name) continue;
    throw Error(fmt::format("The cluster has a member named '{}' on {}: choose another name",
                            slot.name, slot.host.name));
  }
}

// Only one of them can be the host that was fenced.
void refuse_namesakes(const View& view, const Host& self, const std::string& name) {
  std::set<std::string> machines;
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    const Slot slot = view.described(number);
    if (!slot.is_vacant() && slot.host.name == name && slot.host != self)
      machines.insert(slot.host.machine);
  }
  if (machines.size() < 2) return;
  throw Error(fmt::format(
      "{} hosts are named '{}': take over each member by its UUID, which dedupctl info on the "
      "shared device shows",
      machines.size(), name));
}

class Forgetting {
 public:
  Forgetting(Member& via, unsigned slot) : via_(via), slot_(slot) {}

  void run() {
    Slot slot = view_.slots[slot_];
    if (std::exchange(slot.damaged, false)) slot.stamp = view_.head(slot_).stamp;
    slot.state = DD_SLOT_FORGOTTEN;
    slot.uuid = uuid_;
    via_.shared.write(slot_, view_.slots[slot_] = slot);

    for (const Record& marker : all_under(via_.keys.holds(slot_))) drop_holds(marker);
    for (const Record& marker : all_under(via_.keys.owns(slot_))) orphan(marker);
    transact([](Transaction&) {});
    const Slot last = view_.stamped(slot_);
    via_.shared.write(slot_,
                      {.era = era_, .revision = last.revision, .stamp = last.stamp, .uuid = uuid_});
  }

 private:
  std::vector<Record> all_under(const std::string& prefix) const {
    std::vector<Record> records;
    via_.etcd.scan(KeyRange::under(prefix),
                   [&](const Record& record) { records.push_back(record); });
    return records;
  }

  void transact(const std::function<void(Transaction&)>& build) {
    retry_conflicts([&] {
      Transaction transaction;
      build(transaction);
      Head head = view_.next_head(slot_, uuid_, {});
      head.vacant = true;
      if (view_.commit(via_.etcd, slot_, head, transaction)) return true;
      const uint64_t before = view_.head(slot_).stamp;
      view_ = View(via_.shared, via_.etcd);
      const uint64_t stamp = view_.head(slot_).stamp;
      if (view_.is_broken() || view_.era() != era_ || (stamp != before && stamp != head.stamp)) {
        throw Error(
            "The member is still at work, or etcd has lost part of its history: run forget again");
      }
      return false;
    });
  }

  void drop_holds(const Record& marker) {
    const uint64_t first = number_in(marker.key) * kGroupChunks;
    for (uint64_t at = first; at < first + kGroupChunks; at += kGroupChunks / 4) {
      transact([&](Transaction& transaction) {
        const KeyRange range = numbered(via_.keys.chunks(), at, at + kGroupChunks / 4);
        for (const Record& record : via_.etcd.page(range, kGroupChunks)) {
          ChunkEdit edit{number_in(record.key), record, Chunk::decode(record)};
          if (edit.chunk.holders.erase(slot_) != 0) edit.add_to(transaction);
        }
      });
    }
    transact([&](Transaction& transaction) { transaction.erase(marker.key); });
  }

  void orphan(const Record& marker) {
    transact([&](Transaction& transaction) {
      const Record grant = via_.etcd.get(numbered(via_.keys.grants(), number_in(marker.key)));
      if (decode_owner(grant) == slot_) set_owner(via_.keys, transaction, grant, kOrphan);
    });
  }

  Member& via_;
  const unsigned slot_;
  View view_ = mended_view(via_.shared, via_.etcd);
  const Era era_ = view_.era();
  const Uuid uuid_ =
      view_.slots[slot_].state != DD_SLOT_VACANT ? view_.slots[slot_].uuid : view_.head(slot_).uuid;
};

}  // namespace

dd_header plan_cluster(const BlockDevice& shared, Hash hash, std::optional<CatalogKind> catalog) {
  if (shared.blocks() < kFewestGroups * kGroupBlocks) {
    throw Error(fmt::format("{} ({}): A shared device needs {} or more", shared.name(),
                            blocks_text(shared.blocks()),
                            blocks_text(kFewestGroups * kGroupBlocks)));
  }
  const Dimensions data = whole_groups_of(shared);
  const Dimensions metadata(shared.name(), dd_min_metadata_blocks(data.blocks()));
  dd_header label = plan_volume(data, &metadata, {.hash = hash});
  label.super.role = DD_ROLE_SHARED;
  std::ranges::copy(draw_secret(), label.super.notes.secret);
  label.super.incompat |= __cpu_to_le64(DD_INCOMPAT_CLUSTER);
  set_catalog(label.super, catalog.value_or(automatic_catalog(label.super)));
  return label;
}

void create_cluster(BlockDevice& shared, const dd_header& label, Etcd& etcd) {
  Slots slots(shared, label.super);
  erase_volume(shared);
  slots.clear();
  mended_view(slots, etcd);
  write_label(shared, label);
}

void change_catalog(BlockDevice& shared, Etcd& etcd, CatalogKind catalog) {
  Slots slots(shared);
  // Nothing changes unless etcd answers. And no member will write the label once it has a secret.
  check_etcd(slots, etcd);
  slots.secret();
  dd_header label = probe_header(shared).header;
  set_catalog(label.super, catalog);
  label.super.sequence = __cpu_to_le64(__le64_to_cpu(label.super.sequence) + 1);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
    write_header(shared, label, copy);
    shared.flush();
  }
  begin_era(View(slots, etcd), Keys(label.super), etcd);
}

dd_header plan_member(const Slots& shared, const BlockDevice& metadata, FormatOptions options) {
  options.hash = hash_of(shared.label());
  dd_header member = plan_volume(whole_groups_of(shared.device()), &metadata, options);
  member.super.incompat |= __cpu_to_le64(DD_INCOMPAT_CLUSTER);
  if (!options.logical_blocks && !options.pool) {
    member.super.logical_blocks =
        __cpu_to_le64(fitting_logical_blocks(dd_geometry_of(&member.super)));
  }
  std::ranges::copy(shared.label().uuid, member.super.cluster);
  return member;
}

void check_etcd(const Slots& shared, Etcd& etcd) {
  const View view(shared, etcd);
  if (view.era_record.exists() || view.awaited().empty()) return;
  throw Error(
      shared.device().name() +
      ": This etcd does not know the cluster: name the one that its members use. If that was "
      "wiped, run dedupctl optimize on a member first");
}

dd_header join(Slots& shared, BlockDevice& metadata, dd_header member, const Contact& contact,
               Etcd& etcd, const Host& host, const std::function<void()>& prepare) {
  const SlotLock lock(shared, SlotLock::kJoining);
  contact_page(member.super, contact);
  check_etcd(shared, etcd);
  retry_conflicts([&] {
    View view = mended_view(shared, etcd);
    check_name_is_free(view, member.super);
    const unsigned number = choose_slot(view, host);
    member.super.slot = __cpu_to_le64(number);
    return view.commit(etcd, number, view.next_head(number, to_uuid(member.super.uuid), host), {});
  });
  prepare();
  write_metadata_device(metadata, member);
  write_contact(metadata, member.super, contact);
  occupy_slot(shared, member.super, etcd, host);
  return member;
}

void rejoin(Slots& shared, BlockDevice& metadata, const dd_super& member, const Contact& contact,
            Etcd& etcd, const Host& host) {
  const SlotLock joining(shared, SlotLock::kJoining);
  const SlotLock lock(shared, slot_of(member));
  contact_page(member, contact);
  // It may be a new and empty etcd, to which the members now move one by one.
  const View view(shared, etcd);
  Slot slot = view.slots[slot_of(member)];
  if (slot.is_vacant()) {
    occupy_slot(shared, member, etcd, host);
  } else if (const std::string fault = membership_fault(shared, member, host); !fault.empty()) {
    throw Error(metadata.name() + ": " + fault);
  } else if (slot.state != DD_SLOT_ACTIVE) {
    slot.state = DD_SLOT_ACTIVE;
    shared.write(slot_of(member), slot);
  }
  write_contact(metadata, member, contact);
}

bool is_named_by(const Slot& slot, const dd_super& member, const std::string& word) {
  return !word.empty() && (word == uuid_text(member) || word == slot.host.name);
}

bool is_named_by(const View& view, const dd_super& member, const std::string& word) {
  const Head head = view.head(slot_of(member));
  return is_named_by(view.slots[slot_of(member)], member, word) ||
         (!word.empty() && head.era == view.era() && word == head.host.name);
}

std::optional<std::string> advice_if_hostless(const View& view, const dd_super& member) {
  const unsigned number = slot_of(member);
  if (!view.slots[number].damaged || view.head(number).era == view.era()) return std::nullopt;
  return uuid_text(member) +
         ": Its slot is damaged, so its host is unknown. If that is fenced, take over this UUID";
}

void take_over(Slots& shared, const dd_super& member, Etcd& etcd, const Host& host,
               const std::string& fenced) {
  const unsigned number = slot_of(member);
  const Uuid uuid = to_uuid(member.uuid);
  const SlotLock lock(shared, number);
  std::optional<Host> dead;
  retry_conflicts([&] {
    View view = mended_view(shared, etcd);
    const Slot& slot = view.slots[number];
    const Head head = view.head(number);
    const bool head_counts = head.era == view.era();
    if (slot.damaged ? head_counts && (head.vacant || head.uuid != uuid)
                     : !slot.is_taken_by(uuid)) {
      throw Error(uuid_text(member) + ": It is no longer a member of the cluster");
    }
    refuse_namesakes(view, host, fenced);
    if (!dead) dead = slot.damaged ? head.host : slot.host;
    const Host& rival = head.host;
    if (!is_named_by(view, member, fenced) ||
        (rival != *dead && rival != host && rival.name != fenced && head_counts)) {
      throw Error(advice_if_hostless(view, member)
                      .value_or(fmt::format("{0}: The host {1} is taking it over. If that has died "
                                            "too, fence it and take over {1}",
                                            uuid_text(member), rival.name)));
    }
    if (!view.commit(etcd, number, view.next_head(number, uuid, host), {})) return false;
    shared.write(number, seated(view, member, host));
    return true;
  });
}

unsigned find_slot(const View& view, const std::string& word) {
  std::vector<unsigned> found;
  for (unsigned number = 0; number < DD_SLOTS && !word.empty(); ++number) {
    const Slot slot = view.described(number);
    if (slot.is_vacant() && !is_joining(view, number)) continue;
    const bool is_occupied = slot.state != DD_SLOT_VACANT;
    const bool by_number = word == std::to_string(number) || word == fmt::format("slot {}", number);
    if (by_number && slot.damaged && is_occupied) {
      throw Error(fmt::format(
          "The damaged slot {0} is that of the member {1} on {2}. To keep its data, run dedupctl "
          "optimize on it, or take it over if it is stopped. To give that up, forget {1}",
          number, uuid_text(slot.uuid), slot.host.name));
    }
    if (by_number || (is_occupied && (word == slot.name || word == uuid_text(slot.uuid))))
      found.push_back(number);
  }
  if (found.size() == 1) return found.front();
  if (found.empty())
    throw Error(fmt::format("The cluster has no member '{}': see dedupctl cluster status", word));
  throw Error(fmt::format("'{}' may be 'slot {}' or 'slot {}': name one of these", word, found[0],
                          found[1]));
}

void forget(Member& via, unsigned slot) {
  if (slot == via.slot)
    throw UsageError("A member cannot forget itself: see dedupctl cluster leave");
  const SlotLock lock(via.shared, slot);
  Forgetting(via, slot).run();
}

}  // namespace dedup::cluster
