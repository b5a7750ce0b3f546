// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/mounts.hpp"

#include <libmount.h>

#include <memory>

namespace dedup {
namespace {

std::vector<Mount> read_mount_table(int (*parse)(libmnt_table*, const char*), const char* file) {
  const std::unique_ptr<libmnt_table, void (*)(libmnt_table*)> table(mnt_new_table(),
                                                                     mnt_unref_table);
  const std::unique_ptr<libmnt_iter, void (*)(libmnt_iter*)> position(
      mnt_new_iter(MNT_ITER_FORWARD), mnt_free_iter);
  if (!table || !position || parse(table.get(), file) != 0) return {};
  const auto text = [](const char* field) { return field != nullptr ? field : ""; };
  std::vector<Mount> mounts;
  for (libmnt_fs* entry = nullptr; mnt_table_next_fs(table.get(), position.get(), &entry) == 0;) {
    mounts.push_back({mnt_fs_get_devno(entry), text(mnt_fs_get_source(entry)),
                      text(mnt_fs_get_target(entry)), text(mnt_fs_get_fstype(entry)),
                      text(mnt_fs_get_root(entry))});
  }
  return mounts;
}

}  // namespace

std::vector<Mount> mounts_of(const std::filesystem::path& process) {
  return read_mount_table(mnt_table_parse_file, (process / "mountinfo").c_str());
}

std::vector<std::string> swap_areas() {
  std::vector<std::string> paths;
  for (const Mount& area : read_mount_table(mnt_table_parse_swaps, "/proc/swaps")) {
    paths.push_back(area.source);
  }
  return paths;
}

}  // namespace dedup
