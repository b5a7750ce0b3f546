# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# How writes reach the device: merged, in order, as deep as they came, and past those of strangers.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/slow-disk.sh
. "$REPO/tests/guest/slow-disk.sh"

# With any block size, a buffered write comes as a bio for each block.
test_buffered_writes_are_merged_and_seen_whole() {
	local size offset=0
	dedup-workload write "$SPARE" --size 2M >/dev/null
	make_volume
	exec {held}<"$VOLUME"
	for size in 4096 1024 512; do
		blockdev --setbsz $size "$VOLUME"
		dd if="$SPARE" of="$VOLUME" bs=1M count=2 seek=$offset conv=fsync,notrunc status=none
		io read --offset ${offset}M --size 2M
		offset=$((offset + 5))
	done
	exec {held}<&-
	assert_counter write_requests lt 64
	assert_counter data_blocks_used lt 600
	stop_and_check
}

test_merged_writes_all_fail_when_their_write_does() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$META" 4G
	start_volume
	set_layer data failing writes
	assert_fails dd if=/dev/urandom of="$VOLUME" bs=64K count=1 conv=fsync status=none
	set_layer data healthy
	assert_counter io_errors eq 16
	io read --size 64K --seed 0
	stop_and_check
}

# Each write but every fourth finds its leaf and its counts at hand, and could overtake.
test_concurrent_writes_of_a_stream_lie_in_order() {
	local lines
	add_layer meta "$META"
	format_volume "$DATA" /dev/mapper/meta 4G
	start_volume
	io write --offset 3G --size 24M --seed 2
	io discard --offset 3G --size 24M
	restart_volume
	set_layer meta slow 30 0 0
	io write --size 16M --request 256K --depth 32 --flush
	set_layer meta healthy
	send map 0 4096
	mapfile -t lines <<<"$REPLY"
	# A line for each leaf, and the last.
	assert_le "${#lines[@]}" 9
	io read --size 16M
	stop_and_check
}

# stays_in_flight N OPTION...: the device below holds every request until it has so many.
stays_in_flight() {
	local writer
	find_sysfs /dev/mapper/data
	in_flight=$FOUND/inflight
	dmsetup suspend --nolockfs gate
	dedup-workload write "$VOLUME" "${@:2}" --depth "$1" >/dev/null &
	writer=$!
	wait_until 60 gate_holds "$1"
	dmsetup resume gate
	wait $writer
	io read "${@:2}"
}

gate_holds() {
	local writes
	read -r _ writes <"$in_flight"
	((writes >= $1))
}

make_gated_volume() {
	add_layer gate "$DATA"
	add_layer data /dev/mapper/gate
	format_volume /dev/mapper/data "$META" 4G
	start_volume "$@"
}

test_deep_queues_reach_the_device() {
	make_gated_volume profile flash
	stays_in_flight 256 --size 1M --request 4K --scatter 64M
	stays_in_flight 32 --offset 1G --size 32M --seed 2
	stop_and_check
}

test_a_submitter_is_held_back_while_the_device_is() {
	local writer
	make_gated_volume memory 4M
	dmsetup suspend --nolockfs gate
	dedup-workload write "$VOLUME" --size 32M --depth 32 >/dev/null &
	writer=$!
	wait_until 30 counter_reaches write_requests 4
	pause 1
	assert_counter write_requests le 7
	dmsetup resume gate
	wait $writer
	io read --size 32M
	stop_and_check
}

# The stranger's writes have the same content too, and would take two minutes.
test_nobody_waits_for_a_throttled_cgroup() {
	add_slow_disk 1 64 none
	format_volume $SLOW - 4G
	start_volume memory 4M
	add_hog 32768
	in_hog dedup-workload write "$VOLUME" --size 32M --depth 32 >/dev/null &
	wait_until 30 counter_reaches write_requests 4
	io write --offset 1G --size 4M --flush
	io write --offset 2G --size 256K --request 4K --seed 2 --flush-each
	assert_counter blocks_written_new eq $((1024 + 64))
	io read --offset 1G --size 4M
}

test_a_forced_overwrite_in_place_is_one_write() {
	local before
	modprobe null_blk gb=1 memory_backed=1 cache_size=16 || skip 'this kernel has no null_blk'
	trap remove_slow_disk EXIT
	[[ $(</sys/block/nullb0/queue/fua) == 1 ]] || skip 'this null_blk has no FUA'
	format_volume $SLOW - 4G
	start_volume commit_interval_ms 600000
	io write --size 1M --flush
	io write --offset 1G --seed 2
	mark_requests $SLOW
	counter commits
	before=$VALUE
	io write --size 256K --request 4K --fua --seed 3
	count_requests $SLOW
	assert_eq "$BLOCKS_WRITTEN $FLUSHES" '64 0'
	assert_counter commits eq "$before"

	# This entry is not durable yet.
	io write --offset 1G --fua --seed 4
	assert_counter commits eq $((before + 1))
}

test_a_long_overwrite_in_a_closed_group_commits_nobody_elses_leaves() {
	local before
	make_volume commit_interval_ms 600000
	io write --size 1M
	restart_volume
	io write --offset 1G --seed 2
	counter commits
	before=$VALUE
	io write --size 1M --seed 3
	assert_counter blocks_written_in_place eq 256
	assert_counter commits eq "$before"
	stop_and_check
}

# The drop needs a count page, and reads of the metadata device take seconds.
test_a_flush_does_not_wait_for_old_references_to_be_dropped() {
	local start wait_for
	add_layer meta "$META"
	format_volume "$DATA" /dev/mapper/meta 4G
	start_volume policy off
	io write --size 8K
	restart_volume
	io write --size 8K --seed 2
	counter metadata_blocks_read
	set_layer meta slow 4000 0 0
	io discard
	wait_for=$((VALUE + 1))
	start=$SECONDS
	io flush
	assert_le $((SECONDS - start)) 2 'seconds for the flush'
	wait_until 30 counter_reaches metadata_blocks_read $wait_for
	set_layer meta healthy
	wait_until 30 counter_is data_blocks_used 1
	stop_and_check
}

# Blocks with one xxhash64 differ in their keyed digests, whichever profile wrote the first.
test_the_keyed_digest_spares_a_read_and_tells_twins_apart() {
	make_volume profile hdd policy full
	io write --size 64K
	io write --offset 1M --size 64K
	assert_counter blocks_deduplicated eq 16
	assert_counter blocks_compared eq 0
	io write --offset 2M --size 8K --request 4K --twins 1 --seed 2
	io read --offset 2M --size 8K --twins 1 --seed 2

	set_live profile flash
	io write --offset 3M --size 4K --twins 1 --seed 3
	io write --offset 4M --size 64K
	assert_counter blocks_compared ge 16
	set_live profile hdd
	io write --offset 5M --size 8K --request 4K --twins 1 --seed 3
	io read --offset 5M --size 8K --twins 1 --seed 3
	stop_and_check
}

test_a_device_that_vanishes_under_load_fails_the_writes_and_nothing_else() {
	local writer writers=()
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume commit_interval_ms 50
	io write --offset 3G --size 1M --seed 9 --flush
	dedup-workload write "$VOLUME" --size 8M --depth 8 --duplicates 30 --loop >/dev/null 2>&1 &
	writers+=($!)
	dedup-workload write "$VOLUME" --offset 1G --size 4M --request 4K --scatter 1G --depth 32 --fua \
		--duplicates 30 --loop >/dev/null 2>&1 &
	writers+=($!)
	dd if=/dev/urandom of="$VOLUME" bs=1M seek=2048 count=64 conv=fsync 2>/dev/null &
	wait_until 30 counter_reaches write_requests 200
	dmsetup load data --table "0 ${layer_sectors[data]} error"
	dmsetup resume --nolockfs --noflush data
	for writer in "${writers[@]}"; do
		! wait "$writer" || fail 'a writer saw no error'
	done
	wait || true
	stop_volume
	set_layer data healthy
	start_volume
	io read --offset 3G --size 1M --seed 9
	stop_and_check
}

test_an_overwrite_on_a_full_volume_does_not_fail_with_the_write_that_it_was_merged_with() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume when_full error
	io write --offset 1G --size 32K
	assert_fails io write --size 32M --seed 2
	assert_fails io write --offset 2G --size 2M --request 4K --seed 3
	dedup-workload write "$SPARE" --size 64K --seed 4 >/dev/null
	assert_fails dd if="$SPARE" of="$VOLUME" bs=64K count=1 seek=16384 conv=fsync status=none
	io read --offset 1G --size 32K --seed 4
	stop_and_check
}
