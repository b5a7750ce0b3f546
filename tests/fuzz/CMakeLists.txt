# SPDX-License-Identifier: GPL-2.0-or-later
# run.sh links these with libFuzzer, which needs clang. Here they only get the usual checks.
add_library(fuzz_targets OBJECT packs.cpp pages.cpp protocol.cpp stream.cpp superblock.cpp)
target_link_libraries(fuzz_targets PRIVATE dedup_portable)
target_include_directories(fuzz_targets PRIVATE ${PROJECT_SOURCE_DIR}/tools/lib)
set_target_properties(fuzz_targets PROPERTIES UNITY_BUILD OFF)
