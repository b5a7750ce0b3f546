# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Shrinking a running volume, and trimming its free space.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

GIB=$((1 << 18))

# wide_volume METADATA|- [KEY VALUE]...: 4 GiB on two groups.
wide_volume() {
	local metadata=-
	add_layer data "$DATA" 200
	[[ $1 == - ]] || { add_layer meta "$1" 32 && metadata=/dev/mapper/meta; }
	format_volume /dev/mapper/data "$metadata" 4G
	start_volume "${@:2}"
}

# Two plain MiB, of which one straddles 40M, with two more sharers.
put_shared_data() {
	io write --size 2M
	send move 0 256 10100
	send move 256 256 40000
	send clone 0 4096 512
	send clone 0 $GIB 512
}

# Also packs with a sharer, neighbours that share a block, and a protected block.
fill_tail() {
	set_live compression on
	put_shared_data
	io write --offset 2M --size 1M --text --seed 2
	pack_regions 1
	send clone 512 $((2 * GIB)) 256
	io write --offset 8M --seed 3
	send move 2048 1 41000
	send clone 2048 2049 1
	send range add 70 $((3 * GIB)) 1 protect
	io write --offset 3G --seed 3
	send move $((3 * GIB)) 1 41001
	send commit
}

assert_shared_data() {
	local offset
	for offset in 0 16M 1G; do io read --offset $offset --size 2M; done
}

assert_filled() {
	assert_shared_data
	io read --offset 2M --size 1M --text --seed 2
	io read --offset 2G --size 1M --text --seed 2
	io read --offset 8M --size 8K --seed 3 --distinct 1
	io read --offset 3G --seed 3
}

# Sets FIGURES to what must not change.
measure() {
	local key
	send commit
	FIGURES=''
	for key in logical_blocks_mapped data_blocks_used pack_blocks packed_blocks; do
		counter $key
		FIGURES+="$key=$VALUE "
	done
}

assert_figures_are() {
	measure
	assert_eq "$FIGURES" "$1" 'the figures'
}

assert_verifies() {
	REPORT=$(dedupctl verify v --json) || fail "verify found damage: $REPORT"
	assert_reported unchecked_blocks eq 0
}

shrinks_under_load() {
	local before reader writer metadata=0
	[[ $1 == - ]] || metadata=8192
	wide_volume "$1"
	fill_tail
	io write --offset 32M --size 1M --seed 4
	send move 8192 256 42000
	measure
	before=$FIGURES
	dedup-workload read "$VOLUME" --offset 1G --size 2M --request 64K --loop &
	reader=$!
	dedup-workload write "$VOLUME" --offset 32M --size 1M --request 64K --seed 4 --flush-each --loop &
	writer=$!
	REPORT=$(dedupctl resize v --device-size 40M --json)
	resize_layer data 40
	kill $reader $writer
	wait $reader
	wait $writer
	assert_reported moved_blocks gt 600
	assert_figures_are "$before"
	assert_reply "$((4 * GIB)) 10240 $metadata" sizes
	assert_counter io_errors eq 0
	restart_volume
	assert_filled
	io read --offset 32M --size 1M --seed 4
}

test_one_device_shrinks_under_load_and_keeps_its_sharing_and_packs() { shrinks_under_load -; }

soak_two_devices_shrink_under_load() {
	shrinks_under_load "$META"
	assert_verifies
}

soak_the_tail_is_not_taken_up_until_the_device_has_been_seen_smaller() {
	wide_volume -
	fill_tail
	dedupctl resize v --device-size 40M
	assert_verifies
	restart_volume
	assert_status 0 dedupctl resize v
	assert_contains "$OUTPUT" 'limit is in force'
	assert_fails send grow $((4 * GIB)) 10241 0
	resize_layer data 44
	dedupctl resize v --size 5G
	assert_reply "$((5 * GIB)) 10240 0 10240" sizes
	dedupctl resize v --device-size 42M
	assert_reply "$((5 * GIB)) 10752 0 10752" sizes
	resize_layer data 42
	dedupctl resize v
	resize_layer data 200
	dedupctl resize v
	assert_reply "$((5 * GIB)) 51200 0" sizes
	assert_filled
	stop_and_check
	# The low byte of the superblock's ro_compat.
	assert_contains "$(busybox od -An -tx1 -j 168 -N1 "$DATA")" 00
}

soak_a_volume_grows_again_over_what_it_gave_up() {
	wide_volume -
	fill_tail
	dedupctl resize v --device-size 40M
	dedup-workload write "$DATA" --offset 128M --size 1M --seed 99
	dedupctl resize v --device-size ALL
	send move 0 256 40000
	send move 256 256 50000
	assert_verifies
	restart_volume
	assert_filled
}

# Each new limit has the next write take another group, and 64 groups fill a directory page.
soak_nothing_leads_to_the_directory_pages_that_a_shrink_has_dropped() {
	local i
	add_layer data "$HUGE" 10240
	format_volume /dev/mapper/data - 4G
	start_volume
	for ((i = 0; i < 67; i++)); do
		dmsetup message v 0 limit $((10 * GIB - 1 - i))
		io write --offset $((i * 4))K --seed $((i + 1))
	done
	find_physical 66
	assert_ge "$PHYSICAL" $((65 << 15)) 'the last block'
	io discard --offset 4K --size 1M
	dedupctl resize v --device-size 40M
	dedupctl resize v --device-size all
	io write --offset 1M --size 64K --seed 99 --flush
	dedupctl resize v --device-size 40M
	stop_and_check
	# The second superblock.
	dedup-workload write "$VOLUME_DATA" --offset $((6143 * 4))K
	dedupctl repair "$VOLUME_DATA"
	start_volume
	assert_reply "$((4 * GIB)) 10240 0 10240" sizes
	io read
	io read --offset 1M --size 64K --seed 99
	stop_and_check
}

# A MiB lies in every second GiB of the device, and has a sharer under a leaf of its own.
soak_a_terabyte_shrinks_in_two_steps() {
	local i before mib
	add_layer data "$HUGE"
	format_volume /dev/mapper/data - 4T
	start_volume
	io write --size 500M --request 1M
	for ((i = 1; i < 500; i++)); do
		send move $((i * 256)) 256 $((i * 2 * GIB + 10000))
		send clone $((i * 256)) $((i * 8 * GIB)) 256
	done
	measure
	before=$FIGURES
	for mib in $((100 << 10)) 600; do
		dedupctl resize v --device-size ${mib}M
		resize_layer data $mib
		assert_figures_are "$before"
		restart_volume
	done
	io read --size 500M --request 1M
	for i in 1 250 499; do cmp -n 1M -i ${i}M:$((i * 8))G "$VOLUME" "$VOLUME"; done
	assert_verifies
	stop_and_check
}

soak_the_offline_tools_show_and_keep_the_limit() {
	local total
	wide_volume "$META"
	put_shared_data
	send limit 10240
	send commit
	counter data_blocks_total
	total=$VALUE
	stop_and_check
	REPORT=$(dedupctl info "${VOLUME_DEVICES[@]}" --json)
	assert_reported data_device_limit_blocks eq 10240
	assert_reported data_blocks_total eq "$total"
	assert_contains "$(dedupctl info "${VOLUME_DEVICES[@]}")" 'a shrink that is unfinished'
	assert_matches "$(dedupctl dump "${VOLUME_DEVICES[@]}")" 'data_limit[^0-9]+10240'
	# The map's root.
	dedup-workload write "$VOLUME_META" --offset $((257 * 4))K
	dedupctl repair "${VOLUME_DEVICES[@]}"
	start_volume
	assert_reply "$((4 * GIB)) 51200 8192 10240" sizes
	dedupctl resize v --device-size 40M
	assert_shared_data
	stop_and_check
}

soak_a_dry_run_and_a_refusal_write_nothing() {
	local least
	wide_volume -
	io write --size 36M
	restart_volume
	mark_requests /dev/mapper/data
	resize_refused 'does not fit' --device-size 36M
	assert_matches "$OUTPUT" 'at least [0-9]+M'
	least=${OUTPUT#*at least } least=${least%%M*}
	resize_refused 'does not fit' --device-size $((least - 1))M
	resize_refused 'has only' --device-size 201M
	resize_refused 'Data lies beyond' --size 35M --shrink --device-size 100M
	resize_refused 'leave out --shrink' --size 5G --shrink
	assert_status 2 dedupctl resize v --device-size 31M
	assert_status 2 dedupctl resize v --size +1M --shrink
	assert_status 2 dedupctl resize v --shrink
	assert_fails send limit 9000
	assert_fails send shrink $((4 * GIB)) 20000
	assert_contains "$(dedupctl resize v --device-size "$least"M --size 36M --shrink --dry-run)" 'To move'
	dedupctl resize v --size 5G --dry-run
	count_requests /dev/mapper/data
	assert_eq "$BLOCKS_WRITTEN" 0 'the blocks written'
	assert_reply "$((4 * GIB)) 51200 0" sizes
}

soak_a_volume_shrinks_to_the_least_size_that_it_names() {
	local least
	wide_volume - when_full error compression on
	io write --size 40M
	io write --offset 40M --size 34M --seed 2
	io discard --size 40M --flush
	resize_refused 'does not fit' --device-size 32M
	least=${OUTPUT#*at least } least=${least%%M*}
	dedupctl resize v --device-size "$least"M
	resize_layer data "$least"
	io write --offset 40M --size 1M --seed 2
	assert_fails io write --size 2M --seed 3
	restart_volume
	io read --offset 40M --size 34M --seed 2
}

soak_packs_that_would_find_no_room_in_one_piece_are_refused() {
	wide_volume - compression on discard_passdown off
	io write --size 31M
	io write --offset 64M --size 2M --text --seed 2
	pack_regions 32
	io discard --size 4M --request 4K --scatter 31M --flush
	resize_refused 'in small pieces' --device-size 32M
}

soak_writes_keep_out_of_the_tail_and_leave_room_for_it() {
	wide_volume - when_full error profile flash
	io write --size 2M
	io write --offset 2M --size 1M --seed 2
	send move 0 256 40000
	io write --size 1M --seed 4 --flush
	send limit 8192
	io write --offset 1G --size 1M --seed 4
	assert_reply "next $((GIB + 256))" referrers $GIB 256 8192 50000
	assert_fails io write --offset 2G --size 30M --seed 3 --request 64K
	send beyond 8192
	assert_matches "$REPLY" '^256 0 '
	dedupctl resize v --device-size 32M
	resize_layer data 32
	restart_volume
	io read --size 1M --seed 4
	io read --offset 1G --size 1M --seed 4
}

soak_a_sharer_does_not_follow_to_a_copy_that_has_changed() {
	wide_volume -
	put_shared_data
	send limit 8192
	send evacuate 256 256
	send commit
	io write --offset 1M --size 64K --seed 2
	assert_counter blocks_written_in_place eq 16
	io discard --offset 1088K --size 64K --flush
	send commit
	io write --offset 2G --size 64K --seed 3
	dedupctl resize v --device-size 32M
	assert_counter data_blocks_used eq $((512 + 32))
	io read --offset 1M --size 64K --seed 2
	io read --offset 16M --size 2M
	io read --offset 1G --size 2M
	stop_and_check
}

soak_a_clone_behind_the_shrink_keeps_the_tail_in_use() {
	wide_volume "$META"
	put_shared_data
	send limit 8192
	send evacuate 0 256 4096 256 $GIB 256 256 256 4352 256
	send clone $GIB 8192 512
	send evacuate $((GIB + 256)) 256
	assert_fails send shrink $((4 * GIB)) 8192
	assert_contains "$OUTPUT" busy
	dedupctl resize v --device-size 32M
	assert_counter data_blocks_used eq 512
	assert_counter blocks_compared eq 0
	io read --offset 32M --size 2M
	stop_and_check
}

# Starts a shrink on a slow device, and sets SHRINK to it once it has moved something.
begin_slow_shrink() {
	counter background_blocks_moved
	set_layer data slow 0 150 0
	dedupctl resize v --device-size 40M 2>errors &
	SHRINK=$!
	wait_until 60 counter_reaches background_blocks_moved $((VALUE + 1))
}

assert_unfinished() {
	local status=0
	wait "$SHRINK" || status=$?
	assert_eq $status 1 "the shrink's status"
	assert_contains "$(<errors)" 'do not reduce the device'
}

soak_an_interrupted_shrink_finishes_when_it_is_run_again() {
	local before
	wide_volume -
	fill_tail
	measure
	before=$FIGURES
	begin_slow_shrink
	kill -TERM $SHRINK
	assert_unfinished
	begin_slow_shrink
	kill -KILL $SHRINK
	wait $SHRINK || true
	set_layer data healthy
	assert_contains "$(dedupctl resize v)" 'unfinished shrink'
	dedupctl resize v --device-size 40M
	assert_figures_are "$before"
	assert_filled
	stop_and_check
}

soak_a_shrink_finishes_after_a_power_cut() {
	wide_volume - commit_interval_ms 50
	fill_tail
	begin_slow_shrink
	set_layer data dead
	assert_unfinished
	cut_power data
	check_volume
	dedupctl verify /dev/mapper/data
	dedupctl repair /dev/mapper/data
	start_volume
	assert_reply "$((4 * GIB)) 51200 0 10240" sizes
	dedupctl resize v --device-size 40M
	resize_layer data 40
	restart_volume
	assert_filled
}

soak_failed_requests_below_leave_the_shrink_unfinished_and_lose_nothing() {
	local kind
	wide_volume -
	fill_tail
	send limit 10240
	for kind in reads writes flushes; do
		set_layer data failing $kind
		assert_status 1 dedupctl resize v --device-size 40M
		set_layer data healthy
		stop_volume
		# What could not be read is on record until a verify has read it.
		[[ $kind == reads ]] || check_volume
		start_volume
		assert_reply "$((4 * GIB)) 51200 0 10240" sizes
		assert_verifies
	done
	dedupctl resize v --device-size 40M
	# Nothing is left to do, but a volume that has stopped writing cannot vouch for that.
	set_layer data dead
	assert_fails io write --offset 2G --seed 9 --flush
	assert_fails send store threshold 3
	set_layer data healthy
	resize_refused 'cannot be written' --device-size 40M
	stop_volume
	resize_layer data 40
	start_volume
	assert_filled
	stop_and_check
}

soak_a_bad_block_stops_a_shrink_and_gets_no_new_fingerprint() {
	wide_volume -
	put_shared_data
	decay 300
	resize_refused "block at byte $((300 * 4096)) is bad" --device-size 40M
	resize_refused 'A bad block lies beyond' --device-size 40M
	assert_fails send evacuate 300 1
	assert_unreadable --offset $((16384 + 1200))K
	dedupctl resize v --device-size all
	assert_reply "$((4 * GIB)) 51200 0" sizes
	io write --offset 1200K --piece 1,300,1
	io discard --offset $((16384 + 1200))K
	io discard --offset $((1048576 + 1200))K --flush
	dedupctl resize v --device-size 40M
	assert_verifies
	io read --size 2M
}

soak_a_bad_pack_is_not_sealed_again() {
	wide_volume - compression on
	io write --size 128K --text
	pack_regions 0
	find_physical 0
	dedup-workload write "$DATA" --offset $(((PHYSICAL / 32 % (1 << 44) + 1) * 4096)) --seed 999
	resize_refused 'block at byte 0 is bad' --device-size 40M
	assert_counter bad_blocks eq 1
}

soak_a_pool_shrinks_and_keeps_its_snapshots_and_domains() {
	local before
	add_layer data "$DATA" 200
	make_pool /dev/mapper/data -
	new_disk filler --size 40M
	on_disk filler write --size 34M
	new_disk a --size 1G
	new_disk b --size 1G --domain red
	on_disk a write --size 2M --seed 2
	on_disk b write --size 2M --seed 2
	dedupctl snapshot v/a@1 v/b@1
	on_disk a write --size 1M --seed 3
	dedupctl snapshot v/a@2
	dedupctl disk remove v/filler --yes
	measure
	before=$FIGURES
	resize_refused 'This is a pool' --size 1T --shrink
	dedupctl resize v --device-size 32M
	resize_layer data 32
	assert_figures_are "$before"
	assert_lt "$(dedupctl send --since @1 v/a@2 | busybox wc -c)" $((1100 << 10)) 'the difference'
	optimize --all
	assert_figures_are "$before"
	stop_pool
	start_pool
	on_disk a read --size 1M --seed 3
	on_disk b read --size 2M --seed 2
	VOLUME=$(dedupctl disk start v/a@1) io read --size 2M --seed 2
	assert_verifies
}

soak_a_snapshot_that_is_armed_throughout_stays_shared() {
	local i
	add_layer data "$DATA" 200
	dedupctl format /dev/mapper/data --pool --force
	VOLUME_DATA=/dev/mapper/data VOLUME_META=- VOLUME_DEVICES=(/dev/mapper/data) VOLUME_SECTORS=$((1 << 43))
	start_volume
	send disk $((2 * GIB)) $GIB 0 0 61
	send disk $((4 * GIB)) $GIB 0 0 -
	send disks-known
	io write --offset 2G --size 4M
	for i in 0 1 2 3; do send move $((2 * GIB + i * 256)) 256 $((20000 + i * 9000)); done
	send arm $((2 * GIB)) $((4 * GIB)) $GIB
	io write --offset 2G --seed 2
	measure
	i=$FIGURES
	dedupctl resize v --device-size 32M
	resize_layer data 32
	assert_figures_are "$i"
	counter data_blocks_used
	i=$VALUE
	io write --offset 2050M --seed 3
	until send copy $((4 * GIB)) && [[ $REPLY == "next $GIB" ]]; do [[ $REPLY == next* ]]; done
	send disarm $((4 * GIB))
	send commit
	assert_counter data_blocks_used eq $((i + 1))
	io read --offset 4G --size 4M
	io read --offset 2G --seed 2
	io read --offset 2050M --seed 3
	# `check` would find data that the table does not list.
	io discard --offset 1G --size 1T --flush
	stop_and_check
}

soak_both_sizes_shrink_under_a_mounted_filesystem() {
	wide_volume -
	io write --offset 1G --size 34M
	mkfs.ext4 -q -N 64 "$VOLUME" 100M
	mount "$VOLUME" "$MNT"
	busybox head -c 3000000 /dev/urandom >file
	busybox cp file "$MNT/a"
	busybox sync
	busybox cp file "$MNT/b"
	io discard --offset 1G --size 34M
	resize_refused ext4 --size 99M --shrink --device-size 32M
	REPORT=$(dedupctl resize v --size 100M --shrink --device-size 32M --json)
	assert_reported moved_blocks gt 700
	resize_layer data 32
	busybox cp file "$MNT/c"
	busybox umount "$MNT"
	VOLUME_SECTORS=$((100 << 11))
	restart_volume
	e2fsck -fn "$VOLUME"
	mount "$VOLUME" "$MNT"
	cmp file "$MNT/a"
	cmp file "$MNT/b"
	cmp file "$MNT/c"
}

# Each event finds the model's data in the tail, and leaves the volume as wide as it was. Those that
# move something add to SHRINKS.
run_model_through_shrinks() {
	local line events replies pid
	dedup-workload model "$VOLUME" --seed "$1" --size 4M --regions 2 --depth 16 --rounds 300 \
		--moves --text --event shrink >events <replies &
	pid=$!
	exec {events}<events {replies}<>replies
	while read -r line <&"$events" && [[ $line != *=* ]]; do
		pack_regions 0
		send move 128 256 $((40000 + SHRINKS * 512)) || true
		send move $((4 * GIB - 256)) 256 $((20000 + SHRINKS * 512)) || true
		REPORT=$(dedupctl resize v --device-size 32M --json)
		reported moved_blocks
		((VALUE == 0)) || SHRINKS=$((SHRINKS + 1))
		dedupctl resize v --device-size all
		echo >&"$replies"
	done
	wait $pid
	exec {events}<&- {replies}<&-
}

soak_random_requests_go_on_through_shrinks() {
	local run seed=${SEED:-$SRANDOM} SHRINKS=0
	wide_volume - compression on commit_interval_ms 50 lazy_delay_ms 100 profile flash
	busybox mkfifo events replies
	for ((run = 0; run < 12 && SHRINKS < 6; run++)); do
		io discard --size 4G --flush
		run_model_through_shrinks $((seed + run))
	done
	assert_ge $SHRINKS 6 'the shrinks that moved something'
	stop_and_check
}

soak_the_daemon_follows_a_shrink() {
	wide_volume - profile flash policy off settle_seconds 0
	put_shared_data
	io write --offset 3G --size 1M --seed 2 --flush
	start_daemon 'interval_seconds = 1' 'busy_percent = 100'
	wait_for_log 'Serving it'
	optimize --all
	io discard --offset 3G --size 1M
	dedupctl resize v --device-size 40M --size 2G --shrink
	io write --offset 100M --size 2M --flush
	wait_until 60 counter_is data_blocks_used 512
	assert_reply "$((2 * GIB)) 10240 0 10240" sizes
	stop_daemon
	assert_shared_data
	stop_and_check
}

test_the_logical_size_shrinks_only_over_what_is_empty() {
	wide_volume -
	io write --offset 1048572K --size 8K
	io write --offset 3G
	resize_refused "from byte $((1 << 30))" --size 1G --shrink
	io discard --offset 1G
	assert_fails send shrink $GIB 51200
	io discard --offset 3G
	dedupctl resize v --size 1G --shrink
	find_sectors "$VOLUME"
	assert_eq "$SECTORS" $((1 << 21)) sectors
	io read --offset 1048572K
	stop_and_check
}

soak_what_covers_the_end_keeps_the_logical_size() {
	wide_volume -
	dedupctl range v add late 1G 1M
	resize_refused "range 'late'" --size 1G --shrink
	dedupctl range v remove late
	dmsetup create above --table "0 2048 linear $VOLUME $((1 << 21))"
	resize_refused 'above covers it' --size 1G --shrink
	dedupctl resize v --size 1025M --shrink
	dmsetup remove above
	mkfs.ext4 -q -O ^has_journal -N 64 "$VOLUME" 100M
	resize_refused ext4 --size 99M --shrink
	dedupctl resize v --size 100M --shrink
	dedupctl resize v --size 100M --shrink
	e2fsck -fn "$VOLUME"
	stop_and_check
}

# Its last group only gets longer, so nothing is written beyond the old end.
soak_an_xfs_that_has_just_grown_keeps_the_logical_size() {
	make_volume
	mkfs.xfs -q -K -d size=320m,agsize=128m "$VOLUME"
	busybox mount -t xfs "$VOLUME" "$MNT"
	xfs_growfs -D $((380 * 256)) "$MNT" >/dev/null
	resize_refused 'its xfs, which reaches 380M' --size 340M --shrink
	dedupctl resize v --size 380M --shrink
}

soak_a_write_beyond_the_new_size_either_stops_the_shrink_or_fails() {
	local writer
	wide_volume -
	io write --flush
	# In flight, with no entry yet.
	set_layer data slow 0 700 0
	dedup-workload write "$VOLUME" --offset 4M &
	writer=$!
	wait_until 20 counter_reaches write_requests 2
	assert_fails send shrink 1000 51200
	wait $writer
	set_layer data healthy
	io read --offset 4M
	io discard --offset 4M
	send shrink 1000 51200
	assert_fails io write --offset 4000K --seed 2
	assert_fails send clone 0 1000 1
	io write --offset 3996K --seed 2
	# A resume of the old length gives the plan up.
	reload_volume
	io write --offset 4000K --seed 2
	resize_refused 'Data lies beyond' --size 4000K --shrink
	stop_and_check
}

soak_a_member_refuses() {
	add_layer data "$DATA"
	add_layer meta "$META" 32
	dedup-make-members /dev/mapper/{data,meta}
	VOLUME_DATA=/dev/mapper/data VOLUME_META=/dev/mapper/meta VOLUME_SECTORS=$((4 << 21))
	start_volume
	resize_refused 'member cannot shrink' --device-size 512M
	resize_refused 'member cannot shrink' --size 1G --shrink
	assert_fails send limit 8192
}

soak_trim_discards_the_free_space_and_nothing_else() {
	local free
	wide_volume - discard_passdown off
	io write --size 4M --flush
	io discard --offset 1M --size 2M --flush
	mark_requests /dev/mapper/data
	REPORT=$(dedupctl trim v --dry-run --json)
	reported trimmed_blocks
	free=$VALUE
	assert_gt "$free" 50000 'the free blocks'
	count_requests /dev/mapper/data
	assert_eq "$BLOCKS_DISCARDED" 0 'the blocks discarded'
	REPORT=$(dedupctl trim v --json)
	assert_reported trimmed_blocks eq "$free"
	count_requests /dev/mapper/data
	assert_eq "$BLOCKS_DISCARDED" "$free" 'the blocks discarded'
	restart_volume
	io read --size 1M
	io read --offset 3M --piece 1,768,256
	stop_volume
	dmsetup load data --table "0 409600 crypt cipher_null-ecb - 0 $DATA 0"
	dmsetup resume data
	start_volume
	assert_status 1 dedupctl trim v
	assert_contains "$OUTPUT" 'takes no discards'
}
