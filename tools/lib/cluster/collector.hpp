// SPDX-License-Identifier: GPL-2.0-or-later
// Ends the holds that nothing uses, and the pins that nobody needs.
#pragma once

#include "cluster/member.hpp"
#include "runner/pass.hpp"

namespace dedup::cluster {

// Which of a group's chunks are compared with the ledger. Only an interrupted step leaves anything
// to do in those of which the volume uses every pin or hold.
enum class Scope { kAll, kUnused };

// Release, in a foreign group. etcd's holder sets then say what the ledger says. Returns how many.
uint64_t collect_holds(Turn& turn, uint64_t group, Scope scope = Scope::kAll);
// Unpin, in an own group. A member that is not active withdraws even what it maps.
uint64_t collect_pins(Turn& turn, uint64_t group, Scope scope = Scope::kAll);

struct Collected {
  uint64_t released = 0;
  uint64_t unpinned = 0;
};

// The caller owns the volume's pass::Lock, so no link is about to be made.
class Collector {
 public:
  // Others' releases do not show here, so every group is compared whole once in so many runs.
  static constexpr uint64_t kRotation = 60;

  // Looks at what is unused in the groups that have changed since its last run, and at some groups
  // whole. Its first run looks at all of them whole, unless it resumes.
  Collected run(Member& member, pass::Supervisor& supervisor);
  // Goes on from a collector that has made so many runs, if this one has made none.
  void resume(uint64_t runs);
  bool will_compare_all() const { return compares_all_; }
  uint64_t runs() const { return runs_; }

 private:
  Groups seen_;
  uint64_t runs_ = 0;
  bool compares_all_ = true;
};

// A file in the volume's folder. It says that no step has been interrupted since a collector
// compared everything, which spares each optimize and each start of dedupd from reading all chunks.
class TidyMark {
 public:
  // Removes it, as a round begins. One of another era, or from before a crash, does not count.
  TidyMark(const std::filesystem::path& directory, const Member& member, const Era& era);
  static void erase(const std::filesystem::path& directory);

  // Of the collector that left it, if it was there.
  const std::optional<uint64_t>& runs() const { return runs_; }
  // A failure only costs the next round time.
  void leave(uint64_t runs) const;

 private:
  std::filesystem::path path_;
  std::string occasion_;
  std::optional<uint64_t> runs_;
};

}  // namespace dedup::cluster
