# SPDX-License-Identifier: GPL-2.0-or-later
# Two libraries, so that dedupctl, which starts volumes at boot, does not load RocksDB.
add_library(dedup_background STATIC beacon.cpp config.cpp pacer.cpp policy.cpp primitives.cpp
                                    scrub.cpp state.cpp status.cpp)
target_link_libraries(dedup_background PUBLIC dedup dedup_offline)

find_library(ROCKSDB rocksdb REQUIRED)
add_library(dedup_pass STATIC index.cpp key.cpp pass.cpp sharer.cpp)
target_link_libraries(dedup_pass PUBLIC dedup_background Threads::Threads
                                 PRIVATE PkgConfig::CRYPTO ${ROCKSDB})
