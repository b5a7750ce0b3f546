# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedup-sampling sampling.cpp)
target_link_libraries(dedup-sampling PRIVATE dedup_portable)

add_executable(dedup-index-scale index.cpp)
target_link_libraries(dedup-index-scale PRIVATE dedup_daemon)

add_library(bench_report STATIC report/chart.cpp report/markdown.cpp report/results.cpp)
target_link_libraries(bench_report PUBLIC fmt::fmt)
target_compile_options(bench_report PRIVATE -O0)
add_executable(dedup-report report/main.cpp)
target_link_libraries(dedup-report PRIVATE bench_report)

add_library(bench_drive STATIC disk/drive.cpp)
set_target_properties(bench_drive PROPERTIES POSITION_INDEPENDENT_CODE ON)
add_library(nbdkit-hdd-plugin MODULE disk/plugin.cpp)
target_link_libraries(nbdkit-hdd-plugin PRIVATE bench_drive Threads::Threads)
set_target_properties(nbdkit-hdd-plugin PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY
                                                             ${CMAKE_BINARY_DIR}/bin)

add_executable(dedup-make-map make_map.cpp)
target_link_libraries(dedup-make-map PRIVATE dedup)

add_library(bench_packed STATIC packed/file.cpp packed/mix.cpp packed/speckled.cpp)
target_link_libraries(bench_packed PUBLIC dedup_bench)
add_executable(dedup-packed packed/main.cpp)
target_link_libraries(dedup-packed PRIVATE bench_packed)
