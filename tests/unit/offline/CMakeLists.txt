# SPDX-License-Identifier: GPL-2.0-or-later
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(offline_tests ${sources})
target_link_libraries(offline_tests PRIVATE dedup_mutator dedup_tasks dedup_report GTest::gmock GTest::gtest_main
                                            PkgConfig::ZSTD)
target_compile_definitions(offline_tests PRIVATE DEDUPCTL="$<TARGET_FILE:dedupctl>")
add_dependencies(offline_tests dedupctl)
# The tests take far longer to optimise than to run.
target_compile_options(offline_tests PRIVATE -O0)
gtest_discover_tests(offline_tests DISCOVERY_MODE PRE_TEST)
