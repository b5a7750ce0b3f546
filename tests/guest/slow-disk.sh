# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# A disk in memory with a fixed latency, and a cgroup that is throttled on it. Needs volume.sh.

SLOW=/dev/nullb0

# add_slow_disk MILLISECONDS DEPTH SCHEDULER: $SLOW has 2 GiB, and goes when the test ends.
add_slow_disk() {
	modprobe null_blk gb=2 memory_backed=1 irqmode=2 completion_nsec=$(($1 * 1000000)) \
		hw_queue_depth="$2" || skip 'this kernel has no null_blk'
	trap remove_slow_disk EXIT
	echo "$3" >/sys/block/nullb0/queue/scheduler
}

remove_slow_disk() {
	local pid
	trap - EXIT
	[[ ! -e ${HOG:-}/io.max ]] || echo "$(</sys/block/nullb0/dev) wbps=max" >"$HOG/io.max"
	for pid in $(jobs -p); do kill "$pid" 2>/dev/null || true; done
	wait
	[[ $(</proc/mounts) != *" $MNT "* ]] || busybox umount "$MNT"
	[[ ! -e $VOLUME ]] || dmsetup remove --retry v
	busybox rmmod null_blk
}

# add_hog BYTES_PER_SECOND: `in_hog COMMAND...` then replaces a subshell with a throttled process.
add_hog() {
	local root=/sys/fs/cgroup
	HOG=$root/hog
	[[ -e $root/cgroup.controllers ]] || busybox mount -t cgroup2 none $root
	echo +io >$root/cgroup.subtree_control
	busybox mkdir -p $HOG
	[[ -e $HOG/io.max ]] || skip 'this kernel cannot throttle a cgroup'
	echo "$(</sys/block/nullb0/dev) wbps=$1" >$HOG/io.max
}

in_hog() {
	echo $BASHPID >"$HOG/cgroup.procs"
	exec "$@"
}

# count_writes: sets WRITES to the write requests that $SLOW has completed.
count_writes() { read -r _ _ _ _ WRITES _ </sys/block/nullb0/stat; }

# has_in_flight N: whether $SLOW has at least so many writes now.
has_in_flight() {
	local writes
	read -r _ writes </sys/block/nullb0/inflight
	((writes >= $1))
}
