# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# check, verify, repair and export, on volumes that the module wrote and then starts again.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# From layout.h and format.h.
DIRECTORY=256 ROOT=257 SECOND_SUPERBLOCK=6143

# Two copies of one MiB in different leaves, and another MiB far away.
write_sample() {
	io write --size 1M
	io write --size 1M --offset 4M
	io write --size 1M --offset 60M --seed 2 --flush
}

read_sample() {
	io read --size 1M
	io read --size 1M --offset 4M
	io read --size 1M --offset 60M --seed 2
}

# make_sample METADATA|- [OPTION OF dedupctl format]...: leaves a volume of 64 MiB running.
make_sample() {
	format_volume "$DATA" "$1" 64M "${@:2}"
	start_volume
	write_sample
}

# wipe DEVICE BLOCK [COUNT]
wipe() { dd if=/dev/zero of="$1" bs=4K seek="$2" count="${3:-1}" oflag=direct status=none; }

# offline STATUS COMMAND [OPTION]...: sets OUTPUT.
offline() { assert_status "$1" dedupctl "$2" "${VOLUME_DEVICES[@]}" "${@:3}"; }

# assert_range START_KIB LENGTH_KIB TROUBLE: the last JSON report lists it.
assert_range() {
	assert_contains "$OUTPUT" "{\"start\": $(($1 << 10)), \"length\": $(($2 << 10)), \"trouble\": \"$3\"}"
}

test_repair_rebuilds_superblocks_root_and_counts() {
	make_sample - --hash xxhash64
	stop_volume
	wipe "$DATA" 0
	wipe "$DATA" $SECOND_SUPERBLOCK
	wipe "$DATA" $ROOT 8
	offline 1 check
	offline 1 repair --dry-run
	offline 0 repair --size 64M
	assert_contains "$OUTPUT" "--revert dedup-"
	offline 0 repair --revert dedup-*.undo
	offline 1 check
	offline 0 repair --size 64M --undo undo
	start_volume
	io write --size 2M --offset 8M --seed 3
	read_sample
	stop_and_check
	offline 0 verify
	offline 1 repair --revert undo
	assert_contains "$OUTPUT" "since been started"
}

test_an_interrupted_repair_keeps_the_volume_from_starting() {
	local sectors
	make_sample - --hash xxhash64
	stop_volume
	wipe "$DATA" $ROOT
	# The same disk, but writes to the root fail.
	sectors=$(blockdev --getsz "$DATA")
	dmsetup create failing <<-EOF
		0 $((ROOT * 8)) linear $DATA 0
		$((ROOT * 8)) 8 error
		$((ROOT * 8 + 8)) $((sectors - ROOT * 8 - 8)) linear $DATA $((ROOT * 8 + 8))
	EOF
	dmsetup mknodes failing
	assert_status 1 dedupctl repair /dev/mapper/failing
	assert_contains "$OUTPUT" "unfinished"
	dmsetup remove failing

	assert_status 1 dedupctl start v "$DATA" --read-only
	assert_contains "$OUTPUT" "run dedupctl repair again"
	offline 1 check
	assert_contains "$OUTPUT" "interrupted"
	offline 0 repair
	start_volume
	read_sample
	stop_and_check
}

test_repair_after_a_power_cut_finds_the_leaves() {
	add_layer meta "$META"
	make_sample /dev/mapper/meta
	io write --size 64K --offset 60M --seed 4
	cut_power meta
	offline 0 check --json
	assert_contains "$OUTPUT" '"clean": false'
	offline 0 verify
	wipe "$META" $ROOT
	wipe "$DATA" 0
	offline 0 repair
	start_volume
	io read --size 1M --offset 4M
	io read --size 64K --offset 60M --seed 4 --or 2
	assert_counter logical_blocks_mapped eq 768
	stop_and_check
}

test_lost_ranges_fail_to_read_until_rewritten() {
	local block slot
	format_volume "$DATA" "$META" 64M --hash xxhash64
	start_volume
	io write --size 1M --offset 2M --flush
	stop_volume
	# Follow the map down to the second leaf. An entry has 7 bytes.
	block=$ROOT
	for slot in 0 0 0 1; do block=$(($(od -An -tu4 -j $((block * 4096 + slot * 7)) -N4 "$META"))); done
	wipe "$META" $block
	offline 1 repair --json
	assert_range 2048 2048 lost
	offline 1 export copy
	offline 1 export copy --force --keep-going --json
	assert_range 2048 2048 lost

	start_volume
	assert_fails dd if="$VOLUME" of=/dev/null bs=4K skip=512 count=1 iflag=direct
	io write --size 1M --offset 2M --seed 2
	io read --size 1M --offset 2M --seed 2
	assert_fails dd if="$VOLUME" of=/dev/null bs=4K skip=768 count=1 iflag=direct
	io discard --size 1M --offset 3M
	io read --size 1M --offset 3M --seed 0
	assert_counter mode eq rw
	stop_and_check
	assert_contains "$CHECKED" '"lost_blocks": 0'
}

test_verify_names_every_sharer_of_a_flipped_bit() {
	local hash physical byte
	for hash in sha256 xxhash64; do
		make_sample - --hash $hash
		[[ $(dedupctl map v 8K 4K --json) =~ \"physical\":\ *([0-9]+) ]] || fail "8K is not mapped"
		physical=${BASH_REMATCH[1]}
		stop_volume
		offline 0 verify --json
		assert_contains "$OUTPUT" '"matching_blocks": 512'
		byte=$(od -An -tu1 -j "$physical" -N1 "$DATA")
		printf -v byte '\\x%x' $((byte ^ 1))
		printf %b "$byte" | dd of="$DATA" bs=1 seek="$physical" conv=fsync status=none
		offline 1 verify --json
		assert_contains "$OUTPUT" '"mismatched_blocks": 1'
		assert_range 8 4 mismatch
		assert_range 4104 4 mismatch
	done
}

test_export_equals_the_live_content() {
	make_sample - --hash xxhash64
	io write --offset 4097K --size 1536 --request 1536 --seed 5
	dd if="$VOLUME" of=live bs=1M iflag=direct conv=sparse status=none
	stop_volume
	offline 0 export copy
	cmp copy live
	assert_le "$(stat -c %b copy)" $((4 << 11)) "sectors in the sparse copy"

	dedup-workload write "$SPARE" --offset 30M --size 1M >/dev/null
	dedup-workload write "$SPARE" --offset 64M --size 4K >/dev/null
	offline 0 export "$SPARE"
	cmp -n 64M "$SPARE" live
	dedup-workload read "$SPARE" --offset 64M --size 4K >/dev/null
}

test_offline_tools_refuse_what_would_do_harm() {
	local command
	make_sample - --hash xxhash64
	for command in check verify repair; do
		offline 1 $command
		assert_contains "$OUTPUT" "in use"
	done
	stop_volume

	add_layer small "$SPARE" 63
	offline 1 export "$SPARE"
	assert_contains "$OUTPUT" "in use"
	offline 1 export /dev/mapper/small
	assert_contains "$OUTPUT" "too small"
	offline 1 export "$DATA" --force
	assert_contains "$OUTPUT" "itself"
	mkswap "$META" >/dev/null
	offline 1 export "$META"
	assert_contains "$OUTPUT" "swap"

	# The second superblock is still there, but the device has a new use.
	mkswap "$DATA" >/dev/null
	wipe "$DATA" $DIRECTORY
	offline 1 repair
	assert_contains "$OUTPUT" "swap"
	offline 0 repair --force
	start_volume
	read_sample
}
