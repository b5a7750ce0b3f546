# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(shrink_tests evacuate_test.cpp)
target_link_libraries(shrink_tests PRIVATE dedup_tasks GTest::gtest_main)
# The tests take far longer to optimise than to run.
target_compile_options(shrink_tests PRIVATE -O0)
gtest_discover_tests(shrink_tests DISCOVERY_MODE PRE_TEST)
