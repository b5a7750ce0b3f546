# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(CRYPTO REQUIRED IMPORTED_TARGET GLOBAL libcrypto)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(dedup_offline STATIC ${sources})
target_link_libraries(dedup_offline PUBLIC dedup PRIVATE PkgConfig::CRYPTO PkgConfig::XXHASH)
