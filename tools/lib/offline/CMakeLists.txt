# SPDX-License-Identifier: GPL-2.0-or-later
add_library(dedup_offline STATIC check.cpp map.cpp metadata.cpp tally.cpp)
target_link_libraries(dedup_offline PUBLIC dedup)
