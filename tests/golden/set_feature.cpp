// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-set-feature: makes a volume look as if a later version had given it a feature.
#include <iostream>
#include <map>

#include "base/error.hpp"
#include "disk/volume.hpp"

int main(int argc, char** argv) try {
  const std::map<std::string, __le64 dd_super::*> fields{{"compat", &dd_super::compat},
                                                         {"ro_compat", &dd_super::ro_compat},
                                                         {"incompat", &dd_super::incompat}};
  if (argc != 3 || !fields.contains(argv[1]))
    throw dedup::UsageError("usage: dedup-set-feature compat|ro_compat|incompat DEVICE");
  dedup::FileDevice device(argv[2], dedup::Access::kWrite);
  dedup::HeaderProbe probe = dedup::probe_header(device);
  if (probe.fault != nullptr) throw dedup::Error(probe.fault);
  probe.header.super.*fields.at(argv[1]) |= __cpu_to_le64(uint64_t{1} << 63);
  for (unsigned copy = 0; copy < DD_SUPER_COPIES; copy++)
    dedup::write_header(device, probe.header, copy);
  device.flush();
} catch (const std::exception& error) {
  std::cerr << "dedup-set-feature: " << error.what() << '\n';
  return 1;
}
