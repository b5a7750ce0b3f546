# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(offline_tests image.cpp reading_test.cpp repair_test.cpp)
target_sources(offline_tests PRIVATE audit_test.cpp member_test.cpp)
target_link_libraries(offline_tests PRIVATE dedup_mutator GTest::gmock GTest::gtest_main)
target_compile_definitions(offline_tests PRIVATE DEDUPCTL="$<TARGET_FILE:dedupctl>")
add_dependencies(offline_tests dedupctl)
# The tests take far longer to optimise than to run.
target_compile_options(offline_tests PRIVATE -O0)
gtest_discover_tests(offline_tests DISCOVERY_MODE PRE_TEST)
