# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Inline deduplication.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

shares_exactly() {
	format_volume "$DATA" - 1G --hash "$1"
	start_volume profile flash
	io write --size 4M --request 4K --duplicates 75 --depth 32 --flush
	assert_counter data_blocks_used eq 256
	io write --offset 8M --size 4M --duplicates 75 --flush
	assert_counter data_blocks_used eq 256
	assert_counter data_blocks_saved eq 1792
	io write --offset 16M --size 1M --seed 2 --distinct 3 --flush
	assert_counter data_blocks_used eq 259
	restart_volume
	io read --size 4M --duplicates 75
	io read --offset 8M --size 4M --duplicates 75
	io read --offset 16M --size 1M --seed 2 --distinct 3
	stop_and_check
}

test_sha256_shares_across_and_inside_requests() { shares_exactly sha256; }
test_xxhash64_shares_across_and_inside_requests() { shares_exactly xxhash64; }

test_a_sha256_match_costs_no_io_unless_verify_is_always() {
	format_volume "$DATA" - 1G --hash sha256
	start_volume commit_interval_ms 3600000
	io write --size 512K --flush
	mark_requests "$DATA"
	io write --offset 512K --size 512K --request 64K
	count_requests "$DATA"
	assert_eq "$READS $BLOCKS_WRITTEN" '0 0' 'reads and writes'
	assert_counter write_requests_removed eq 8
	set_live verify always
	io write --offset 1M --size 512K --flush
	assert_counter blocks_compared eq 128
	assert_counter data_blocks_used eq 128
	stop_and_check
}

# On flash every match is a candidate for sharing, however short its run.
make_volume_with_collisions() {
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume profile flash
}

test_blocks_with_one_xxhash64_and_different_bytes_stay_apart() {
	make_volume_with_collisions
	io write --size 128K --request 64K --twins 16 --flush
	assert_counter compare_mismatches eq 16
	assert_counter data_blocks_used eq 32
	io read --size 128K --twins 16
	stop_and_check
}

test_colliding_blocks_stay_apart_inside_one_request_and_in_concurrent_ones() {
	make_volume_with_collisions
	io write --size 128K --twins 1 --flush
	io write --offset 1M --size 512K --seed 2 --twins 1 --request 4K --depth 32 --flush
	assert_counter data_blocks_used eq 160
	io read --size 128K --twins 1
	io read --offset 1M --size 512K --seed 2 --twins 1
	stop_and_check
}

test_a_block_can_be_overwritten_with_its_own_collision() {
	make_volume_with_collisions
	io write --size 8K --distinct 1 --flush
	io write --size 8K --twins 1 --flush
	io read --size 8K --twins 1
	io write --size 8K --distinct 1 --flush
	io read --size 8K --distinct 1
	stop_and_check
}

test_policy_off_shares_nothing_and_reports_no_savings() {
	make_volume policy off
	io write --size 1M --distinct 1
	io write --offset 1M --size 1M --seed 0 --flush
	assert_counter data_blocks_used eq 256
	assert_counter data_blocks_saved eq 0
	set_live policy full
	io write --offset 2M --size 1M --seed 2 --distinct 1 --flush
	assert_counter data_blocks_used eq 257
	stop_and_check
}

test_sectors_written_into_a_shared_block_leave_its_other_users_alone() {
	make_volume profile flash
	io write --size 1M
	io write --offset 1M --size 1M --flush
	io write --size 1M --seed 2 --request 512 --depth 32 --flush
	io read --size 1M --seed 2
	io read --offset 1M --size 1M
	assert_counter data_blocks_used eq 512
	# Blocks that were put together from sectors are shared like any others.
	io write --size 1M --request 1536 --depth 8 --flush
	assert_counter data_blocks_used eq 256
	io read --size 1M
	stop_and_check
}

test_a_block_is_freed_with_its_last_reference() {
	make_volume
	io write --size 4M --distinct 1 --flush
	io discard --size 4092K --flush
	assert_counter data_blocks_used eq 1
	io write --offset 8M --size 1M --seed 2 --flush
	io read --offset 4092K
	io discard --offset 4092K --flush
	assert_counter data_blocks_used eq 256
	stop_and_check
}

test_a_replayed_trace_leaves_its_distinct_blocks_and_a_bad_line_is_named() {
	local a=0123456789abcdef0123456789abcdef b=fedcba9876543210fedcba9876543210
	printf '1 2 a name %s\r\n' "0 8 W 6 0 $a" "800 16 W 6 0 ${a^^}$b" "8 8 R 6 0 $b" "16 8 W 6 0 $b" \
		'16 8 W 6 0 620f0b67a91f7f74151bc5be745b7110' >trace
	make_volume profile flash
	assert_eq "$(dedup-workload replay trace "$VOLUME")" 'writes=4 mapped=3 distinct=2'
	assert_counter data_blocks_used eq 2
	echo "1 2 name 8x 8 W 6 0 $a" >>trace
	assert_fails dedup-workload replay trace "$VOLUME"
	assert_contains "$OUTPUT" "trace:6: sector '8x'"
	stop_and_check
}
