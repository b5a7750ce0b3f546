# SPDX-License-Identifier: GPL-2.0-or-later
file(GLOB portable_sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/kernel/portable/*.c)
add_library(dedup_portable STATIC ${portable_sources} crc32c.cpp)
target_include_directories(dedup_portable PUBLIC ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(dedup_portable PRIVATE PkgConfig::ISAL)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/crc32c.cpp$")
add_library(dedup STATIC ${sources})
target_include_directories(dedup PUBLIC .)
target_link_libraries(
  dedup
  PUBLIC dedup_portable fmt::fmt nlohmann_json::nlohmann_json
  PRIVATE PkgConfig::BLKID PkgConfig::DEVMAPPER PkgConfig::UUID PkgConfig::XXHASH)
