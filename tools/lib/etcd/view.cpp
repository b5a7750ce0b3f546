// SPDX-License-Identifier: GPL-2.0-or-later
#include "etcd/view.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <random>
#include <thread>

namespace dedup::cluster {
namespace {

constexpr unsigned kMostAttempts = 200;
constexpr unsigned kStampBits = 32;

uint64_t random_number() {
  std::random_device source;
  return std::uniform_int_distribution<uint64_t>()(source);
}

}  // namespace

View::View(const Slots& shared, Etcd& etcd) : slots(shared.read()) {
  const Keys keys(shared.label());
  era_record.key = keys.era();
  for (unsigned slot = 0; slot < DD_SLOTS; ++slot) head_records.push_back({keys.head(slot)});
  for (const Record& record : etcd.page(KeyRange::under(keys.heads()), DD_SLOTS + 1)) {
    if (record.key == era_record.key) {
      era_record = record;
      current_era = CurrentEra::decode(record);
    } else if (const uint64_t slot = number_in(record.key); slot < DD_SLOTS) {
      head_records[slot] = record;
    }
  }
  etcd_identity = etcd.identity();
}

// Revisions alone would not do: after a restore, a second history has the same ones. A higher count
// than a slot's was written after that slot, by a transaction that had found all that it stands
// for.
Head View::next_head(unsigned slot, const Uuid& uuid, const Host& host) const {
  const Head last = head(slot);
  const uint64_t count = ((slots[slot].damaged ? last.stamp : slots[slot].stamp) >> kStampBits) + 1;
  return {false,
          uuid,
          host,
          era(),
          last.era == era() ? last.listings : 0,
          count << kStampBits | random_number() >> kStampBits};
}

Slot View::described(unsigned slot) const {
  if (!slots.at(slot).damaged) return slots[slot];
  const Head last = head(slot);
  if (last.vacant) return slots[slot];
  return {.state = DD_SLOT_ACTIVE, .damaged = true, .uuid = last.uuid, .host = last.host};
}

Slot View::stamped(unsigned slot) const {
  Slot result = slots.at(slot);
  result.revision = head_records[slot].modified;
  result.stamp = head(slot).stamp;
  return result;
}

Slot View::seated(unsigned slot, const Uuid& uuid, const std::string& name,
                  const Host& host) const {
  Slot result = stamped(slot);
  if (std::exchange(result.damaged, false)) {
    result.state = DD_SLOT_ACTIVE;
    result.era = {era().number, ~era().id};
  }
  result.uuid = uuid;
  result.name = name;
  result.host = host;
  return result;
}

bool View::commit(Etcd& etcd, unsigned slot, const Head& head, Transaction transaction) {
  Record& record = head_records.at(slot);
  transaction.expect(era_record);
  transaction.expect(record);
  transaction.put(record.key, head.encode());
  const std::optional<uint64_t> revision = etcd.commit(transaction);
  if (!revision) return false;
  record.value = head.encode();
  record.modified = *revision;
  return true;
}

bool View::is_broken() const {
  if (!era_record.exists() || current_era.etcd_identity != etcd_identity) return true;
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    const Slot& slot = slots[number];
    if (slot.era.number < era().number) continue;
    if (slot.era != era() || head_records[number].modified < slot.revision) return true;
    const uint64_t stamp = head(number).stamp;
    if (stamp != slot.stamp && stamp >> kStampBits <= slot.stamp >> kStampBits) return true;
  }
  return false;
}

std::vector<unsigned> View::awaited() const {
  std::vector<unsigned> numbers;
  const bool broken = is_broken();
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    const Slot& slot = slots[number];
    if (!slot.is_vacant() && (broken || slot.era != era())) numbers.push_back(number);
  }
  return numbers;
}

std::string View::title(unsigned slot) const {
  if (slots.at(slot).damaged) return fmt::format("the damaged slot {}", slot);
  const std::string name =
      slots[slot].name.empty() ? uuid_text(slots[slot].uuid) : slots[slot].name;
  return slots[slot].state == DD_SLOT_FORGOTTEN ? name + " (run forget again instead)" : name;
}

void begin_era(const View& view, const Keys& keys, Etcd& etcd) {
  Era era{view.era().number, random_number()};
  for (const Slot& slot : view.slots) era.number = std::max(era.number, slot.era.number);
  ++era.number;
  Transaction transaction;
  transaction.expect(view.era_record);
  transaction.dropped = KeyRange::under(keys.data());
  transaction.put(keys.era(), CurrentEra{era, view.etcd_identity}.encode());
  etcd.commit(transaction);
}

View mended_view(const Slots& shared, Etcd& etcd) {
  for (int attempt = 0; attempt < 5; ++attempt) {
    View view(shared, etcd);
    if (!view.is_broken()) return view;
    begin_era(view, Keys(shared.label()), etcd);
  }
  throw EtcdError("etcd keeps losing its history: do all members and endpoints name the same one?");
}

void retry_conflicts(const std::function<bool()>& attempt) {
  for (unsigned failures = 0; !attempt(); ++failures) {
    if (failures == kMostAttempts) throw EtcdError("Other members keep changing the same records");
    const uint64_t longest = 1000U << std::min(failures, 8U);
    std::this_thread::sleep_for(std::chrono::microseconds(random_number() % longest));
  }
}

SlotLock::SlotLock(const Slots& shared, unsigned slot)
    : file_(dynamic_cast<const FileDevice*>(&shared.device())), slot_(slot) {
  if (set(F_WRLCK)) return;
  const int code = errno;
  throw SystemError(code, shared.device().name() + ": Cannot lock the member's slot");
}

SlotLock::~SlotLock() { set(F_UNLCK); }

bool SlotLock::set(short type) const {
  struct flock lock {};
  lock.l_type = type;
  lock.l_start = static_cast<off_t>(PhysicalBlock(DD_FIRST_SLOT_BLOCK + slot_).byte_offset());
  lock.l_len = 1;
  return file_ == nullptr || TEMP_FAILURE_RETRY(fcntl(file_->fd(), F_OFD_SETLKW, &lock)) == 0;
}

}  // namespace dedup::cluster
