// SPDX-License-Identifier: GPL-2.0-or-later
// The page of a member's metadata device that says how etcd is reached.
#pragma once

#include <dm-dedup/validate.h>

#include "etcd/client.hpp"
#include "sys/device.hpp"

namespace dedup::cluster {

// Throws a UsageError if it does not fit.
Block contact_page(const dd_super& member, const Contact& contact);
// Durably.
void write_contact(BlockDevice& metadata, const dd_super& member, const Contact& contact);
Contact read_contact(const BlockDevice& metadata, const dd_super& member);

}  // namespace dedup::cluster
