# SPDX-License-Identifier: GPL-2.0-or-later
# The tools and the native tests. The module is built by Kbuild: see the Makefile.
cmake_minimum_required(VERSION 3.22)
project(dm-dedup LANGUAGES C CXX)

option(BUILD_TESTING "Build the tests as well as the tools" ON)

set(CMAKE_C_STANDARD 11)
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
# Line tables give backtraces at a fraction of the compile time of full debug information.
set(CMAKE_CXX_FLAGS_RELWITHDEBINFO "-O2 -g1")
add_compile_options(-Wall -Wextra -Wshadow -Werror -fno-strict-aliasing)
add_compile_definitions(_FILE_OFFSET_BITS=64 _GLIBCXX_ASSERTIONS)

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(CLI11 REQUIRED)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET GLOBAL blkid)
pkg_check_modules(DEVMAPPER REQUIRED IMPORTED_TARGET GLOBAL devmapper)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET GLOBAL libisal)
pkg_check_modules(UUID REQUIRED IMPORTED_TARGET GLOBAL uuid)

function(add_subdirectories)
  foreach(directory IN LISTS ARGN)
    if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${directory}/CMakeLists.txt)
      add_subdirectory(${directory})
    endif()
  endforeach()
endfunction()

add_subdirectories(tools/lib tools/lib/offline tools/lib/pass tools/dedupctl tools/dedupd)

if(BUILD_TESTING)
  enable_testing()
  find_package(GTest REQUIRED)
  include(GoogleTest)
  add_subdirectories(tests/unit tests/unit/offline tests/fuzz tests/mutate tests/crash tests/workload
                     tests/unit/pass tests/bench)
endif()
