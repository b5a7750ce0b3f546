# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(pass_tests budget_test.cpp defragment_test.cpp heat_test.cpp pack_test.cpp
                          pass_test.cpp policy_test.cpp)
target_link_libraries(pass_tests PRIVATE dedup_daemon GTest::gmock GTest::gtest_main)
target_compile_definitions(pass_tests
                           PRIVATE BACKGROUND_MD="${PROJECT_SOURCE_DIR}/docs/background.md")
# These take far longer to optimise than to run.
target_compile_options(pass_tests PRIVATE -O0)
gtest_discover_tests(pass_tests DISCOVERY_MODE PRE_TEST)
