# SPDX-License-Identifier: GPL-2.0-or-later
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(dedupctl ${sources})
target_link_libraries(dedupctl PRIVATE dedup_alerts dedup_tasks dedup_report CLI11::CLI11)
# Nothing here is hot, and CLI11 is slow to optimise.
target_compile_options(dedupctl PRIVATE -O1)
install(TARGETS dedupctl RUNTIME DESTINATION ${CMAKE_INSTALL_SBINDIR})
