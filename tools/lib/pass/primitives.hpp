// SPDX-License-Identifier: GPL-2.0-or-later
// The module's messages for background work, as typed calls. protocol.h has their meaning.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/error.hpp"
#include "moves/span.hpp"
#include "pass/policy.hpp"

namespace dedup::pass {

// The work cannot go on now, and nothing is wrong. What it has done is kept.
class Interrupted : public Error {
 public:
  using Error::Error;
};

// A point in a volume's history, as the message `cursor` names it.
struct Moment {
  uint64_t history = 0;
  uint64_t generation = 0;

  bool operator==(const Moment&) const = default;
};

struct Mapping {
  LogicalBlock logical;
  PhysicalBlock physical;
  uint64_t references = 0;
  uint64_t fingerprint = 0;
};

struct Offer {
  LogicalBlock logical;
  PhysicalBlock physical;
};

enum class Answer : char {
  kShared = 's',
  kKept = 'k',
  kDiffers = 'd',
  kUnmapped = 'u',
  kBusy = 'b',
  kEqual = 'e',  // but left, since the rest of its run could not be shared
};

enum class Effort { kWorthwhile, kAll, kTrial };

struct PackAnswer {
  uint64_t packed = 0;
  uint64_t taken = 0;  // by their packs
  uint64_t no_gain = 0;
  uint64_t no_room = 0;
  bool met_damage = false;
};

// Sends a message and returns the reply. A refusal throws a SystemError.
using Transport = std::function<std::string(const std::string&)>;

// Throws Interrupted if the volume is suspended, gone, has shrunk, or cannot be written
// when it must.
class Primitives {
 public:
  // Learns the volume's UUID and size.
  Primitives(std::string name, Transport transport);
  // Of a running volume.
  explicit Primitives(const std::string& name);

  const std::string& name() const { return name_; }
  const std::string& uuid() const { return uuid_; }
  bool is_pool() const { return is_pool_; }
  // Throws Interrupted while a pool has not been told of its disks.
  void check_disks_known() const;
  Span whole() const { return {LogicalBlock(0), blocks_}; }
  uint64_t regions() const { return (blocks_ + kRegionBlocks - 1) / kRegionBlocks; }
  // The part of a region that is inside the volume.
  Span region(uint64_t number) const;
  // The volume may have been resized since its size was learnt.
  void learn_size(const Statistics& current) { blocks_ = current.number(DD_STAT_LOGICAL_BLOCKS); }
  // Throws Interrupted if the name is now another volume's.
  void check_identity() const;

  Statistics statistics() const { return Statistics(send("stats")); }
  bool is_member() const { return parse_membership(send("member")).has_value(); }
  Thresholds thresholds() const;
  uint64_t setting(dd_setting which) const;
  void for_each_extent(Span span, const std::function<void(const Extent&)>& visit) const;
  // Faster, since it does not join them.
  void list_extents(Span span, const std::function<void(const Extent&)>& visit) const;

  Moment moment() const;
  // A span may take in holes of any size, where the map has been freed.
  void for_each_change(Moment since, const std::function<void(Span)>& visit) const;
  // The regions that have a leaf of the map. Holes cost next to nothing.
  void for_each_leaf(Span span, const std::function<void(Span)>& visit) const;
  void drain_heat(const std::function<void(const Heat&)>& visit) const;
  // These are plain, and must not be stored: see FingerprintKey.
  std::vector<Mapping> fingerprints(Span span) const;
  // Takes any number, and answers each. A block that cannot be read counts as unmapped.
  // With `whole`, offers that continue each other are shared all or not at all, a step at a time.
  std::vector<Answer> share(std::span<const Offer> offers, bool whole = false) const;
  // To wherever there is room, or to the blocks from `to` on. Then the span must lie in one step.
  Move move(Span span, std::optional<PhysicalBlock> to = {}) const;
  // Of some blocks of one region. A trial changes nothing.
  PackAnswer pack(std::span<const LogicalBlock> blocks, Effort effort) const;
  // Lets older modules take the volume again. Returns false if it still has packs.
  bool declare_unpacked() const;
  // Some of the free runs from that block on. Returns where to go on: the same block at the end.
  PhysicalBlock list_free(PhysicalBlock from, const std::function<void(PhysicalSpan)>& visit) const;
  void commit() const { send("commit"); }
  // Any other message.
  std::string send(const std::string& message) const;

 private:
  class Line;
  using Visitor = std::function<void(Line&)>;

  bool share_step(const std::string& message, std::vector<Answer>& answers) const;
  uint64_t page(const std::string& message, const Visitor& visit) const;
  LogicalBlock step(const std::string& verb, Span span, const Visitor& visit) const;
  void walk(const std::string& verb, Span span, const Visitor& visit) const;

  std::string name_;
  Transport transport_;
  std::string uuid_;
  uint64_t blocks_ = 0;
  bool is_pool_ = false;
};

}  // namespace dedup::pass
