# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)

add_library(crash_script STATIC script.cpp)
target_link_libraries(crash_script PUBLIC dedup)

add_executable(crash-workload workload.cpp)
target_link_libraries(crash-workload PRIVATE crash_script dedup_background PkgConfig::URING Threads::Threads)

add_executable(crash-explorer explore.cpp history.cpp image.cpp job.cpp main.cpp recording.cpp
                              scenarios.cpp states.cpp)
target_link_libraries(crash-explorer PRIVATE crash_script dedup_offline Threads::Threads)

add_executable(crash-scribble scribble.cpp)
target_link_libraries(crash-scribble PRIVATE crash_script Threads::Threads)
