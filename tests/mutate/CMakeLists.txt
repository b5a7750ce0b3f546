# SPDX-License-Identifier: GPL-2.0-or-later
add_library(dedup_mutator STATIC mutator.cpp)
target_include_directories(dedup_mutator PUBLIC .)
target_link_libraries(dedup_mutator PUBLIC dedup_offline)

add_executable(dedup-mutate main.cpp)
target_link_libraries(dedup-mutate PRIVATE dedup_mutator)
