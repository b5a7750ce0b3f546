# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(CRYPTO REQUIRED IMPORTED_TARGET GLOBAL libcrypto)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)

add_library(
  dedup_offline STATIC
  check.cpp export.cpp files.cpp findings.cpp fingerprint.cpp journal.cpp map.cpp
  mender.cpp metadata.cpp range_table.cpp ranges.cpp repair.cpp salvage.cpp scan.cpp tally.cpp
  verify.cpp)
target_sources(dedup_offline PRIVATE audit.cpp crosscheck.cpp salvage_cluster.cpp)
target_link_libraries(dedup_offline PUBLIC dedup PRIVATE PkgConfig::CRYPTO PkgConfig::XXHASH)
