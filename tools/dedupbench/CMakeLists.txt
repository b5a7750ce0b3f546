# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(URING REQUIRED IMPORTED_TARGET GLOBAL liburing)

# The file readers need no other part of the project, so that static test programs can link them.
add_library(dedup_input STATIC input/distribution.cpp input/fiu.cpp input/lines.cpp)
target_include_directories(dedup_input PUBLIC .)
target_link_libraries(dedup_input PRIVATE xxhash)

add_library(dedup_bench STATIC disks.cpp generate.cpp player.cpp replay.cpp summary.cpp
                               synthetic.cpp victim.cpp workload.cpp)
target_link_libraries(dedup_bench PUBLIC dedup dedup_input PRIVATE PkgConfig::URING)

add_executable(dedupbench main.cpp)
target_link_libraries(dedupbench PRIVATE dedup_bench CLI11::CLI11)
# Nothing here is hot, and CLI11 is slow to optimise.
target_compile_options(dedupbench PRIVATE -O1)
install(TARGETS dedupbench RUNTIME DESTINATION ${CMAKE_INSTALL_SBINDIR})
