# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(adopt_tests adopt_test.cpp machine.cpp ../../unit/offline/image.cpp)
target_link_libraries(adopt_tests PRIVATE dedup_tasks GTest::gtest_main PkgConfig::ZSTD)
target_compile_options(adopt_tests PRIVATE -O1)
gtest_discover_tests(adopt_tests DISCOVERY_MODE PRE_TEST)

add_library(dedup-kill-at-flush MODULE kill_at_flush.cpp)
set_target_properties(dedup-kill-at-flush PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY
                                                               ${CMAKE_BINARY_DIR}/bin)

add_test(NAME Adopt.FinishesTheGoldenInterruptions
         COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/golden.sh $<TARGET_FILE:dedupctl>)
add_test(NAME Adopt.TakesARealFilesystemThroughKills
         COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/commands.sh $<TARGET_FILE:dedupctl>
                 $<TARGET_FILE:dedup-kill-at-flush>)
