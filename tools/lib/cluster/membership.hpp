// SPDX-License-Identifier: GPL-2.0-or-later
// Makes a cluster, and changes who its members are. None of this needs a running volume.
#pragma once

#include "cluster/member.hpp"
#include "disk/catalog_kind.hpp"
#include "disk/formatter.hpp"

namespace dedup::cluster {

inline constexpr uint64_t kFewestGroups = 2;

// The label of a new shared device. Writes nothing, and throws if the device is too small.
dd_header plan_cluster(const BlockDevice& shared, Hash hash,
                       std::optional<CatalogKind> catalog = std::nullopt);
// Writes it over whatever is there, and enters the cluster in etcd.
void create_cluster(BlockDevice& shared, const dd_header& label, Etcd& etcd);
// Begins a new era, in which the members enter everything again, with this kind of catalog.
void change_catalog(BlockDevice& shared, Etcd& etcd, CatalogKind catalog);

// The superblock of a new member, which has no slot yet. The options' hash does not count.
// Their size is by default what fits if this member alone fills the shared device.
dd_header plan_member(const Slots& shared, const BlockDevice& metadata, FormatOptions options);
// Throws unless this is the etcd that the cluster uses.
void check_etcd(const Slots& shared, Etcd& etcd);
// Takes a slot for a planned member, and writes it over whatever the metadata device holds.
// `prepare` is called once nothing can be refused any more.
dd_header join(
    Slots& shared, BlockDevice& metadata, dd_header member, const Contact& contact, Etcd& etcd,
    const Host& host, const std::function<void()>& prepare = [] {});
// For a stopped member: stores the contact, finishes an interrupted join, and ends a leave.
void rejoin(Slots& shared, BlockDevice& metadata, const dd_super& member, const Contact& contact,
            Etcd& etcd, const Host& host);

// Whether this is the member's UUID or its host's name. Its own name does not count: that is often
// its first host's, and would go on naming it after it has moved to a host that is alive.
bool is_named_by(const Slot& slot, const dd_super& member, const std::string& word);
// Or the name of a host that has begun to take it over.
bool is_named_by(const View& view, const dd_super& member, const std::string& word);
// What to tell the user, if neither its slot nor this era knows the member's host.
std::optional<std::string> advice_if_hostless(const View& view, const dd_super& member);
// Makes the member this host's. `fenced` is the word that named it.
void take_over(Slots& shared, const dd_super& member, Etcd& etcd, const Host& host,
               const std::string& fenced);

// The one slot that has this name, UUID or number. A damaged slot looks vacant, so its number does
// not name a member that etcd knows in it.
unsigned find_slot(const View& view, const std::string& word);
// Drops another member's holds, makes orphans of its groups and frees its slot.
void forget(Member& via, unsigned slot);

}  // namespace dedup::cluster
