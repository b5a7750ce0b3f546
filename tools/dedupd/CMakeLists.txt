# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedupd cluster_commands.cpp cluster_status.cpp main.cpp)
target_link_libraries(dedupd PRIVATE dedup_alerts dedup_daemon dedup_report CLI11::CLI11)
# Nothing here is hot, and CLI11 is slow to optimise.
target_compile_options(dedupd PRIVATE -O1)
install(TARGETS dedupd RUNTIME DESTINATION ${CMAKE_INSTALL_SBINDIR})
