# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Shared by the guest runner and the test driver.

# An extended regular expression for kernel messages that fail a run.
KERNEL_TROUBLE='WARNING:|BUG:|BUG |Oops|general protection|Kernel panic|KASAN:|UBSAN:'
KERNEL_TROUBLE+='|blocked for more than|INFO: trying to register|detected (expedited )?stall'
KERNEL_TROUBLE+='|invoked oom-killer|list_(add|del) corruption'

# What guest.sh says on standard error when it repeats a boot. It is no failure.
SECOND_BOOT='the emulator ran stale code while booting, so the guest boots once more'

# ran_stale_code CONSOLE_LOG: the kernel patches its code by way of breakpoints, and now and then
# one of QEMU 7's CPUs runs a breakpoint that is no longer in memory. The dump of the code tells.
ran_stale_code() {
	[[ $(grep -saE -m1 -A20 'int3: 0000' "$1") =~ Code:[\ 0-9a-f]*\ ([0-9a-f]{2})\ \< ]] &&
		[[ ${BASH_REMATCH[1]} != cc ]]
}

# Starts far faster than a dynamically linked program from the host's root.
busybox() {
	/run/guest/busybox "$@"
}

unmount_disks() {
	local mounts source target i
	mapfile -t mounts </proc/mounts
	for ((i = ${#mounts[@]} - 1; i >= 0; i--)); do
		[[ ${mounts[i]} == /dev/* ]] || continue
		source=${mounts[i]#* }
		printf -v target %b "${source%% *}"
		busybox umount "$target"
	done
}

# Takes down file systems, dm devices and loop devices, however they are stacked.
remove_devices() {
	local try device name suspended
	[[ -n ${DEDUP_GUEST:-} ]] || return 1
	for try in 1 2 3 4 5; do
		for device in /sys/block/dm-*/dm; do
			[[ -e $device ]] || continue
			read -r suspended <"$device/suspended"
			read -r name <"$device/name"
			((suspended == 0)) || dmsetup resume "$name"
		done
		unmount_disks
		! compgen -G '/sys/block/dm-*' >/dev/null || dmsetup remove_all
		! compgen -G '/sys/block/loop*/loop' >/dev/null || losetup -D
		if ! compgen -G '/sys/block/dm-*' >/dev/null && [[ $'\n'$(</proc/mounts) != *$'\n/dev/'* ]]; then
			return 0
		fi
		busybox sleep "0.$try"
	done
	return 1
}
