# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# What the module and the pass make of a rehashed volume. golden.sh rehashes those of release 0.1.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# old_volume METADATA|-: a running volume with SHA-256 and 64 different blocks.
old_volume() {
	format_volume "$DATA" "$1" 1G --hash sha256
	start_volume
	io write --size 256K --flush
}

# rehash STATUS: sets REPORT.
rehash() {
	assert_status "$1" dedupctl rehash "${VOLUME_DEVICES[@]}" --json
	REPORT=$OUTPUT
}

assert_all_verified() {
	REPORT=$(dedupctl verify v --json) || fail "verify found damage: $REPORT"
	assert_reported checked_blocks eq 64
}

test_a_decayed_block_stays_bad_until_it_is_written() {
	old_volume -
	find_physical 5
	assert_status 1 dedupctl rehash v
	assert_contains "$OUTPUT" 'needs it stopped'
	stop_volume
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --seed 9 >/dev/null
	rehash 1
	assert_reported mismatched_blocks eq 1
	start_volume
	assert_counter bad_blocks eq 1
	assert_status 1 dedupctl verify v
	assert_fails dedup-workload read "$VOLUME" --offset 20K --any
	io write --size 256K --flush
	assert_all_verified
	stop_and_check
}

test_the_next_pass_finds_copies_of_what_it_had_indexed() {
	old_volume "$META"
	optimize --all
	stop_volume
	rehash 0
	start_volume policy off
	busybox dd if="$VOLUME" of="$VOLUME" bs=4096 seek=9000 count=64 oflag=direct status=none
	io flush
	assert_counter data_blocks_used eq 128
	set_live settle_seconds 0
	optimize
	io flush
	assert_counter data_blocks_used eq 64
	io read --size 256K
	stop_and_check
}

test_an_interrupted_rehash_is_refused_until_it_is_run_again() {
	local tables=2048 backup=$((6143 * 8))
	old_volume "$META"
	stop_volume
	# The mark reaches the superblock, and then the flush fails.
	modprobe dm-flakey
	find_sectors "$META"
	dmsetup create failing <<-EOF
		0 $tables linear $META 0
		$tables $((backup - tables)) flakey $META $tables 0 1000 1 error_writes
		$backup $((SECTORS - backup)) linear $META $backup
	EOF
	assert_status 1 dedupctl rehash "$DATA" --metadata /dev/mapper/failing
	assert_contains "$OUTPUT" unfinished
	dmsetup remove failing
	assert_fails dmsetup create v --readonly --table "$TABLE"
	assert_status 1 dedupctl start v "${VOLUME_DEVICES[@]}"
	assert_contains "$OUTPUT" 'rehash again'
	rehash 0
	assert_reported resumed eq true
	start_volume
	io read --size 256K
	assert_all_verified
	stop_and_check
}
