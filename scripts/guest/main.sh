# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Runs in the guest: loads the module, runs the command, unloads, and leaves
# the verdict in a file.
# shellcheck source=/dev/null
. /run/guest/settings
# shellcheck source=scripts/guest/shared.sh
. /run/guest/shared.sh

export PATH=/run/guest/bin:$BUILD/bin:/usr/sbin:/usr/bin:/sbin:/bin
export HOME=/run/scratch TMPDIR=/run/scratch DEDUP_STATE_DIR=/run/scratch/state
export DEDUP_VOLUMES_DIR=/run/scratch/volumes DM_DISABLE_UDEV=1 DEDUP_GUEST=1

verdict() {
	echo "$1" >/run/guest/share/verdict
	exit
}

# kmemleak reports an object once it is 5 s old and two scans saw it unchanged.
scan_for_leaks() {
	local control=/sys/kernel/debug/kmemleak
	[[ -e $control ]] || return 0
	echo scan >$control || return
	sleep 5
	echo scan >$control || return
	# Linux 6.12 itself never frees what blk_throtl_init allocates for a throttled disk.
	! sed 's/^unreferenced object/\x00&/' $control | grep -zv blk_throtl_init | tr -d '\0' | grep .
}

: >/run/guest/share/booted
# shellcheck disable=SC2086 # one module a word
modprobe -a dm-mod $MODULE_NEEDS || verdict "cannot load the modules that dm-dedup needs"
[[ -z $MODULE ]] || busybox insmod "$MODULE" || verdict "cannot load $MODULE"
cd "$WORKDIR" 2>/dev/null || cd /

# A warning while booting would have switched lockdep off for good.
if [[ -e /proc/lockdep_stats ]]; then
	[[ $(</proc/lockdep_stats) =~ debug_locks:\ +1 ]] || verdict "lockdep is off"
fi

"${COMMAND[@]}"
status=$?

remove_devices || verdict "devices were still in use at the end"
# The first scan can still name the module's functions.
scan_for_leaks || verdict "the kernel leaked memory"
if [[ -d /sys/module/dm_dedup ]]; then
	busybox rmmod dm_dedup || verdict "cannot unload dm-dedup"
	scan_for_leaks || verdict "the kernel leaked memory on unloading dm-dedup"
fi
# The last close of a disk writes its cache back, but an open one needs this.
busybox sync
verdict "exit $status"
