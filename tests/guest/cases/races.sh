# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Interleavings that would lose data, each forced. L, M and N are logical blocks, and P is the
# physical block that L starts with. Those that need a power cut are in tests/crash/scenarios.cpp.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

L=1G M=2G N=3G

# put PLACE SEED [OPTION]..., expect PLACE SEED [OPTION]..., trim PLACE [OPTION]...
put() { io write --offset "$1" --seed "$2" "${@:3}"; }
expect() { io read --offset "$1" --seed "$2" "${@:3}"; }
trim() { io discard --offset "$1" "${@:2}"; }

# dm-delay keeps requests in order, but these tests need later ones to overtake. So the data
# device is a dm-switch between the disk and a gate: a layer that holds requests while suspended.
# make_gated_volume HASH [DISCARD_PASSDOWN [METADATA]]
make_gated_volume() {
	modprobe dm-switch || skip "this kernel has no dm-switch"
	add_layer gate "$DATA" 32
	dmsetup create data --table "0 65536 switch 2 65536 0 $DATA 0 /dev/mapper/gate 0"
	route_to 0
	find_sysfs /dev/mapper/data
	in_flight=$FOUND/inflight
	format_volume /dev/mapper/data "${3:-$META}" 4G --hash "$1"
	start_volume commit_interval_ms 600000 reserve released when_full error discard_passdown "${2:-off}"
}

route_to() { dmsetup message data 0 set_region_mappings "0:$1"; }

gate_holds_a_request() {
	local reads writes
	read -r reads writes <"$in_flight"
	((reads + writes))
}

# stall COMMAND...: starts it, and holds up the first request that it sends to the data device.
stall() {
	dmsetup suspend --nolockfs gate
	route_to 1
	"$@" &
	stalled=$!
	wait_until 30 gate_holds_a_request
	route_to 0
}

has_ended() { ! kill -0 "$1" 2>/dev/null; }

# overtake COMMAND...: runs it to its end, or for as long as it could take if it does not wait for
# the stalled request. Then lets that go, and waits for both.
overtake() {
	local overtaker tenths
	"$@" &
	overtaker=$!
	for ((tenths = 0; tenths < 15; tenths++)); do
		! has_ended $overtaker || break
		pause 0.1
	done
	gate_holds_a_request || fail "the stalled request got away"
	dmsetup resume gate
	wait "$stalled"
	wait $overtaker
}

# Leaves no free block, so that the next new data must go where a block has just been freed.
fill_up() {
	local total
	io flush
	counter data_blocks_total
	total=$VALUE
	counter data_blocks_used
	put 0 99 --size $(((total - VALUE) * 4096)) --flush
	assert_counter data_blocks_used eq "$total"
}

finish() {
	stop_and_check
	dedupctl verify "${VOLUME_DEVICES[@]}" >verified || fail "verify found a mismatch: $(<verified)"
}

test_a_reused_block_is_not_linked_by_its_old_hash() {
	make_gated_volume sha256
	put $L 1
	fill_up
	trim $L --flush
	put $N 2 --flush
	trim 0 --flush
	put $M 1
	expect $M 1
	expect $N 2
	finish
}

test_overlapping_overwrites_index_what_the_disk_holds() {
	make_gated_volume sha256
	put $L 1 --flush
	stall put $L 2
	overtake put $L 3
	put $M 2
	put $N 3
	expect $L 2 --or 3
	expect $M 2
	expect $N 3
	finish
}

test_two_sector_writes_to_a_shared_block_both_survive() {
	local start=$((1 << 30))
	make_gated_volume sha256
	put $L 1
	put $M 1 --flush
	stall put $start 2 --size 512
	overtake put $((start + 3584)) 3 --size 512
	expect $start 2 --size 512
	expect $((start + 512)) 1 --size 3072
	expect $((start + 3584)) 3 --size 512
	expect $M 1
	finish
}

free_l_and_write_m() {
	trim $L --flush
	put $M 3 --flush
}

test_a_late_overwrite_does_not_land_on_the_next_owner() {
	make_gated_volume sha256
	put $L 1
	fill_up
	stall put $L 2
	overtake free_l_and_write_m
	expect $M 3
	expect $L 0
	finish
}

test_a_late_discard_below_does_not_erase_the_next_owner() {
	make_gated_volume sha256 on
	put $L 1
	fill_up
	stall trim $L --flush
	overtake put $M 3 --flush
	expect $M 3
	assert_counter blocks_passed_down ge 1
	finish
}

move_l_and_overwrite_m() {
	put $L 2 --flush
	put $M 3 --flush
}

test_a_late_read_does_not_return_the_last_owners_overwrite() {
	make_gated_volume sha256
	put $L 1
	put $M 1 --flush
	stall expect $L 1 --or 2
	overtake move_l_and_overwrite_m
	expect $L 2
	expect $M 3
	finish
}

test_a_late_read_does_not_return_the_next_owners_data() {
	make_gated_volume sha256
	put $L 1
	fill_up
	stall expect $L 1 --or 0
	overtake free_l_and_write_m
	expect $M 3
	finish
}

# M's first block is found in the index, and then waits for its second to be written.
test_a_block_found_in_the_index_is_not_overwritten_before_the_link() {
	make_gated_volume sha256
	set_live profile flash
	put $L 1 --flush
	stall put $M 1 --size 8K
	overtake put $L 2 --flush
	expect $M 1 --size 8K
	expect $L 2
	finish
}

test_a_block_being_compared_is_not_overwritten_before_the_link() {
	make_gated_volume xxhash64
	put $L 1 --flush
	stall put $M 1
	overtake put $L 2 --flush
	expect $M 1
	expect $L 2
	finish
}

write_old_and_new_content() {
	put $M 1
	put $N 2
	expect $N 2
}

test_a_block_being_overwritten_is_linked_for_neither_content_too_soon() {
	local hash
	for hash in sha256 xxhash64; do
		make_gated_volume $hash
		put $L 1 --flush
		stall put $L 2
		overtake write_old_and_new_content
		expect $L 2
		expect $M 1
		expect $N 2
		finish
		dmsetup remove data gate
	done
}

# While the discard is held up, P still compares equal.
test_a_freed_block_is_not_linked_while_its_discard_is_on_the_way() {
	make_gated_volume xxhash64 on
	put $L 1 --flush
	stall trim $L --flush
	overtake put $M 1 --flush
	expect $M 1
	finish
}

# L and M hold equal data in blocks of their own, and M's is $PHYSICAL.
make_two_copies() {
	make_gated_volume sha256 "$@"
	set_live policy off
	put $L 1
	put $M 1 --flush
	find_physical $((2 << 18))
}

share_l_with_m() { send share $((1 << 18)) "$PHYSICAL" 1; }

test_an_overwrite_is_not_undone_by_sharing_moving_or_hashing() {
	local message
	make_two_copies
	for message in "share $((1 << 18)) $PHYSICAL 1" "move $((1 << 18)) 1" "verify $((1 << 18)) 1"; do
		# shellcheck disable=SC2086 # the words of a message
		stall send $message
		overtake put $L 2 --flush
		expect $L 2
		expect $M 1
		put $L 1 --flush
	done
	finish
}

test_a_block_that_the_background_compares_is_not_overwritten_before_the_link() {
	make_two_copies
	stall share_l_with_m
	overtake put $M 2 --flush
	expect $L 1
	expect $M 2
	finish
}

test_the_background_links_no_block_with_a_write_on_the_way() {
	make_two_copies
	stall put $M 2
	overtake share_l_with_m
	expect $L 1
	expect $M 2
	finish
}

test_the_background_links_no_block_with_a_discard_on_the_way() {
	make_two_copies on
	stall trim $M --flush
	overtake share_l_with_m
	expect $L 1
	finish
}

test_a_retried_flush_does_not_commit_data_that_the_first_one_lost() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data "$META" 4G
	start_volume commit_interval_ms 600000 discard_passdown off reserve released
	put $M 1
	fill_up
	trim $M --flush
	set_layer data flakey 0 1 1 drop_writes
	put $L 2
	set_layer data failing flushes
	assert_fails io flush
	set_layer data healthy
	assert_fails io flush
	assert_counter mode eq ro
	expect $L 0
	stop_volume
	check_volume
	start_volume
	expect $L 0
	finish
}

# Two sets of leaves share every block. One is unmapped, in random order, while the recount crawls
# over both: so some entries go ahead of its cursor and some behind.
unmap_during_recount() {
	local scattered=(--size 600K --request 4K --scatter 1G) kept=$1 dropped=$2
	add_layer data "$DATA"
	add_layer meta "$META"
	format_volume /dev/mapper/data /dev/mapper/meta 4G
	start_volume lazy_delay_ms 600000
	put "$kept" 1 "${scattered[@]}"
	put "$dropped" 1 "${scattered[@]}" --flush
	assert_counter data_blocks_used eq 150
	cut_power data meta
	set_layer meta slow 50 0 0
	start_volume
	trim "$dropped" "${scattered[@]}" --size 40K --depth 10 --flush-each
	assert_counter recount_pending eq true
	trim "$dropped" "${scattered[@]}" --depth 4 --flush-each
	set_layer meta healthy
	wait_for_recount
	io flush
	assert_counter data_blocks_used eq 150
	assert_counter logical_blocks_mapped eq 150
	put 0 2 --size 2M --flush
	expect "$kept" 1 "${scattered[@]}"
	finish
}

test_unmapping_ahead_of_the_recount_frees_no_shared_block() { unmap_during_recount $L $N; }

test_unmapping_behind_the_recount_leaks_no_reference() { unmap_during_recount $N $L; }

test_buffers_that_change_in_flight_harm_no_other_block() {
	local hash
	add_layer data "$DATA"
	for hash in sha256 xxhash64; do
		format_volume /dev/mapper/data - 4G --hash $hash
		start_volume profile flash
		set_layer data slow 0 4 0
		crash-scribble "$VOLUME"
		finish
	done
}

# The overwrite reaches the disk, but too late for its fingerprint to be recorded.
test_verify_sees_no_damage_in_a_write_that_outlasted_the_end_of_writing() {
	add_layer meta "$META"
	make_gated_volume sha256 off /dev/mapper/meta
	put $L 1 --size 64K --flush
	stall assert_fails put $L 2 --size 64K --flush
	put $M 3
	set_layer meta failing writes
	assert_fails io flush
	set_layer meta healthy
	assert_counter mode eq ro
	overtake true
	expect $L 2 --size 64K
	assert_status 0 dedupctl verify v
}

# Starts a commit, and holds it up at its first write, by when it has copied leaves and directory.
stall_commit() {
	dmsetup suspend --nolockfs gate
	io flush &
	stalled=$!
	wait_until 30 gate_holds_a_request
}

# A flush ends before the checkpoint that follows it, but storing a setting waits for that.
finish_commit() {
	dmsetup resume gate
	wait "$stalled"
	send store low_water_percent 10
}

# A drop dirties a count page of a group that looks idle. An overwrite then marks the group's
# fingerprints stale, which keeps that page from being written by the checkpoint under way.
test_a_group_is_not_closed_while_one_of_its_count_pages_is_unwritten() {
	local start=$((1 << 30)) group writer
	# Only a device this large gives each GiB of the volume a group of its own.
	add_layer data "$HUGE" 16384
	add_layer gate "$META"
	add_layer meta /dev/mapper/gate
	find_sysfs /dev/mapper/meta
	in_flight=$FOUND/inflight
	format_volume /dev/mapper/data /dev/mapper/meta 4G
	start_volume commit_interval_ms 600000 lazy_delay_ms 0 discard_passdown off
	put $L 1 --size 16K
	put $M 2 --size 256K --flush
	find_physical $((1 << 18))
	group=$((PHYSICAL >> 15))
	find_physical $((2 << 18))
	assert_ne $((PHYSICAL >> 15)) $group "M's group"
	# This closes L's group, and uses up the allowance for the fingerprints of small overwrites.
	put $M 3 --size 256K --request 4K --flush-each

	trim $((start + 4096))
	stall_commit
	trim $((start + 8192))
	finish_commit

	stall_commit
	counter write_requests
	put $L 4 &
	writer=$!
	wait_until 30 counter_reaches write_requests $((VALUE + 1))
	pause 0.5
	# The commit that the overwrite waits for must not make up for the page.
	set_live lazy_delay_ms 600000
	finish_commit
	wait $writer

	cut_power data meta
	check_volume
	start_volume
	wait_for_recount
	assert_counter data_blocks_used eq 66
	expect $((start + 4096)) 0 --size 8K
	finish
}

# A write that has to wait starts its stages again, and must then keep to the blocks that it chose.
test_a_write_keeps_its_places_when_the_profile_changes_under_it() {
	local i round pieces
	make_volume threshold 1 lazy_delay_ms 0 commit_interval_ms 1
	while :; do
		set_live profile flash
		set_live profile hdd
	done &
	for round in 1 2 3; do
		# Each overwrite finds four scattered blocks, and its last repeats its first.
		io write --offset ${round}G --size 2M --request 4K --scatter 2M --depth 8 --seed $round --flush
		pieces=(--offset "${round}G" --request 16K)
		for i in {0..127}; do pieces+=(--piece "1$round,$((3 * i)),3" --piece "1$round,$((3 * i)),1"); done
		io write "${pieces[@]}" --flush-each
		io read "${pieces[@]}"
	done
	kill $!
	wait $! || true
	assert_counter blocks_gathered gt 0
	assert_counter blocks_written_in_place gt 0
	assert_contains "$(dedupctl verify v)" 'No damage'
	stop_and_check
}
