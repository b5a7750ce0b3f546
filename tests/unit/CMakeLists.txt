# SPDX-License-Identifier: GPL-2.0-or-later
find_library(RAPIDCHECK rapidcheck REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *_test.cpp)
add_executable(unit_tests ${sources})
target_link_libraries(unit_tests PRIVATE dedup_tasks dedup_report GTest::gmock GTest::gtest_main ${RAPIDCHECK})
target_compile_definitions(unit_tests PRIVATE DEDUPCTL="$<TARGET_FILE:dedupctl>"
                                              REFERENCE_MD="${PROJECT_SOURCE_DIR}/docs/reference.md")
# These take far longer to optimise than to run.
target_compile_options(unit_tests PRIVATE -O0)
add_dependencies(unit_tests dedupctl)
# Run by hand, the properties take a new seed each time, and print it.
gtest_discover_tests(unit_tests DISCOVERY_MODE PRE_TEST PROPERTIES ENVIRONMENT RC_PARAMS=seed=1)
