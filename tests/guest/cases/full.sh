# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# A volume that runs out of space, and gets it back.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# small_volume [KEY VALUE]...: 1 GiB on 32 MiB.
small_volume() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data "${METADATA:--}" 1G
	start_volume when_full error "$@"
}

# Its first 24 MiB are of seed 1. The block at 24 MiB shares the first one.
fill() {
	io write --size 24M
	io write --offset 24M
	assert_no_space write --offset 32M --size 16M --request 4K --seed 2
	assert_counter mode eq out_of_space
	counter data_blocks_total
	assert_counter data_blocks_used eq "$VALUE"
}

assert_no_space() {
	assert_fails io "$@"
	assert_contains "$OUTPUT" 'No space left on device'
}

events() { dmsetup info -c --noheadings -o events v; }
events_exceed() { (($(events) > $1)); }

stays_usable_when_full() {
	small_volume
	fill
	assert_contains "$(dmsetup status v)" ' dedup out_of_space '
	io read --size 24M
	io write --offset 23M --size 1M --seed 3 --flush
	io write --offset 23M --size 512 --seed 3 --fua
	io write --offset 25M --size 64K --flush
	io write --offset 512M --size 1M --seed 0 --flush
	assert_no_space write --offset 24M --seed 4
	assert_no_space write --offset 24M --size 512 --seed 4
	io read --offset 24M
	restart_volume
	io read --offset 23M --size 1M --seed 3
	io read --offset 25M --size 64K
	assert_no_space write --offset 100M --seed 4
	io discard --offset 8M --size 4M --flush
	wait_until 10 counter_is mode rw
	io write --offset 100M --size 3M --seed 4 --flush
	io read --size 8M
	stop_and_check
}

test_a_full_volume_reads_overwrites_shares_restarts_and_discards() { stays_usable_when_full; }
test_a_full_volume_with_a_metadata_device_does_so_too() { METADATA=$META stays_usable_when_full; }

test_a_full_volume_takes_a_write_that_shifts_its_own_data() {
	small_volume profile flash
	fill
	io write --offset 8M --size 8K --seed 3 --flush
	# Blocks A, B become X, A: the second is a duplicate of what the first overwrites.
	dedup-workload write "$SPARE" --size 4K --seed 4
	dedup-workload write "$SPARE" --size 4K --offset 4K --seed 3
	dd if="$SPARE" of="$VOLUME" bs=8K count=1 seek=1024 oflag=direct conv=fsync status=none
	io read --offset 8M --seed 4
	io read --offset 8196K --seed 3
	stop_and_check
}

test_a_full_volume_leaves_part_of_a_shared_block_to_a_discard_and_refuses_to_zero_it() {
	small_volume
	fill
	assert_no_space zero --offset 1K --size 1K
	io discard --offset 1K --size 1K
	io read --size 4K
	io zero --offset 5K --size 1K
	io read --offset 5K --size 1K --seed 0
	# The rest of the shared block, a whole one, and part of one that is not shared.
	io discard --offset 1K --size 8K
	io read --size 1K
	io read --offset 4K --size 5K --seed 0
	io read --offset 24M
	io flush
	io discard --offset 1K --size 1K
	io read --offset 1K --size 1K --seed 0
	io read --offset 24M
	stop_and_check
}

test_part_of_a_block_can_be_discarded_while_the_only_group_awaits_its_recount() {
	small_volume
	io write --size 64K --flush
	cut_power data
	set_layer data slow 200 0 0
	start_volume when_full error
	io discard --offset 1K --size 3K
	set_layer data healthy
	io read --size 1K
	io read --offset 1K --size 3K --seed 0
	stop_and_check
}

test_space_that_only_awaits_a_commit_is_not_reported_missing() {
	small_volume commit_interval_ms 3600000
	fill
	io discard --size 16M
	io write --offset 64M --size 15M --seed 3 --depth 4
	io read --offset 64M --size 15M --seed 3
	stop_and_check
}

test_space_that_only_awaits_a_recount_is_not_reported_missing() {
	small_volume lazy_delay_ms 3600000
	io write --size 24M --flush
	io discard --size 20M --flush
	cut_power data
	set_layer data slow 500 0 0
	start_volume when_full error
	assert_counter recount_percent lt 100
	io write --offset 64M --size 20M --seed 2 &
	assert_contains "$(dmsetup status --noflush v)" recounting
	set_layer data healthy
	wait $!
	io read --offset 64M --size 20M --seed 2
	stop_and_check
}

test_running_out_of_map_pages_is_no_worse() {
	local shape=(--offset 1G --size 32M --request 4K --scatter 1T --distinct 1 --depth 16)
	add_layer meta "$META" 32
	format_volume "$DATA" /dev/mapper/meta 2T
	start_volume when_full error
	io write --size 1M --seed 2
	assert_no_space write "${shape[@]}"
	assert_counter mode eq out_of_space
	io write --offset 1M --size 1M --seed 3 --flush
	restart_volume
	io read --size 1M --seed 2
	io discard --size 2T --flush
	assert_counter data_blocks_used eq 0
	stop_and_check
}

test_low_space_and_each_change_of_mode_raise_an_event() {
	local seen
	small_volume low_water_percent 50
	seen=$(events)
	io write --size 12M --flush
	assert_counter low_space eq false
	assert_eq "$(events)" "$seen" events
	io write --size 18M --flush
	wait_until 10 events_exceed "$seen"
	assert_counter low_space eq true
	seen=$(events)
	fill
	wait_until 10 events_exceed "$seen"
	seen=$(events)
	io discard --size 24M --flush
	wait_until 10 events_exceed "$seen"
	assert_counter mode eq rw
	assert_counter low_space eq false
	stop_and_check
}

# Starts a write that has to wait for space, as process $WRITER.
queue_a_write() {
	small_volume
	fill
	set_live when_full queue
	dedup-workload write "$VOLUME" --offset 100M --size 64K --seed 3 &>writer &
	WRITER=$!
	wait_until 10 write_is_in_flight
	pause 0.5
	write_is_in_flight || fail "the write did not wait: $(<writer)"
}

write_is_in_flight() { [[ $(<"/proc/$WRITER/stack") == *io_getevents* ]]; }

queued_write_succeeds() {
	wait "$WRITER" || fail "$(<writer)"
	io read --offset 100M --size 64K --seed 3
	assert_counter mode eq rw
	stop_and_check
}

queued_write_fails() {
	if wait "$WRITER"; then fail 'the write succeeded'; fi
	io read --offset 100M --size 64K --seed 0
	stop_and_check
}

test_a_queued_write_goes_on_after_a_discard() {
	queue_a_write
	io read --size 1M
	io flush
	io discard --offset 1M --size 1M
	queued_write_succeeds
}

test_a_queued_write_outlasts_a_noflush_suspend_and_goes_on_in_the_reserve() {
	queue_a_write
	dmsetup suspend --noflush --nolockfs v
	dmsetup resume v
	set_live reserve released
	queued_write_succeeds
}

test_a_queued_write_does_not_hold_up_a_suspend() {
	queue_a_write
	SECONDS=0
	dmsetup suspend --nolockfs v
	assert_lt "$SECONDS" 30 'seconds to suspend'
	dmsetup resume v
	queued_write_fails
}

soak_a_queued_write_fails_after_a_minute() {
	queue_a_write
	SECONDS=0
	wait_until 90 test -s writer
	assert_ge "$SECONDS" 45 'seconds waited'
	assert_contains "$(<writer)" 'No space left on device'
	queued_write_fails
}

test_the_released_reserve_can_be_used_up_and_held_again() {
	local total
	small_volume
	fill
	total=$VALUE
	counter reserve_blocks
	total=$((total + VALUE))
	set_live reserve released
	assert_counter data_blocks_total eq "$total"
	wait_until 10 counter_is mode rw
	assert_no_space write --offset 64M --size 16M --request 4K --seed 3
	assert_counter data_blocks_used ge $((total - 2))
	restart_volume
	io discard --size 24M --flush
	io write --size 16M --seed 4 --flush
	stop_and_check
}

test_xfs_recovers_from_a_full_volume_and_a_power_cut() {
	add_layer data "$DATA" 96
	format_volume /dev/mapper/data - 2G
	start_volume when_full error
	mkfs.xfs -q "$VOLUME"
	mount -t xfs "$VOLUME" "$MNT"
	busybox touch "$MNT"/{kept,filler,crumbs,later}
	dedup-workload write "$MNT/kept" --size 4M --flush
	assert_fails dedup-workload write "$MNT/filler" --size 200M --seed 2 --flush-each
	assert_fails dedup-workload write "$MNT/crumbs" --size 8M --request 4K --seed 3
	assert_counter mode eq out_of_space
	cut_power data
	check_volume

	start_volume when_full error reserve released
	mount -t xfs "$VOLUME" "$MNT"
	busybox rm "$MNT/filler"
	# XFS frees a deleted file's blocks in the background; an unmount waits for that.
	busybox umount "$MNT"
	mount -t xfs "$VOLUME" "$MNT"
	busybox fstrim "$MNT"
	set_live reserve held
	dedup-workload write "$MNT/later" --size 48M --seed 4 --flush
	assert_counter mode eq rw
	dedup-workload read "$MNT/kept" --size 4M
	dedup-workload read "$MNT/later" --size 48M --seed 4
	busybox umount "$MNT"
	xfs_repair -n "$VOLUME"
	stop_and_check
}

discarded_below() { count_requests "$DATA" && ((BLOCKS_DISCARDED >= $1)); }

test_only_freed_blocks_are_discarded_below_and_only_after_the_commit() {
	make_volume commit_interval_ms 3600000
	io write --size 4M
	io write --offset 8M --size 1M --flush
	mark_requests "$DATA"
	io discard --size 4M
	pause 0.3
	count_requests "$DATA"
	assert_eq "$BLOCKS_DISCARDED" 0 'blocks discarded before the commit'
	io flush
	wait_until 10 discarded_below 768
	assert_eq "$BLOCKS_DISCARDED" 768 'blocks discarded'
	io read --offset 8M --size 1M
	set_live discard_passdown off
	io discard --offset 8M --size 1M --flush
	stop_and_check
	count_requests "$DATA"
	assert_eq "$BLOCKS_DISCARDED" 768 'blocks discarded with passdown off'
}

test_a_failed_discard_below_loses_no_space() {
	METADATA=$META small_volume discard_passdown on
	io write --size 24M --flush
	set_layer data failing writes
	io discard --size 24M --flush
	set_layer data healthy
	io write --size 24M --seed 2 --flush
	io read --size 24M --seed 2
	stop_and_check
}
