# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(alerts_tests alerts_test.cpp)
target_link_libraries(alerts_tests PRIVATE dedup_alerts GTest::gmock GTest::gtest_main)
target_compile_definitions(alerts_tests PRIVATE DEDUP_MAIL="${PROJECT_SOURCE_DIR}/packaging/dedup-mail")
# These take far longer to optimise than to run.
target_compile_options(alerts_tests PRIVATE -O0)
gtest_discover_tests(alerts_tests DISCOVERY_MODE PRE_TEST)
