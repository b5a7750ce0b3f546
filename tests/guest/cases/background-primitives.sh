# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The messages that a background pass is made of, as a wrong or hostile daemon could send them.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

test_share_links_only_equal_blocks() {
	make_volume policy off
	io write --size 16K
	io write --offset 1M --piece 1,0,2 --piece 2,0,1 --piece 0,0,1
	find_physical 0
	assert_reply eedu share 256 "$PHYSICAL" 4 whole
	assert_reply ssdu share 256 "$PHYSICAL" 4
	assert_reply kk,d share 256 "$PHYSICAL" 2 256 $((PHYSICAL + 1)) 1
	send commit
	assert_counter data_blocks_used eq 5
	io write --size 16K --seed 3
	assert_counter blocks_copied_on_write eq 2
	io read --offset 1M --piece 1,0,2 --piece 2,0,1 --piece 0,0,1
	stop_and_check
}

test_wrong_arguments_cost_no_data() {
	local words freed
	make_volume policy off discard_passdown off
	io write --size 1M
	io write --offset 2M --size 1M --flush
	find_physical 512
	freed=$PHYSICAL
	io discard --offset 2M --size 1M --flush
	# Free blocks that still hold the same bytes, the superblock, tables, map pages, and no block.
	for PHYSICAL in "$freed" 0 256 $((freed - 255)) $((freed + 256)) 262143 $((1 << 43)) \
		18446744073709551615; do
		capture dmsetup message v 0 share 0 "$PHYSICAL" 256
		((STATUS != 0)) || assert_matches "$OUTPUT" '^[dkb]{256}$' "sharing block $PHYSICAL"
	done
	for words in 'share 1048576 5000 1' 'share 0 5000 257' \
		'share 0 5000' 'move 1048575 2' 'move 1 18446744073709551615' 'verify 1048577 0'; do
		# shellcheck disable=SC2086 # the words of a message
		assert_fails dmsetup message v 0 $words
	done
	assert_counter background_blocks_shared eq 0
	assert_counter mode eq rw
	io read --size 1M
	stop_and_check
}

test_move_makes_shared_blocks_private_and_contiguous() {
	make_volume profile flash
	io write --size 1M --distinct 3
	assert_reply 'next 256' move 0 256
	send commit
	assert_counter data_blocks_used eq 256
	find_physical 0
	assert_reply "0 $PHYSICAL 256 1,next 256" map 0 256
	io read --size 1M --distinct 3
	stop_and_check
}

test_a_move_to_a_place_takes_all_of_it_or_nothing() {
	local first blocks place
	make_volume policy off
	io write --size 1M --flush
	find_physical 0
	io discard --offset 40K --size 32K
	send commit
	send free "$PHYSICAL"
	read -r first blocks <<<"$REPLY"
	assert_eq "$first $blocks" "$((PHYSICAL + 10)) 8" 'the first free run'
	assert_matches "$REPLY" 'next 32768$'
	assert_reply 'next 262144' free 262144
	assert_reply 'next 18446744073709551615' free 18446744073709551615
	# Too short a run, data, tables, the backup superblock, two groups, and no block.
	for place in "$first" "$PHYSICAL" 1 256 6140 32764 32768 262140 $((1 << 43)) 18446744073709551615; do
		assert_fails dmsetup message v 0 move 100 9 "$place"
		assert_contains "$OUTPUT" 'No space'
	done
	assert_fails dmsetup message v 0 move 100 8 0
	assert_counter background_blocks_moved eq 0
	assert_reply 'next 108' move 100 8 "$first"
	assert_reply "100 $first 8 1,next 108" map 100 8
	assert_counter mode eq rw
	io read --offset 400K --piece 1,100,8
	stop_and_check
}

test_a_move_reaches_groups_that_were_never_used() {
	local first
	format_volume "$HUGE" - 4G
	start_volume
	io write --size 64K
	send free $((127 * 32768))
	read -r first _ <<<"$REPLY"
	assert_reply "next $((128 * 32768))" free $((128 * 32768))
	assert_reply 'next 16' move 0 16 "$first"
	restart_volume
	assert_reply "0 $first 16 1,next 16" map 0 16
	io read --size 64K
	stop_and_check
}

test_changes_survive_a_restart_and_a_crash_lists_everything() {
	local history generation all=1048576
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume policy off
	io write --size 6M
	send cursor
	read -r history generation <<<"$REPLY"
	assert_reply "next $all" changed "$history" "$generation" 0 $all
	io write --offset 2M --seed 2
	restart_volume
	assert_reply "512 512,next $all" changed "$history" "$generation" 0 $all
	io discard --offset 4M --size 512 --flush
	assert_reply "512 1024,next $all" changed "$history" "$generation" 0 $all
	cut_power data
	start_volume policy off
	assert_reply "0 1536,next $all" changed "$history" "$generation" 0 $all
	stop_and_check
}

test_discards_and_zeros_are_changes() {
	local history generation
	make_volume
	io write --size 12M
	send cursor
	read -r history generation <<<"$REPLY"
	io discard --size 2M
	io zero --offset 4M --size 8K
	io write --offset 8M --seed 0
	assert_reply '0 512,1024 512,2048 512,next 3072' changed "$history" "$generation" 0 3072
}

test_nothing_is_cloned_under_setro() {
	make_volume
	io write --size 8K
	blockdev --setro "$VOLUME"
	assert_fails dmsetup message v 0 clone 0 256 2
	assert_contains "$OUTPUT" 'Read-only'
	io read --offset 1M --size 8K --seed 0
}

test_heat_is_drained_once() {
	make_volume
	io write --offset 2M --size 1M
	io read --offset 2M --size 1M
	send heat 0
	assert_matches "$REPLY" $'^1 256 0 256 [0-9]+\nnext 0$'
	assert_reply 'next 0' heat 0
	io read --offset 2080K --size 16K --any
	io read --offset 2200K --size 12K --any
	send heat 0
	assert_matches "$REPLY" '^1 4 3 0 '
}

# Both ends keep changing between two contents, so some offers are right at any moment.
share_beside_writers() {
	local round offset seed writers=()
	make_volume policy off commit_interval_ms 20
	for offset in 0 2M; do
		io write --offset $offset --size 256K
		for seed in 1 2; do
			dedup-workload write "$VOLUME" --offset $offset --size 256K --request 16K --seed $seed \
				--loop >/dev/null &
			writers+=($!)
		done
	done
	io write --offset 4M --size 256K
	for ((round = 0; round < $1; round++)); do
		find_physical $((round % 2 * 512))
		send share $((512 - round % 2 * 512)) "$PHYSICAL" 64 1024 "$PHYSICAL" 64
		send move $((round % 3 * 512)) 64
		io read --offset 4M --size 256K
	done
	kill "${writers[@]}"
	for round in "${writers[@]}"; do wait "$round"; done
	assert_counter background_blocks_shared gt 0
	io read --size 256K --or 2
	io read --offset 2M --size 256K --or 2
	stop_and_check
}

test_sharing_and_moving_beside_writers_of_both_ends() { share_beside_writers 4; }
soak_sharing_and_moving_beside_writers_for_long() { share_beside_writers 300; }
