# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(pool_tests stream_test.cpp table_test.cpp)
target_link_libraries(pool_tests PRIVATE dedup_disks GTest::gtest_main)
# The tests take far longer to optimise than to run.
target_compile_options(pool_tests PRIVATE -O0)
gtest_discover_tests(pool_tests DISCOVERY_MODE PRE_TEST)
