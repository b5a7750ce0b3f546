# SPDX-License-Identifier: GPL-2.0-or-later
add_library(cluster_simulation STATIC audit.cpp etcd_server.cpp faults.cpp sandbox.cpp
                                      simulated_messages.cpp simulated_volume.cpp simulation.cpp)
target_link_libraries(cluster_simulation PUBLIC dedup_daemon)
target_compile_definitions(cluster_simulation
                           PRIVATE FETCH_TOOL="${PROJECT_SOURCE_DIR}/scripts/fetch-tool.sh")

add_executable(cluster_tests contact_test.cpp etcd_test.cpp history_test.cpp naming_test.cpp
                             records_test.cpp sampling_test.cpp secrecy_test.cpp sharing_test.cpp
                             steps_test.cpp tidiness_test.cpp)
target_link_libraries(cluster_tests PRIVATE cluster_simulation GTest::gmock GTest::gtest_main
                                            ${RAPIDCHECK})
# These take far longer to optimise than to run.
target_compile_options(cluster_tests PRIVATE -O0)
gtest_discover_tests(cluster_tests DISCOVERY_MODE PRE_TEST PROPERTIES ENVIRONMENT RC_PARAMS=seed=1)

add_executable(dedup-cluster-scale bench.cpp)
target_link_libraries(dedup-cluster-scale PRIVATE cluster_simulation)
