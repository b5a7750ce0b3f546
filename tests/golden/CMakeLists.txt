# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedup-set-feature set_feature.cpp)
target_link_libraries(dedup-set-feature PRIVATE dedup)
