// SPDX-License-Identifier: GPL-2.0-or-later
// dedup-mutate: gives a volume hostile metadata, for tests of the module and the tools.
#include <dm-dedup/settings.h>

#include <iostream>

#include "mutator.hpp"

int main(int argc, char** argv) {
  __u64 seed = 0;
  if ((argc != 4 && argc != 5) || !dd_parse_number(argv[1], &seed)) {
    std::cerr << "Usage: dedup-mutate SEED TARGET DATA [METADATA]\n"
                 "Overwrites TARGET with the metadata of the volume on DATA and METADATA, with a\n"
                 "few values changed and the checksums made sound again.\n";
    return 2;
  }
  try {
    using namespace dedup;
    DevicePaths paths{argv[3], {}};
    if (argc == 5) paths.metadata = argv[4];
    const Devices source(paths, Access::kPeek);
    FileDevice target(argv[2], Access::kWrite);
    for (const std::string& change : mutate_metadata(Volume(source), target, seed)) {
      std::cout << change << '\n';
    }
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "dedup-mutate: " << error.what() << '\n';
    return 1;
  }
}
