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
	make_sample -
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
	make_sample -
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
	format_volume "$DATA" "$META" 64M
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

# find_stored OFFSET: sets STORED to the byte of $DATA that holds this one of the running volume.
find_stored() {
	[[ $(dedupctl map v "$1" 4K --json) =~ \"physical\":\ *([0-9]+) ]] || fail "$1 is not mapped"
	STORED=${BASH_REMATCH[1]}
}

flip_stored_bit() {
	local byte
	byte=$(od -An -tu1 -j "$STORED" -N1 "$DATA")
	printf -v byte '\\x%x' $((byte ^ 1))
	printf %b "$byte" | dd of="$DATA" bs=1 seek="$STORED" conv=fsync status=none
}

test_verify_names_every_sharer_of_a_flipped_bit() {
	local hash
	for hash in sha256 xxhash64; do
		make_sample - --hash $hash
		find_stored 8K
		stop_volume
		offline 0 verify --json
		assert_contains "$OUTPUT" '"matching_blocks": 512'
		flip_stored_bit
		offline 1 verify --json
		assert_contains "$OUTPUT" '"mismatched_blocks": 1'
		assert_range 8 4 mismatch
		assert_range 4104 4 mismatch
	done
}

test_what_verify_records_fails_to_read_until_it_is_restored() {
	make_sample "$META"
	find_stored 8K
	stop_volume
	flip_stored_bit
	offline 1 export copy
	blockdev --setro "$META"
	capture dedupctl verify "${VOLUME_DEVICES[@]}"
	blockdev --setrw "$META"
	assert_matches "$OUTPUT" "NOT UPDATED.*read-only"
	assert_contains "$OUTPUT" "DAMAGED"
	offline 1 verify
	offline 1 check

	start_volume
	assert_counter bad_blocks eq 1
	assert_fails dd if="$VOLUME" of=/dev/null bs=4K skip=1026 count=1 iflag=direct
	write_sample
	read_sample
	stop_and_check
	offline 0 verify
}

test_verify_and_repair_do_not_write_beside_a_running_volume() {
	local second
	make_sample -
	find_stored 8K
	restart_volume
	flip_stored_bit
	modprobe loop
	second=$(losetup --find --show --direct-io=on "$DATA")
	assert_status 1 dedupctl verify "$second"
	assert_matches "$OUTPUT" "NOT UPDATED.*same UUID"
	assert_status 1 dedupctl repair "$second" --sector-size 4096
	assert_contains "$OUTPUT" "same UUID"
}

test_repair_takes_an_older_metadata_device_on_request() {
	add_layer meta "$META" 32
	make_sample /dev/mapper/meta
	stop_volume
	dd if="$META" of="$SPARE" bs=1M count=32 iflag=direct conv=sparse,fsync status=none
	start_volume
	io write --size 4K --offset 60M --seed 3 --flush
	stop_volume

	VOLUME_META=$SPARE VOLUME_DEVICES=("$DATA" --metadata "$SPARE")
	assert_fails start_volume
	offline 1 repair
	assert_contains "$OUTPUT" "metadata device is older"
	offline 1 repair --accept-older --json
	assert_range $((60 << 10)) 4 lost
	assert_fails dmsetup create v --table "0 $VOLUME_SECTORS dedup $DATA /dev/mapper/meta"
	start_volume
	assert_counter lost_blocks eq 1
	assert_fails dd if="$VOLUME" of=/dev/null bs=4K skip=$((60 << 8)) count=1 iflag=direct
	io read --size 1M --offset 4M
	stop_and_check

	wipe "$SPARE" 0
	wipe "$SPARE" $SECOND_SUPERBLOCK
	offline 0 repair
	start_volume
	stop_and_check
}

test_repair_takes_an_older_copy_of_a_member_on_request() {
	add_layer meta "$META" 32
	dedup-make-members "$DATA" /dev/mapper/meta
	VOLUME_DATA=$DATA VOLUME_META=/dev/mapper/meta VOLUME_SECTORS=$((4 << 21))
	start_volume
	dmsetup message v 0 grant 1 own >/dev/null
	write_sample
	stop_volume
	dd if="$META" of="$SPARE" bs=1M count=32 iflag=direct conv=sparse,fsync status=none
	start_volume
	stop_volume

	VOLUME_META=$SPARE VOLUME_DEVICES=("$DATA" --metadata "$SPARE")
	assert_fails start_volume
	offline 0 repair --accept-older
	assert_fails dmsetup create v --table "0 $VOLUME_SECTORS dedup $DATA /dev/mapper/meta"
	start_volume
	read_sample
}

test_a_short_device_is_saved_and_made_to_fit() {
	make_sample -
	stop_volume
	offline 0 export whole
	add_layer short "$DATA" 1023
	VOLUME_DATA=/dev/mapper/short VOLUME_DEVICES=(/dev/mapper/short)
	assert_fails start_volume
	offline 0 export copy
	cmp whole copy
	offline 0 repair --accept-shorter
	start_volume
	read_sample
	io write --size 1M --offset 8M --seed 3
	stop_and_check
}

test_a_volume_on_a_disk_with_larger_sectors_is_saved_and_converted() {
	make_sample -
	stop_volume
	modprobe loop
	VOLUME_DATA=$(losetup --find --show --sector-size 4096 "$DATA")
	VOLUME_DEVICES=("$VOLUME_DATA")
	assert_fails start_volume
	offline 0 check
	offline 0 verify
	offline 0 export copy
	offline 1 repair --sector-size 512
	offline 0 repair --sector-size 4096
	start_volume
	read_sample
	stop_and_check
}

test_export_equals_the_live_content() {
	make_sample -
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
	make_sample -
	for command in check repair; do
		offline 1 $command
		assert_matches "$OUTPUT" "in use|running"
	done
	offline 2 verify --read-only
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
