# SPDX-License-Identifier: GPL-2.0-or-later
# ../layers has the order of the folders. A library is compiled as one file, and each costs half a
# minute however small it is, so most hold several folders.
function(sources_in variable)
  list(TRANSFORM ARGN APPEND /*.cpp OUTPUT_VARIABLE patterns)
  file(GLOB found RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS ${patterns})
  set(${variable} ${found} PARENT_SCOPE)
endfunction()

file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/kernel/portable/*.c)
add_library(dedup_portable STATIC ${sources} base/crc32c.cpp)
target_include_directories(dedup_portable PUBLIC ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(dedup_portable PRIVATE PkgConfig::ISAL)

sources_in(sources base sys disk live pool estimate admin)
list(REMOVE_ITEM sources base/crc32c.cpp)
add_library(dedup STATIC ${sources})
target_include_directories(dedup PUBLIC .)
target_link_libraries(
  dedup
  PUBLIC dedup_portable fmt::fmt nlohmann_json::nlohmann_json
  PRIVATE PkgConfig::BLKID PkgConfig::DEVMAPPER PkgConfig::MOUNT PkgConfig::SMARTCOLS
          PkgConfig::UUID PkgConfig::XXHASH PkgConfig::ZSTD)

sources_in(sources offline repair)
add_library(dedup_offline STATIC ${sources})
target_link_libraries(dedup_offline PUBLIC dedup PRIVATE PkgConfig::CRYPTO PkgConfig::XXHASH)

# dedupctl starts volumes at boot, so it must not load RocksDB or libcurl. These files need
# the first, and go into dedup_daemon.
set(indexed pack/packer.cpp pack/rework.cpp pass/index.cpp pass/key.cpp pass/lap.cpp
            pass/sharer.cpp runner/pass.cpp)

sources_in(sources moves pass pack mend)
list(REMOVE_ITEM sources ${indexed})
add_library(dedup_background STATIC ${sources})
target_link_libraries(dedup_background PUBLIC dedup_offline PRIVATE PkgConfig::XXHASH)

sources_in(sources manage stream)
add_library(dedup_disks STATIC ${sources})
target_link_libraries(dedup_disks PUBLIC dedup_offline PRIVATE PkgConfig::UUID PkgConfig::XXHASH)
# What is hot here is in other libraries.
target_compile_options(dedup_disks PRIVATE -O1)

sources_in(sources adopt shrink files dump)
add_library(dedup_tasks STATIC ${sources})
target_link_libraries(dedup_tasks PUBLIC dedup_background dedup_disks PRIVATE PkgConfig::BLKID PkgConfig::MOUNT)
target_compile_options(dedup_tasks PRIVATE -O1)

sources_in(sources report)
add_library(dedup_report STATIC ${sources})
target_link_libraries(dedup_report PUBLIC dedup_background)
# Nothing here is hot.
target_compile_options(dedup_report PRIVATE -O1)

sources_in(sources alerts boot)
add_library(dedup_alerts STATIC ${sources})
target_link_libraries(dedup_alerts PUBLIC dedup_background Threads::Threads PRIVATE PkgConfig::MOUNT)
target_compile_options(dedup_alerts PRIVATE -O1)

sources_in(sources etcd cluster daemon)
add_library(dedup_daemon STATIC ${indexed} ${sources})
target_link_libraries(dedup_daemon PUBLIC dedup_background Threads::Threads
                                   PRIVATE PkgConfig::CRYPTO PkgConfig::CURL ${ROCKSDB})
