# SPDX-License-Identifier: GPL-2.0-or-later
pkg_check_modules(URING REQUIRED IMPORTED_TARGET GLOBAL liburing)

# The file readers need no other part of the project, so that static test programs can link them.
add_library(dedup_input STATIC input/distribution.cpp input/fiu.cpp input/lines.cpp)
target_include_directories(dedup_input PUBLIC .)
target_link_libraries(dedup_input PRIVATE xxhash)

add_library(dedup_trace_lines STATIC nbd/trace_lines.cpp)
set_target_properties(dedup_trace_lines PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_link_libraries(dedup_trace_lines PRIVATE PkgConfig::CRYPTO)
add_library(nbdkit-dedupbench-plugin MODULE nbd/plugin.cpp)
target_link_libraries(nbdkit-dedupbench-plugin PRIVATE dedup_trace_lines)
set_target_properties(nbdkit-dedupbench-plugin PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY
                                                                    ${CMAKE_BINARY_DIR}/bin)
install(TARGETS nbdkit-dedupbench-plugin LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR}/dm-dedup)
file(RELATIVE_PATH plugin_folder ${CMAKE_INSTALL_FULL_SBINDIR} ${CMAKE_INSTALL_FULL_LIBDIR}/dm-dedup)

add_library(dedup_bench STATIC disks.cpp generate.cpp player.cpp record.cpp replay.cpp summary.cpp
                               synthetic.cpp victim.cpp workload.cpp)
target_link_libraries(dedup_bench PUBLIC dedup dedup_input PRIVATE PkgConfig::URING)
target_compile_definitions(dedup_bench PRIVATE DEDUP_PLUGIN_FOLDER="${plugin_folder}"
                                               DEDUP_PLUGIN_NAME="nbdkit-dedupbench-plugin.so")

add_executable(dedupbench main.cpp)
add_dependencies(dedupbench nbdkit-dedupbench-plugin)
target_link_libraries(dedupbench PRIVATE dedup_bench CLI11::CLI11)
# Nothing here is hot, and CLI11 is slow to optimise.
target_compile_options(dedupbench PRIVATE -O1)
install(TARGETS dedupbench RUNTIME DESTINATION ${CMAKE_INSTALL_SBINDIR})
