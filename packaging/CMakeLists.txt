# SPDX-License-Identifier: GPL-2.0-or-later
# What is installed beside the programs.
set(SYSTEM_LIBDIR lib CACHE STRING "Holds udev/rules.d and systemd/system; may be under the prefix")

function(add_manual page section program)
  set(template ${CMAKE_CURRENT_SOURCE_DIR}/man/${page}.${section}.in)
  set(output ${CMAKE_CURRENT_BINARY_DIR}/${page}.${section})
  add_custom_command(
    OUTPUT ${output}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/man/fill.sh ${template} $<TARGET_FILE:${program}> ${output}
    DEPENDS ${program} ${template} man/fill.sh
    VERBATIM)
  add_custom_target(${page}_manual ALL DEPENDS ${output})
  install(FILES ${output} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endfunction()

# The programs' folder is filled in while installing, since the prefix is not known before.
function(install_with_paths name destination)
  set(output ${CMAKE_CURRENT_BINARY_DIR}/${name})
  install(CODE "
    get_filename_component(SBINDIR [[${CMAKE_INSTALL_SBINDIR}]] ABSOLUTE BASE_DIR \"\${CMAKE_INSTALL_PREFIX}/\")
    configure_file([[${CMAKE_CURRENT_SOURCE_DIR}/${name}.in]] [[${output}]] @ONLY)")
  install(FILES ${output} DESTINATION ${SYSTEM_LIBDIR}/${destination})
endfunction()

add_manual(dedupctl 8 dedupctl)
add_manual(dm-dedup 4 dedupctl)
add_manual(dedupd 8 dedupd)
add_manual(dedupbench 8 dedupbench)

install_with_paths(64-dm-dedup-probe.rules udev/rules.d)
install_with_paths(69-dm-dedup.rules udev/rules.d)
foreach(unit dedup-start@ dedup-shutdown dedupd)
  install_with_paths(systemd/${unit}.service systemd/system)
endforeach()
install(FILES systemd/cluster.conf DESTINATION ${CMAKE_INSTALL_DATADIR}/dm-dedup/systemd)

install(FILES dedupctl.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
        RENAME dedupctl)
install(FILES prometheus/dm-dedup.rules.yml DESTINATION ${CMAKE_INSTALL_DATADIR}/dm-dedup/prometheus)

if(BUILD_TESTING)
  add_test(NAME Installation COMMAND ${PROJECT_SOURCE_DIR}/tests/system/install.sh ${PROJECT_BINARY_DIR})
endif()
