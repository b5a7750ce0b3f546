# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedupctl main.cpp offline_commands.cpp pass_commands.cpp)
target_sources(dedupctl PRIVATE change_commands.cpp query_commands.cpp range_command.cpp
                                setting_commands.cpp setup_commands.cpp estimate_command.cpp
                                watch_commands.cpp)
target_link_libraries(dedupctl PRIVATE dedup dedup_background dedup_offline CLI11::CLI11)
target_sources(dedupctl PRIVATE completion.cpp manual.cpp system_commands.cpp)
# Nothing here is hot, and CLI11 is slow to optimise.
target_compile_options(dedupctl PRIVATE -O1)
install(TARGETS dedupctl RUNTIME DESTINATION ${CMAKE_INSTALL_SBINDIR})
