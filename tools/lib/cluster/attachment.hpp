// SPDX-License-Identifier: GPL-2.0-or-later
// All that it takes to act for a member that runs on this host.
#pragma once

#include "cluster/member.hpp"

namespace dedup::cluster {

// For one thread. It opens the devices, and does not speak to etcd yet.
class Attachment {
 public:
  explicit Attachment(pass::Primitives volume);

  Member& member() { return member_; }
  BlockDevice& shared_device() { return device_; }

 private:
  pass::Primitives volume_;
  DevicePaths paths_;
  FileDevice device_;
  Slots shared_;
  Etcd etcd_;
  Member member_;
};

}  // namespace dedup::cluster
