// SPDX-License-Identifier: GPL-2.0-or-later
// Works out a lost label of a shared device, or a lost superblock of a member, from the slots.
#pragma once

#include "disk/slots.hpp"
#include "repair/undo_file.hpp"

namespace dedup {

// A label for this member's shared device.
dd_header shared_label_of(const dd_super& member);

// For a data device with no label. Returns one if its slots prove it the shared device of `header`.
// Throws if it has slots that do not.
std::optional<dd_header> label_from_slots(DevicePair devices,
                                          const std::optional<dd_header>& header);

// For devices with no superblock at all. Throws if they are a cluster's: rebuilt as a plain volume,
// a member would own all the space.
void refuse_unlabelled_cluster(DevicePair devices, uint32_t seed);

// Makes `super` that of the member whose UUID gives this checksum seed. A name in it is kept.
void restore_member(dd_super& super, const Slots& slots, uint32_t seed,
                    const BlockDevice& metadata);

}  // namespace dedup
