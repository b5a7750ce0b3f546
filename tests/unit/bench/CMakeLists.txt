# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(bench_tests drive_test.cpp input_test.cpp record_test.cpp report_test.cpp
                           workload_test.cpp)
target_include_directories(bench_tests PRIVATE ${PROJECT_SOURCE_DIR}/tests/bench)
target_link_libraries(bench_tests PRIVATE dedup_bench dedup_trace_lines bench_drive bench_packed
                                          bench_report GTest::gmock GTest::gtest_main)
add_dependencies(bench_tests dedupbench)
target_compile_definitions(bench_tests PRIVATE DEDUPBENCH_FOLDER="$<TARGET_FILE_DIR:dedupbench>")
# These take far longer to optimise than to run.
target_compile_options(bench_tests PRIVATE -O0)
gtest_discover_tests(bench_tests DISCOVERY_MODE PRE_TEST)
