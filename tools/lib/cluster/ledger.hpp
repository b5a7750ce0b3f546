// SPDX-License-Identifier: GPL-2.0-or-later
// The module's messages for a cluster's member, as typed calls. protocol.h has their meaning.
#pragma once

#include "etcd/mask.hpp"
#include "pass/primitives.hpp"

namespace dedup::cluster {

struct Group {
  dd_grant grant = DD_GRANT_FOREIGN;
  uint64_t used = 0;
  uint64_t references = 0;
  uint64_t entered = 0;  // pins or holds
  bool awaits_recount = false;

  bool is_owned() const { return grant != DD_GRANT_FOREIGN; }
  bool operator==(const Group&) const = default;
};

// By number: those that are granted or used.
using Groups = std::map<uint64_t, Group>;

// A group's pins or holds.
struct Entries {
  BlockSet all;
  BlockSet mapped;  // those that something else refers to
};

// The metadata device has no room for more pins and holds.
class LedgerFull : public Error {
 public:
  using Error::Error;
};

class Ledger {
 public:
  explicit Ledger(const pass::Primitives& volume) : volume_(volume) {}

  // Throws unless the volume is a member.
  Membership membership() const;
  // How many the shared device has, as far as this member has grown.
  uint64_t group_count() const;
  Groups groups_so_far() const { return list(0, group_count()); }
  // These throw Interrupted while a recount is awaited.
  Groups groups() const { return recounted(groups_so_far()); }
  Group group(uint64_t number) const { return recounted(list(number, number + 1))[number]; }
  Entries entries(uint64_t group) const;

  // False if the group is too busy for that.
  bool set_grant(uint64_t group, dd_grant grant) const;
  // Each returns those that are now as asked.
  BlockSet pin(const BlockSet& blocks) const { return change("pin", blocks); }
  BlockSet unpin(const BlockSet& blocks) const { return change("unpin", blocks); }
  BlockSet hold(const BlockSet& blocks) const { return change("hold", blocks); }
  BlockSet release(const BlockSet& blocks) const { return change("release", blocks); }

 private:
  Groups list(uint64_t first, uint64_t end) const;
  Groups recounted(Groups groups) const;
  BlockSet change(const char* verb, const BlockSet& blocks) const;
  [[noreturn]] void await_recount() const;

  const pass::Primitives& volume_;
};

}  // namespace dedup::cluster
