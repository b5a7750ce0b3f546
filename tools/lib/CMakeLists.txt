# SPDX-License-Identifier: GPL-2.0-or-later
file(GLOB portable_sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/kernel/portable/*.c)
add_library(dedup_portable STATIC ${portable_sources} crc32c.cpp)
target_include_directories(dedup_portable PUBLIC ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(dedup_portable PRIVATE PkgConfig::ISAL)

add_library(
  dedup STATIC
  assignment.cpp device.cpp formatter.cpp json.cpp kernel_log.cpp mapper.cpp progress.cpp
  replies.cpp report.cpp running.cpp setup.cpp signatures.cpp sysfs.cpp text.cpp volume.cpp)
target_sources(dedup PRIVATE clone.cpp named_ranges.cpp resize.cpp stats_report.cpp table.cpp)
target_sources(dedup PRIVATE estimator.cpp health.cpp metrics.cpp range_space.cpp screen.cpp
                             survey.cpp top.cpp)
target_include_directories(dedup PUBLIC .)
target_sources(dedup PRIVATE cluster_info.cpp scan_devices.cpp slots.cpp)
target_link_libraries(
  dedup
  PUBLIC dedup_portable fmt::fmt nlohmann_json::nlohmann_json
  PRIVATE PkgConfig::BLKID PkgConfig::DEVMAPPER PkgConfig::UUID PkgConfig::XXHASH)
