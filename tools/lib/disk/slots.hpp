// SPDX-License-Identifier: GPL-2.0-or-later
// The slots of a cluster's shared device: who its members are, and how far each has come in etcd.
#pragma once

#include <dm-dedup/validate.h>

#include <array>
#include <string>
#include <vector>

#include "sys/device.hpp"

namespace dedup {

using Uuid = std::array<uint8_t, DD_UUID_SIZE>;

Uuid to_uuid(const uint8_t* bytes);
Uuid parse_uuid(const std::string& text);
std::string uuid_text(const Uuid& uuid);

// It keys the fingerprints that are stored away from a volume or a shared device.
using Secret = std::array<uint8_t, DD_SECRET_SIZE>;

Secret draw_secret();

// Both parts count, since clones share a machine ID and unconfigured hosts a name.
struct Host {
  std::string name{};
  std::string machine{};

  static Host current();
  bool operator==(const Host&) const = default;
};

// One unbroken history of etcd. The id tells apart two that were begun with the same number.
struct Era {
  uint64_t number = 0;
  uint64_t id = 0;

  bool operator==(const Era&) const = default;
};

struct Slot {
  dd_slot_state state = DD_SLOT_VACANT;
  bool damaged = false;  // then the device says nothing else
  Era era{};
  uint64_t revision = 0;
  uint64_t stamp = 0;
  Uuid uuid{};
  std::string name{};
  Host host{};

  bool is_vacant() const { return state == DD_SLOT_VACANT && !damaged; }
  bool is_taken_by(const Uuid& member) const {
    return state != DD_SLOT_VACANT && state != DD_SLOT_FORGOTTEN && uuid == member;
  }
};

// Such as "active", or "damaged".
const char* state_name(const Slot& slot);

// It does not own the device.
class Slots {
 public:
  // Throws unless the device is a cluster's shared device.
  explicit Slots(BlockDevice& shared);
  Slots(BlockDevice& shared, const dd_super& label) : device_(&shared), label_(label) {}

  const dd_super& label() const { return label_; }
  const BlockDevice& device() const { return *device_; }
  // All DD_SLOTS of them.
  std::vector<Slot> read() const;
  // Durably.
  void write(unsigned number, const Slot& slot);
  void clear();
  // The one that the label has now. A label with none is durably given one first.
  Secret secret();

 private:
  Block sealed(unsigned number, const Slot& slot) const;

  BlockDevice* device_;
  dd_super label_;
};

// Whether a sound label says that this is a cluster's shared device.
bool is_shared_device(const BlockDevice& device);
// Whether most of the slots' blocks look like slots, of whatever cluster. It needs no label.
bool has_slots(const BlockDevice& device);

// Why this host must not run or change the member that has this superblock, or else empty.
std::string membership_fault(const Slots& slots, const dd_super& member, const Host& host);

}  // namespace dedup
