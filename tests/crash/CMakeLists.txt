# SPDX-License-Identifier: GPL-2.0-or-later
# It needs no library, since dedup-workload links it statically.
add_library(crash_script STATIC script.cpp)
target_include_directories(crash_script PUBLIC ${PROJECT_SOURCE_DIR}/include INTERFACE .)

add_executable(crash-explorer explore.cpp history.cpp image.cpp job.cpp main.cpp recording.cpp
                              scenarios.cpp states.cpp)
target_link_libraries(crash-explorer PRIVATE crash_script dedup_offline Threads::Threads)

add_executable(crash-scribble scribble.cpp)
target_link_libraries(crash-scribble PRIVATE crash_script dedup Threads::Threads)

add_executable(crash-disks disks.cpp image.cpp)
target_link_libraries(crash-disks PRIVATE crash_script dedup_disks PkgConfig::XXHASH)
target_compile_options(crash-disks PRIVATE -O1)

add_subdirectory(adopt)
