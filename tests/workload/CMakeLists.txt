# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(
  dedup-workload churn.cpp content.cpp device.cpp main.cpp messages.cpp mix.cpp model.cpp play.cpp
                 trace.cpp transfer.cpp ${PROJECT_SOURCE_DIR}/kernel/portable/settings.c)
target_include_directories(dedup-workload PRIVATE ${PROJECT_SOURCE_DIR}/tools/lib)
target_link_libraries(dedup-workload PRIVATE crash_script dedup_input aio xxhash Threads::Threads)
# Tests start it hundreds of times, and dynamic linking is slow in an emulated guest.
if(NOT CMAKE_CXX_FLAGS MATCHES sanitize)
  target_link_options(dedup-workload PRIVATE -static)
endif()
