# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Ordinary writers and their neighbours, beside dm-linear, on a disk that takes 10 ms a request.
# shellcheck source=tests/guest/slow-disk.sh
. "$REPO/tests/guest/slow-disk.sh"

# start_on_slow_disk linear|dedup MILLISECONDS DEPTH
start_on_slow_disk() {
	add_slow_disk "$2" "$3" mq-deadline
	if [[ $1 == linear ]]; then
		dmsetup create v --table "0 $((2 << 21)) linear $SLOW 0"
	else
		format_volume $SLOW - 4G
		start_volume
	fi
}

# Each of these sets VALUE to its figure.

buffered_requests() {
	local before
	start_on_slow_disk "$1" 10 1
	count_writes
	before=$WRITES
	dd if=content of="$VOLUME" bs=1M count=8 conv=fsync status=none
	count_writes
	VALUE=$((WRITES - before))
}

# small_writes OFFSET: the mean time of a synchronous 4 KiB write, in microseconds.
small_writes() {
	io write --offset "$1" --size 80K --request 4K --fua --seed $((++seed))
	result mean_us
}

beside_writeback() {
	start_on_slow_disk "$1" 10 1
	mkfs.ext4 -q -b 4096 -E nodiscard,lazy_journal_init=1 -J size=16 -O ^resize_inode "$VOLUME" 512M
	busybox mount -t ext4 -o noinit_itable "$VOLUME" "$MNT"
	echo 1048576 >/proc/sys/vm/dirty_background_bytes
	busybox cp content "$MNT/large"
	wait_until 10 has_in_flight 1
	start_clock
	dd if=/dev/urandom of="$MNT/small" bs=4K count=8 oflag=dsync status=none
	read_clock
	has_in_flight 1 || wait_until 1 has_in_flight 1
	echo 10 >/proc/sys/vm/dirty_background_ratio
	VALUE=$((MICROSECONDS / 8))
}

beside_a_throttled_cgroup() {
	start_on_slow_disk "$1" 1 64
	io write --offset 1G --size 1M --flush
	add_hog 1048576
	in_hog dedup-workload write "$VOLUME" --size 256M --depth 32 --seed 2 --loop >/dev/null &
	pause 3
	io write --offset 1G --size 400K --request 4K --seed 3
	result mean_us
}

# against_linear LABEL FUNCTION BOUND UNIT
against_linear() {
	local linear
	"$2" linear
	linear=$VALUE
	remove_slow_disk
	"$2" dedup
	figure "$1" "$VALUE" "$linear" 2 '<=' "$3" "$VALUE against $linear $4"
	remove_slow_disk
}

# beside LABEL COMMAND...: it must outlast the small writes, and is then stopped.
beside() {
	"${@:2}" >/dev/null 2>&1 &
	pause 1
	small_writes $((3 * 1024 + seed))M
	kill $! 2>/dev/null || echo "  The next is not all beside $1, which had ended."
	wait $! || true
	figure "A synchronous first write beside $1, against none" "$VALUE" "$quiet" 2 '<=' 4 \
		"$VALUE against $quiet us"
}

beside_background_work() {
	local quiet seed=10
	start_on_slow_disk dedup 10 1
	set_live policy off
	io write --size 48M --depth 4 --distinct 4096 --flush
	set_live policy select
	io write --offset 1G --size 1200K --request 4K --scatter 1G --depth 8 --seed 2 --flush
	small_writes 3G
	quiet=$VALUE
	beside 'a pass' dedupctl optimize v --all
	beside 'a scrub' dedupctl verify v
	beside 'a clone' dedupctl clone v 1G 2G 1G
	beside 'a trim' dedup-workload discard "$VOLUME" --offset 1G --size 2G --flush
}

bench_fairness() {
	dedup-workload write "$SPARE" --size 64M >/dev/null
	dd if="$SPARE" of=content bs=1M count=64 status=none
	against_linear 'Requests below for a buffered 8 MiB, against dm-linear' buffered_requests 2 requests
	against_linear "O_DSYNC on ext4 beside a file's writeback, against dm-linear" beside_writeback 2 us
	against_linear 'A write beside a throttled cgroup, against dm-linear' beside_a_throttled_cgroup 4 us
	beside_background_work
}
