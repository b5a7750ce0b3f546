# SPDX-License-Identifier: GPL-2.0-or-later
# The tools and the native tests. The module is built by Kbuild: see the Makefile.
cmake_minimum_required(VERSION 3.22)
project(dm-dedup LANGUAGES C CXX)

option(BUILD_TESTING "Build the tests as well as the tools" ON)

set(CMAKE_C_STANDARD 11)
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
# Most of the time to compile or lint a file goes into library headers, so read those once a target.
set(CMAKE_UNITY_BUILD ON CACHE BOOL "Compile each target as one file")
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
# Line tables give backtraces at a fraction of the compile time of full debug information.
set(CMAKE_CXX_FLAGS_RELWITHDEBINFO "-O2 -g1")
# A newer compiler's warning must not stop someone who only wants the programs.
add_compile_options(-Wall -Wextra -Wshadow $<$<BOOL:${BUILD_TESTING}>:-Werror> -fno-strict-aliasing)
# It suspects every function that takes a temporary and returns a reference, such as a table's lookup.
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 13)
  add_compile_options($<$<COMPILE_LANGUAGE:CXX>:-Wno-dangling-reference>)
endif()
# At -O3, GCC 12 sees overlapping copies in std::string where there are none.
add_compile_options($<$<AND:$<CONFIG:Release>,$<COMPILE_LANG_AND_ID:CXX,GNU>>:-Wno-restrict>)
# A struct of the format may leave out its last fields, which are then zero.
add_compile_options(-Wno-missing-field-initializers)
add_compile_definitions(_FILE_OFFSET_BITS=64 _GLIBCXX_ASSERTIONS)

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(CLI11 REQUIRED)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET GLOBAL blkid)
pkg_check_modules(CRYPTO REQUIRED IMPORTED_TARGET GLOBAL libcrypto)
pkg_check_modules(CURL REQUIRED IMPORTED_TARGET GLOBAL libcurl)
pkg_check_modules(DEVMAPPER REQUIRED IMPORTED_TARGET GLOBAL devmapper)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET GLOBAL libisal)
pkg_check_modules(MOUNT REQUIRED IMPORTED_TARGET GLOBAL mount)
pkg_check_modules(SMARTCOLS REQUIRED IMPORTED_TARGET GLOBAL smartcols)
pkg_check_modules(UUID REQUIRED IMPORTED_TARGET GLOBAL uuid)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET GLOBAL libzstd)
find_library(ROCKSDB rocksdb REQUIRED)

add_subdirectory(tools/lib)
add_subdirectory(tools/dedupctl)
add_subdirectory(tools/dedupd)
add_subdirectory(tools/dedupbench)

if(BUILD_TESTING)
  enable_testing()
  find_package(GTest REQUIRED)
  include(GoogleTest)
  add_test(NAME Deps.NamesThePackagesOnAnotherDistribution COMMAND ${PROJECT_SOURCE_DIR}/tests/deps.sh)
  add_subdirectory(tests/unit)
  add_subdirectory(tests/unit/alerts)
  add_subdirectory(tests/unit/offline)
  add_subdirectory(tests/unit/pass)
  add_subdirectory(tests/unit/pool)
  add_subdirectory(tests/unit/shrink)
  add_subdirectory(tests/unit/cluster)
  add_subdirectory(tests/unit/bench)
  add_subdirectory(tests/fuzz)
  add_subdirectory(tests/mutate)
  add_subdirectory(tests/crash)
  add_subdirectory(tests/golden)
  add_subdirectory(tests/workload)
  add_subdirectory(tests/bench)
  add_subdirectory(tests/cluster)
endif()

add_subdirectory(packaging)
