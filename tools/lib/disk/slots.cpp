// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/slots.hpp"

#include <fmt/format.h>
#include <sys/utsname.h>
#include <unistd.h>
#include <uuid/uuid.h>

#include <algorithm>
#include <cerrno>
#include <fstream>

#include "base/error.hpp"
#include "disk/volume.hpp"

namespace dedup {
namespace {

// With more, it is the device that has failed.
constexpr unsigned kMostUnreadable = 8;

dd_page_id slot_id(unsigned number) { return {number, DD_KIND_SLOT, 0}; }

uint64_t slot_sector(unsigned number) {
  return uint64_t{DD_FIRST_SLOT_BLOCK + number} * DD_BLOCK_SECTORS;
}

std::string text_in(const char (&field)[DD_NAME_SIZE]) {
  return {field, strnlen(field, DD_NAME_SIZE - 1)};
}

Slot slot_in(const Block& block, uint32_t seed, unsigned number) {
  const auto& stored = *reinterpret_cast<const dd_slot*>(block.data());
  if (!dd_sector_is_sound(&stored, seed, slot_sector(number), slot_id(number)) ||
      __le64_to_cpu(stored.state) > DD_SLOT_FORGOTTEN || __le64_to_cpu(stored.era) >> 62 != 0) {
    return {.damaged = true};
  }
  return {.state = static_cast<dd_slot_state>(__le64_to_cpu(stored.state)),
          .era = {__le64_to_cpu(stored.era), __le64_to_cpu(stored.era_id)},
          .revision = __le64_to_cpu(stored.revision),
          .stamp = __le64_to_cpu(stored.stamp),
          .uuid = to_uuid(stored.uuid),
          .name = text_in(stored.name),
          .host = {text_in(stored.host), text_in(stored.machine)}};
}

// A block that cannot be read becomes zeros, and so a damaged slot, which a write can mend.
std::vector<Block> read_slot_blocks(const BlockDevice& device) {
  std::vector<Block> blocks(DD_SLOTS);
  try {
    device.read(PhysicalBlock(DD_FIRST_SLOT_BLOCK), std::as_writable_bytes(std::span(blocks)));
  } catch (const Error&) {
    for (unsigned number = 0, unreadable = 0; number < DD_SLOTS; ++number) {
      try {
        device.read(PhysicalBlock(DD_FIRST_SLOT_BLOCK + number), blocks[number]);
      } catch (const Error&) {
        if (++unreadable > kMostUnreadable) throw;
        blocks[number] = {};
      }
    }
  }
  return blocks;
}

dd_header shared_label(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  if (probe.fault != nullptr && probe.copies_with_magic != 0) {
    throw Error(fmt::format("{}: {}", device.name(), probe.fault));
  }
  if (probe.fault != nullptr || probe.header.super.role != DD_ROLE_SHARED) {
    throw Error(device.name() + ": This is no cluster's shared device: see dedupctl cluster init");
  }
  return probe.header;
}

}  // namespace

Uuid to_uuid(const uint8_t* bytes) {
  Uuid uuid;
  std::copy_n(bytes, uuid.size(), uuid.begin());
  return uuid;
}

Uuid parse_uuid(const std::string& text) {
  Uuid uuid{};
  if (uuid_parse(text.c_str(), uuid.data()) != 0) throw Error("'" + text + "' is not a UUID");
  return uuid;
}

std::string uuid_text(const Uuid& uuid) {
  std::array<char, UUID_STR_LEN> text{};
  uuid_unparse_lower(uuid.data(), text.data());
  return text.data();
}

Secret draw_secret() {
  Secret secret{};
  if (getentropy(secret.data(), secret.size()) == 0) return secret;
  const int code = errno;
  throw SystemError(code, "Cannot draw a random secret");
}

Host Host::current() {
  utsname names{};
  uname(&names);
  Host host{names.nodename};
  std::getline(std::ifstream("/etc/machine-id"), host.machine);
  host.machine.resize(std::min<size_t>(host.machine.size(), DD_NAME_SIZE - 1));
  return host;
}

const char* state_name(const Slot& slot) {
  constexpr std::array kNames{"vacant", "active", "leaving", "left", "forgotten"};
  return slot.damaged ? "damaged" : kNames.at(slot.state);
}

Slots::Slots(BlockDevice& shared) : Slots(shared, shared_label(shared).super) {}

std::vector<Slot> Slots::read() const {
  std::vector<Slot> slots;
  // A read may meet a write half way.
  for (int attempt = 0; attempt < 3; ++attempt) {
    slots.clear();
    for (const Block& block : read_slot_blocks(*device_)) {
      slots.push_back(slot_in(block, dd_checksum_seed(label_.uuid), slots.size()));
    }
    if (std::ranges::none_of(slots, &Slot::damaged)) break;
  }
  return slots;
}

Block Slots::sealed(unsigned number, const Slot& slot) const {
  Block block{};
  auto& stored = *reinterpret_cast<dd_slot*>(block.data());
  stored.state = __cpu_to_le64(slot.state);
  stored.era = __cpu_to_le64(slot.era.number);
  stored.era_id = __cpu_to_le64(slot.era.id);
  stored.revision = __cpu_to_le64(slot.revision);
  stored.stamp = __cpu_to_le64(slot.stamp);
  std::ranges::copy(slot.uuid, stored.uuid);
  slot.name.copy(stored.name, DD_NAME_SIZE - 1);
  slot.host.name.copy(stored.host, DD_NAME_SIZE - 1);
  slot.host.machine.copy(stored.machine, DD_NAME_SIZE - 1);
  dd_sector_seal(&stored, dd_checksum_seed(label_.uuid), slot_sector(number), slot_id(number));
  return block;
}

void Slots::write(unsigned number, const Slot& slot) {
  device_->write(PhysicalBlock(DD_FIRST_SLOT_BLOCK + number), sealed(number, slot));
  device_->flush();
}

void Slots::clear() {
  std::vector<Block> blocks;
  while (blocks.size() < DD_SLOTS) blocks.push_back(sealed(blocks.size(), {}));
  device_->write(PhysicalBlock(DD_FIRST_SLOT_BLOCK), std::as_bytes(std::span(blocks)));
  device_->flush();
}

Secret Slots::secret() {
  for (const bool is_written : {false, true}) {
    dd_header label = shared_label(*device_);
    if (to_uuid(label.super.uuid) != to_uuid(label_.uuid)) {
      throw Error(device_->name() + ": It is now the shared device of another cluster");
    }
    const Secret stored = std::to_array(label.super.notes.secret);
    if (stored != Secret{}) return stored;
    if (is_written) break;
    // Another host may be doing the same, so only what is read back counts.
    std::ranges::copy(draw_secret(), label.super.notes.secret);
    label.super.sequence = __cpu_to_le64(__le64_to_cpu(label.super.sequence) + 1);
    for (unsigned copy = 0; copy < DD_SUPER_COPIES; ++copy) {
      write_header(*device_, label, copy);
      device_->flush();
    }
  }
  throw Error(device_->name() + ": The label has not kept the secret that was written to it");
}

bool is_shared_device(const BlockDevice& device) {
  const HeaderProbe probe = probe_header(device);
  return probe.fault == nullptr && probe.header.super.role == DD_ROLE_SHARED;
}

bool has_slots(const BlockDevice& device) {
  std::vector<Block> blocks;
  try {
    blocks = read_slot_blocks(device);
  } catch (const Error&) {
    return false;
  }
  unsigned slots = 0;
  for (unsigned number = 0; number < DD_SLOTS; ++number) {
    const dd_page_id claim = dd_sector_claim(blocks[number].data());
    if (claim.kind == DD_KIND_SLOT && claim.index == number) ++slots;
  }
  return slots > DD_SLOTS / 2;
}

std::string membership_fault(const Slots& slots, const dd_super& member, const Host& host) {
  const uint64_t number = __le64_to_cpu(member.slot);
  const Slot slot = slots.read().at(number);
  if (slot.damaged) {
    return fmt::format(
        "The member's slot on the shared device is damaged, so it may be running elsewhere: "
        "see dedupctl cluster takeover {}",
        uuid_text(member));
  }
  if (!slot.is_taken_by(to_uuid(member.uuid))) {
    return "The volume is no longer a member of the cluster, and its space has been given away";
  }
  if (slot.host == host) return {};
  return fmt::format("The member belongs to the host {}{}: see dedupctl cluster takeover {}",
                     slot.host.name, slot.host.name == host.name ? " with another machine ID" : "",
                     uuid_text(member));
}

}  // namespace dedup
