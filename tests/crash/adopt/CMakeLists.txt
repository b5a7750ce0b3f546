# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(adopt_tests adopt_test.cpp machine.cpp ../../unit/offline/image.cpp)
target_link_libraries(adopt_tests PRIVATE dedup_tasks GTest::gtest_main PkgConfig::ZSTD)
target_compile_options(adopt_tests PRIVATE -O1)
gtest_discover_tests(adopt_tests DISCOVERY_MODE PRE_TEST)

add_test(NAME Adopt.FinishesTheGoldenInterruptions
         COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/golden.sh $<TARGET_FILE:dedupctl>)
