// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/attachment.hpp"

#include "disk/volume.hpp"
#include "etcd/contact.hpp"
#include "live/running.hpp"

namespace dedup::cluster {
namespace {

DevicePaths devices_of(const pass::Primitives& volume) {
  Ledger(volume).membership();
  DevicePaths paths = RunningVolume::open(volume.name()).devices();
  volume.check_identity();
  return paths;
}

Contact stored_contact(const DevicePaths& paths) {
  const Devices devices(paths, Access::kPeek);
  const Volume volume(devices, {.different_ages = true});
  return read_contact(volume.metadata(), volume.header().super);
}

}  // namespace

Attachment::Attachment(pass::Primitives volume)
    : volume_(std::move(volume)),
      paths_(devices_of(volume_)),
      device_(paths_.data, Access::kShare),
      shared_(device_),
      etcd_(stored_contact(paths_)),
      member_(volume_, shared_, etcd_) {}

}  // namespace dedup::cluster
