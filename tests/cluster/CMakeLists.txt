# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedup-tunnel tunnel.cpp)
target_include_directories(dedup-tunnel PRIVATE ${PROJECT_SOURCE_DIR}/tools/lib)
target_link_libraries(dedup-tunnel PRIVATE Threads::Threads)

add_library(dedup-trap MODULE trap.cpp)
target_include_directories(dedup-trap PRIVATE ${PROJECT_SOURCE_DIR}/include)
set_target_properties(dedup-trap PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY
                                                      ${CMAKE_BINARY_DIR}/bin)

add_executable(dedup-make-members make_members.cpp)
target_link_libraries(dedup-make-members PRIVATE dedup)
