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
function(fill_in_paths name)
  install(CODE "
    get_filename_component(SBINDIR [[${CMAKE_INSTALL_SBINDIR}]] ABSOLUTE BASE_DIR \"\${CMAKE_INSTALL_PREFIX}/\")
    configure_file([[${CMAKE_CURRENT_SOURCE_DIR}/${name}.in]] [[${CMAKE_CURRENT_BINARY_DIR}/${name}]] @ONLY)")
endfunction()

function(install_with_paths name destination)
  fill_in_paths(${name})
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name} DESTINATION ${SYSTEM_LIBDIR}/${destination})
endfunction()

function(install_script_with_paths name destination new_name)
  fill_in_paths(${name})
  install(PROGRAMS ${CMAKE_CURRENT_BINARY_DIR}/${name} DESTINATION ${destination} RENAME ${new_name})
endfunction()

add_manual(dedupctl 8 dedupctl)
add_manual(dm-dedup 4 dedupctl)
add_manual(dedupd 8 dedupd)
add_manual(dedupbench 8 dedupbench)

install_with_paths(64-dm-dedup-probe.rules udev/rules.d)
install_with_paths(69-dm-dedup.rules udev/rules.d)
foreach(unit dedup-start@ dedup-shutdown dedupd dedup-notify dedup-autoextend)
  install_with_paths(systemd/${unit}.service systemd/system)
endforeach()
install(FILES systemd/dedup-notify.path systemd/dedup-autoextend.path
        DESTINATION ${SYSTEM_LIBDIR}/systemd/system)
install(FILES systemd/cluster.conf DESTINATION ${CMAKE_INSTALL_DATADIR}/dm-dedup/systemd)

install(PROGRAMS dedup-mail DESTINATION ${CMAKE_INSTALL_SBINDIR})
install(FILES man/dedup-mail.8 DESTINATION ${CMAKE_INSTALL_MANDIR}/man8)

# For a root filesystem on a volume. These are found only under the prefix /usr.
set(initramfs_tools ${CMAKE_INSTALL_DATADIR}/initramfs-tools)
install_script_with_paths(initramfs-tools/hook ${initramfs_tools}/hooks dm-dedup)
install(PROGRAMS initramfs-tools/local-block DESTINATION ${initramfs_tools}/scripts/local-block
        RENAME dm-dedup)
install_script_with_paths(dracut/module-setup.sh lib/dracut/modules.d/90dm-dedup module-setup.sh)
install(PROGRAMS dracut/start-dm-dedup.sh DESTINATION lib/dracut/modules.d/90dm-dedup)
install_script_with_paths(systemd/dm-dedup.shutdown ${SYSTEM_LIBDIR}/systemd/system-shutdown
                          dm-dedup.shutdown)

install(FILES dedupctl.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
        RENAME dedupctl)
install(FILES prometheus/dm-dedup.rules.yml DESTINATION ${CMAKE_INSTALL_DATADIR}/dm-dedup/prometheus)

if(BUILD_TESTING)
  add_test(NAME Installation COMMAND ${PROJECT_SOURCE_DIR}/tests/system/install.sh ${PROJECT_BINARY_DIR})
endif()
