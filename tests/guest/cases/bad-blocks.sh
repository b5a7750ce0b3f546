# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What the module does about data that has decayed on the device.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# Sets BAD to the blocks that a whole scrub names, and CHECKED_BLOCKS, UNCHECKED and UNRECORDED.
scrub() {
	local at=0 end word a b c
	send sizes
	read -r _ end _ <<<"$REPLY"
	BAD='' CHECKED_BLOCKS=0 UNCHECKED=0 UNRECORDED=0
	while ((at < end)); do
		send scrub "$at" $((end - at))
		while read -r word a b c; do
			case $word in
			next) at=$a ;;
			blocks) ((CHECKED_BLOCKS += a, UNCHECKED += b, UNRECORDED += c, 1)) ;;
			*) BAD+="$word $a;" ;;
			esac
		done <<<"$REPLY"
	done
}

make_layered_volume() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume "$@"
}

test_a_bad_block_fails_its_reads_and_gains_no_sharer() {
	make_layered_volume
	io write --size 16K
	io write --offset 1M --size 16K --flush
	decay 1
	scrub
	assert_eq "$BAD $CHECKED_BLOCKS $UNCHECKED" "$PHYSICAL differs; 4 0"
	assert_reply "$PHYSICAL 1 differs,next 0" damage 0
	assert_unreadable --size 16K
	assert_unreadable --offset $((257 * 4096 + 512)) --size 512
	assert_fails dedup-workload write "$VOLUME" --offset 4K --size 512
	io read --offset 8K --piece 1,2,2

	# The restore of one copy, and a fresh one, while the index still knows the block.
	io write --size 16K
	io write --offset 2M --size 16K --flush
	io read --size 16K
	io read --offset 2M --size 16K
	cut_power data
	start_volume
	assert_counter bad_blocks eq 1
	assert_unreadable --offset 1M --size 16K
	wait_for_recount
	io write --offset 1M --size 16K --flush
	assert_counter bad_blocks eq 0
	io read --offset 1M --size 16K
	restart_volume
	assert_counter bad_blocks eq 0
}

test_a_flushed_overwrite_of_a_bad_block_outlasts_a_power_cut() {
	make_layered_volume
	io write --size 16K --flush
	decay 2
	scrub
	assert_counter bad_blocks eq 1
	io write --offset 8K --seed 2 --flush
	assert_counter blocks_written_in_place eq 1
	cut_power data
	start_volume
	assert_counter bad_blocks eq 0
	io read --offset 8K --seed 2
}

test_a_block_that_is_sound_again_or_freed_in_a_crash_leaves_the_record() {
	make_layered_volume
	io write --size 16K --flush
	decay 0 2
	scrub
	assert_counter bad_blocks eq 2
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) >/dev/null
	scrub
	assert_eq "$BAD" "$((PHYSICAL + 1)) differs;"
	io read
	io discard --offset 4K --flush
	cut_power data
	start_volume
	wait_for_recount
	assert_counter bad_blocks eq 0
}

test_no_step_gives_a_bad_block_a_new_fingerprint() {
	local block
	make_layered_volume policy off
	io write --size 16K
	io write --offset 1M --size 16K --flush
	scrub
	assert_eq "$CHECKED_BLOCKS $UNCHECKED" '0 8'
	decay 0 3
	# None has been seen to be bad yet.
	assert_fails dedup-workload write "$VOLUME" --size 512
	assert_fails dmsetup message v 0 move 1 1
	send verify 2 1
	assert_reply "$PHYSICAL 3 differs,next 0" damage 0
	send fingerprints 0 4
	assert_matches "$REPLY" $'^3 [^\n]*\nnext 4$'
	assert_reply ddds share 256 "$PHYSICAL" 4
	send clone 0 512 1
	assert_unreadable --offset 2M
	for block in 0 1 2; do assert_unreadable --offset $((block * 4096)); done
}

move_clock() { busybox date -s "@$((EPOCHSECONDS + $1))" >/dev/null; }

test_a_digest_stands_in_for_a_comparison_only_for_an_hour() {
	make_layered_volume
	# Back first: a step forward would end the test's time.
	move_clock -3601
	io write --size 8K
	io write --offset 1M --size 8K --flush
	assert_counter blocks_compared eq 0
	decay 0
	move_clock 3601
	io write --offset 2M --size 8K
	assert_counter blocks_compared eq 2
	assert_counter bad_blocks eq 1
	io read --offset 2M --size 8K
	io write --offset 3M --size 8K
	assert_counter blocks_compared eq 2
}

# Scattered overwrites use up the allowance for fingerprints, which leaves the whole group stale.
decay_beside_overwrites() {
	make_volume
	io write --size 96M
	restart_volume
	io write --size 1M --request 4K --offset 4K --scatter 95M --seed 2 --flush
	decay 0
	"$@"
	scrub
	assert_eq "$BAD" "$PHYSICAL differs;"
	assert_le "$UNCHECKED" 256
}

list_fingerprints() { send fingerprints 0 512; }

test_the_pass_hides_no_decay_beside_overwrites() { decay_beside_overwrites list_fingerprints; }
test_a_restart_hides_no_decay_beside_overwrites() { decay_beside_overwrites restart_volume; }

test_the_scrub_reads_a_shared_block_once() {
	make_volume profile flash
	io write --size 4M --distinct 4 --flush
	mark_requests "$DATA"
	scrub
	count_requests "$DATA"
	assert_eq "$CHECKED_BLOCKS $BLOCKS_READ" '4 4'
	send verified 4 0 0 0
	restart_volume
	assert_counter verified_blocks eq 4
	assert_counter verified_at gt 0
}

test_the_scrub_finds_nothing_beside_writers() {
	local round options writers=()
	make_volume commit_interval_ms 20
	io write --size 1M
	for options in '--seed 2 --request 4K' '--seed 3 --request 64K' '--seed 0 --request 16K'; do
		# shellcheck disable=SC2086 # several options
		dedup-workload write "$VOLUME" --size 1M $options --loop >/dev/null &
		writers+=($!)
	done
	for ((round = 0; round < 12; round++)); do
		send scrub 0 4096
		assert_matches "$REPLY" '^blocks'
	done
	kill "${writers[@]}"
	for round in "${writers[@]}"; do wait "$round"; done
	scrub
	assert_eq "$BAD" ''
	stop_and_check
}

test_reads_fail_also_for_more_bad_blocks_than_the_record_holds() {
	# With a metadata device, one write lies in one piece. So much SHA-256 is slow when emulated.
	format_volume "$DATA" "$META" 4G --hash xxhash64
	start_volume
	io write --size 24M --seed 3
	io write --offset 24M --size 336M
	io write --offset 1G --size 1M --seed 2 --flush
	decay 6144 $((336 * 256))
	scrub
	assert_gt "$UNRECORDED" 0
	stop_volume
	start_volume
	assert_counter bad_blocks_overflowed eq true
	assert_unreadable --offset 359M
	io read --offset 1G --size 1M --seed 2
	io discard --size 360M --flush
	scrub
	send verified "$CHECKED_BLOCKS" "$UNCHECKED" "$UNRECORDED" 0
	restart_volume
	assert_counter bad_blocks_overflowed eq false
	assert_counter bad_blocks eq 0
}

test_a_damaged_record_has_every_read_checked() {
	make_volume
	io write --size 16K --flush
	decay 1
	scrub
	stop_volume
	dedup-workload write "$DATA" --offset $(((256 + 47) * 4096)) >/dev/null
	start_volume
	assert_counter bad_blocks_overflowed eq true
	io read
	assert_unreadable --offset 4K
	assert_counter bad_blocks eq 1
}

# The first overwrite takes the block off the record, but only in memory.
test_a_forced_overwrite_of_a_block_that_was_just_mended_outlasts_a_power_cut() {
	modprobe null_blk gb=1 memory_backed=1 || skip 'this kernel has no null_blk'
	trap 'dmsetup remove_all; busybox rmmod null_blk' EXIT
	DATA=/dev/nullb0
	make_layered_volume commit_interval_ms 600000
	io write --size 16K --flush
	decay 1
	scrub
	io write --offset 4K --seed 2
	io write --offset 4K --seed 3 --fua
	cut_power data
	start_volume
	io read --offset 4K --seed 3
}
