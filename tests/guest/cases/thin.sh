# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# A thin device below that fills up, grows, and gets its space back.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

THIN=/dev/mapper/thin

# pool_table MIB [KIB MORE]
pool_table() { echo "0 $(($1 * 2048 + ${2:-0} * 2)) thin-pool $SPARE $DATA 128 0 1 error_if_no_space"; }

# add_thin_device MIB: $THIN has 20 GiB, of which its pool can store so much.
add_thin_device() {
	dmsetup create pool --table "$(pool_table "$1")"
	dmsetup message pool 0 create_thin 0
	dmsetup create thin --table "0 $((20 << 21)) thin /dev/mapper/pool 0"
}

grow_pool() {
	dmsetup load pool --table "$(pool_table "$@")"
	dmsetup resume --noflush --nolockfs pool
}

# Sets PROVISIONED to the KiB that the pool has given out.
count_provisioned() {
	local used
	read -r _ _ _ _ _ used _ <<<"$(dmsetup status pool)"
	PROVISIONED=$((${used%/*} * 64))
}

# Another thin device takes what the pool has left.
crowd_out() {
	dmsetup message pool 0 create_thin 1
	dmsetup create other --table "0 $((1 << 21)) thin /dev/mapper/pool 1"
	assert_fails dedup-workload write /dev/mapper/other --size 64M
}

snapshot_below() {
	dmsetup suspend thin
	dmsetup message pool 0 create_snap 2 0
	dmsetup resume thin
	crowd_out
}

assert_no_space() {
	assert_fails io "$@"
	assert_contains "$OUTPUT" 'No space left on device'
	assert_counter mode eq out_of_space
	assert_counter device_full eq true
}

assert_recovered() {
	io write --offset 900M --size 1M --seed 9 --flush
	assert_counter mode eq rw
	assert_counter device_full eq false
	restart_volume
	io read --size 2M
	io read --offset 900M --size 1M --seed 9
}

# start_on_thin DATA METADATA [KEY VALUE]...
start_on_thin() {
	add_thin_device 8
	format_volume "$1" "$2" 1G
	start_volume "${@:3}"
	io write --size 2M --flush
}

writes_fail_until_it_grows() {
	start_on_thin "$THIN" "$1" when_full error
	# A longer request could get some chunks, which its failure gives back, and so end the shortage.
	assert_no_space write --offset 8M --size 12M --request 64K --seed 2
	io read --size 2M
	assert_contains "$(dmsetup message v 0 incidents)" 'the device below ran out of space'
	grow_pool 64
	wait_until 10 io write --offset 8M --size 12M --seed 2 --flush
	assert_recovered
	io read --offset 8M --size 12M --seed 2
}

test_writes_fail_until_the_device_grows() { writes_fail_until_it_grows -; }
soak_writes_fail_until_a_data_device_grows() { writes_fail_until_it_grows "$META"; }

test_writes_wait_until_the_device_grows() {
	local writer
	start_on_thin "$THIN" -
	io write --offset 8M --size 12M --request 256K --depth 8 --seed 2 --fua &
	writer=$!
	wait_until 20 counter_is mode out_of_space
	io read --size 2M
	grow_pool 64
	wait $writer
	assert_counter no_space_errors eq 0
	assert_recovered
	io read --offset 8M --size 12M --seed 2
}

# Duplicates need no data block, but each needs a new page of the map.
scatter_duplicates() { io write --offset 64M --scatter 800M --size 1M --request 4K --seed 1 "$@"; }

test_a_commit_that_finds_no_room_fails_flushes_and_goes_on() {
	start_on_thin "$THIN" - when_full error
	crowd_out
	assert_fails scatter_duplicates --flush
	assert_contains "$OUTPUT" 'No space left on device'
	assert_no_space write --offset 8M --seed 2
	assert_no_space flush
	assert_no_space zero --offset 64M --size 800M
	assert_fails dmsetup message v 0 commit
	dmsetup message v 0 trim 0
	io read --size 2M
	grow_pool 64
	wait_until 10 io flush
	scatter_duplicates --flush
	assert_recovered
	io read --offset 64M --scatter 800M --size 1M --request 4K --seed 1
}

soak_a_flush_waits_for_a_commit_that_finds_no_room() {
	local writer
	start_on_thin "$THIN" -
	crowd_out
	scatter_duplicates --flush &
	writer=$!
	wait_until 20 counter_is mode out_of_space
	pause 2
	grow_pool 64
	wait $writer
	assert_recovered
	io read --offset 64M --scatter 800M --size 1M --request 4K --seed 1
}

soak_waiting_ends_after_a_minute() {
	start_on_thin "$THIN" -
	crowd_out
	local began=$SECONDS
	assert_fails scatter_duplicates --flush
	assert_contains "$OUTPUT" 'No space left on device'
	assert_ge $((SECONDS - began)) 59 'the seconds waited'
	assert_no_space write --offset 8M --seed 2
	grow_pool 64
	wait_until 10 io flush
	assert_recovered
}

# After a snapshot below, overwrites need space too, and so do the superblocks.
soak_overwrites_wait_below_a_thin_snapshot() {
	local writer
	start_on_thin "$THIN" -
	snapshot_below
	io write --offset 1M --size 64K --request 4K --depth 4 --seed 2 --fua &
	writer=$!
	wait_until 20 counter_is mode out_of_space
	grow_pool 64
	wait $writer
	io read --offset 1M --size 64K --seed 2
	io write --size 2M --flush
	assert_recovered
}

soak_overwrites_alone_end_the_shortage() {
	start_on_thin "$THIN" "$META" when_full error
	snapshot_below
	assert_no_space write --offset 1M --seed 2
	grow_pool 64
	io write --offset 1M --seed 2
	assert_counter mode eq rw
}

soak_writes_fail_while_a_recount_finds_no_room() {
	add_thin_device 8
	add_layer data "$THIN"
	format_volume /dev/mapper/data - 1G
	start_volume when_full error
	io write --size 2M --flush
	cut_power data
	crowd_out
	start_volume when_full error
	assert_no_space write --offset 8M --size 2M --seed 2 --flush
	grow_pool 64
	wait_for_recount
	assert_recovered
}

soak_a_volume_stops_while_the_device_is_full() {
	start_on_thin "$THIN" - when_full error
	crowd_out
	assert_fails scatter_duplicates --flush
	stop_volume
	check_volume
	grow_pool 64
	start_volume
	assert_contains "$(dmsetup message v 0 incidents)" 'had no space for metadata'
	assert_recovered
}

soak_random_requests_survive_a_device_that_keeps_filling() {
	local model more=0 steps=0
	add_thin_device 8
	format_volume "$THIN" - 1G
	start_volume memory 4M lazy_delay_ms 100 discard_passdown off
	crowd_out
	dedup-workload model "$VOLUME" --seed "${SEED:-$SRANDOM}" --size 32M --regions 16 --rounds 30 --depth 16 &
	model=$!
	while kill -0 $model 2>/dev/null; do
		pause 0.3
		# Without passdown a refused write keeps what it got, so some steps must hold a whole one.
		counter_is mode rw || grow_pool 8 $((more += 64 << steps++ % 6))
	done
	wait $model
	assert_gt $more 512 'the KiB added'
	grow_pool 900
	stop_and_check
}

# Each step gives up at once, so that other messages go on, and so do overwrites and their flushes.
soak_a_shrink_that_finds_no_room_holds_up_nothing() {
	local pages
	add_thin_device 64
	format_volume "$THIN" - 1G
	start_volume
	io write --size 2M
	io write --offset 8M --size 40M --seed 2
	io write --offset 50M --size 1M --seed 3
	scatter_duplicates --flush
	io discard --offset 8M --size 40M
	dedupctl trim v
	read -r _ _ pages <<<"$(dmsetup message v 0 beyond 8192)"
	assert_gt "$pages" 32 'the map pages in the tail'
	crowd_out
	assert_status 1 timeout 60 dedupctl resize v --device-size 32M
	assert_contains "$OUTPUT" 'grow the thin device below'
	assert_status 1 timeout 60 dmsetup message v 0 evacuate-map 0
	assert_contains "$OUTPUT" 'No space left on device'
	io write --offset 50M --size 1M --seed 4 --flush
	grow_pool 128
	wait_until 10 dedupctl resize v --device-size 32M
	assert_recovered
	io read --offset 50M --size 1M --seed 4
	io read --offset 64M --scatter 800M --size 1M --request 4K --seed 1
	stop_and_check
}

test_trim_gives_back_all_free_space() {
	add_thin_device 64
	# What the device held before lies in groups that the volume has not come to.
	dedup-workload write "$THIN" --offset $((19 * 1024 + 4))M --size 4M
	dedup-workload write "$THIN" --offset 300M --size 4M
	format_volume "$THIN" - 1G
	start_volume discard_passdown off
	io write --size 2M
	io write --offset 8M --size 8M --seed 2 --flush
	io discard --offset 8M --size 8M
	count_provisioned
	assert_ge $PROVISIONED $((10 << 10)) 'the KiB provisioned'
	dedupctl trim v
	count_provisioned
	# The data, the first MiB, which formatting wipes, and a few chunks of metadata.
	assert_le $PROVISIONED $((2048 + 1024 + 6 * 64)) 'the KiB provisioned'
	assert_recovered
}

soak_trim_spares_what_is_written_meanwhile() {
	local model
	add_thin_device 900
	format_volume "$THIN" - 1G
	start_volume
	dedup-workload model "$VOLUME" --seed "${SEED:-$SRANDOM}" --size 32M --regions 16 --rounds 30 --depth 16 &
	model=$!
	while kill -0 $model 2>/dev/null; do dmsetup message v 0 trim 0 >/dev/null; done
	wait $model
	stop_and_check
}
