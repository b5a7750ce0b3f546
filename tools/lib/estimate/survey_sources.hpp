// SPDX-License-Identifier: GPL-2.0-or-later
// The paths of an estimate, so arranged that nothing is counted twice.
#pragma once

#include <sys/stat.h>

#include <map>
#include <set>
#include <string>
#include <vector>

namespace dedup {

struct Source {
  std::string path;
  struct stat status;
};

class Sources {
 public:
  // Throws if one of the paths is of no use. Leaves out what lies on a device among them.
  explicit Sources(const std::vector<std::string>& paths);

  const std::vector<Source>& all() const { return sources_; }
  const std::vector<std::string>& warnings() const { return warnings_; }
  bool is_named(const struct stat& status) const { return named_.contains(identity_of(status)); }

  // False for what has been met before: by another path, a bind mount or a hard link.
  bool meet(const struct stat& status);
  // Whether there were too many hard links to remember.
  bool has_forgotten() const { return has_forgotten_; }

 private:
  using Identity = std::pair<dev_t, ino_t>;

  static Identity identity_of(const struct stat& status);
  void note_mount_points();

  std::vector<Source> sources_;
  std::vector<std::string> warnings_;
  std::set<Identity> named_;
  // Two ways to one file join at a hard link, or at one of these. The value says if it was met.
  std::map<Identity, bool> junctions_;
  std::map<Identity, nlink_t> links_to_come_;
  bool has_forgotten_ = false;
};

}  // namespace dedup
