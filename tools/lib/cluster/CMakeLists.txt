# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(CURL REQUIRED IMPORTED_TARGET GLOBAL libcurl)

add_library(
  dedup_cluster STATIC
  attachment.cpp catalog.cpp collector.cpp contact.cpp etcd.cpp exchange.cpp grants.cpp
  leave.cpp ledger.cpp listings.cpp member.cpp membership.cpp records.cpp round.cpp view.cpp)
target_link_libraries(dedup_cluster PUBLIC dedup_pass PRIVATE PkgConfig::CURL PkgConfig::CRYPTO)
