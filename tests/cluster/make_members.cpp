// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-make-members: formats a shared device and members of 4 GiB with no etcd, for tests that
// send the kernel a cluster's messages themselves.
#include <cstdlib>
#include <iostream>

#include "base/error.hpp"
#include "disk/catalog_kind.hpp"
#include "disk/formatter.hpp"
#include "disk/slots.hpp"

int main(int argc, char** argv) try {
  using namespace dedup;
  const bool sampled = argc > 1 && std::string_view(argv[1]) == "--sampled";
  if (sampled) --argc, ++argv;
  if (argc < 3 || std::getenv("DEDUP_GUEST") == nullptr) {
    throw UsageError("usage, only in a guest: dedup-make-members [--sampled] SHARED METADATA...");
  }
  FileDevice shared(argv[1], Access::kWrite);
  const auto plan = [&](const BlockDevice& metadata) {
    dd_header header = plan_volume(shared, &metadata, {.logical_blocks = 1 << 20});
    header.super.incompat = __cpu_to_le64(DD_INCOMPAT_CLUSTER);
    return header;
  };

  dd_header label = plan(FileDevice(argv[2], Access::kPeek));
  label.super.role = DD_ROLE_SHARED;
  if (sampled) set_catalog(label.super, CatalogKind::kSampled);
  Slots slots(shared, label.super);
  slots.clear();
  write_label(shared, label);

  for (int slot = 0; slot < argc - 2; ++slot) {
    FileDevice metadata(argv[2 + slot], Access::kWrite);
    dd_header member = plan(metadata);
    std::ranges::copy(label.super.uuid, member.super.cluster);
    member.super.slot = __cpu_to_le64(slot);
    write_metadata_device(metadata, member);
    slots.write(
        slot,
        {.state = DD_SLOT_ACTIVE, .uuid = to_uuid(member.super.uuid), .host = Host::current()});
  }
} catch (const std::exception& error) {
  std::cerr << "dedup-make-members: " << error.what() << '\n';
  return 1;
}
