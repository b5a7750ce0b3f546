# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedup-sampling sampling.cpp)
target_link_libraries(dedup-sampling PRIVATE dedup_portable)

add_executable(dedup-index-scale index.cpp)
target_link_libraries(dedup-index-scale PRIVATE dedup_pass)
