# SPDX-License-Identifier: GPL-2.0-or-later
add_executable(dedup-workload content.cpp device.cpp main.cpp model.cpp trace.cpp transfer.cpp
                              ${PROJECT_SOURCE_DIR}/kernel/portable/settings.c)
target_sources(dedup-workload PRIVATE mix.cpp)
target_include_directories(dedup-workload PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(dedup-workload PRIVATE dedup_input aio xxhash)
# Tests start it hundreds of times, and dynamic linking is slow in an emulated guest.
if(NOT CMAKE_CXX_FLAGS MATCHES sanitize)
  target_link_options(dedup-workload PRIVATE -static)
endif()
