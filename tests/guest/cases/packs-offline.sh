# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# check, verify, repair, export and rehash on packs that the module made, and verify --mend.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# From layout.h.
ROOT=257 SECOND_SUPERBLOCK=6143

# make_packed METADATA|- [OPTION OF dedupctl format]...: leaves a volume of 8 MiB running, and its
# content in ./backup. It has 16 packs, with sharers of the first at 4M, and two copies of 16 plain
# blocks at 6M and 7M.
make_packed() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$1" 8M "${@:2}"
	start_volume compression on
	io write --size 2M --text
	pack_regions 0
	send clone 4 1024 8
	io write --offset 6M --size 64K --seed 2
	send clone 1536 1792 16
	# One pack loses its last places, and another all but one.
	io discard --offset 224K --size 156K --flush
	assert_counter pack_blocks gt 0
	save_content backup
}

save_content() { dd if="$VOLUME" of="$1" bs=1M iflag=direct conv=sparse status=none; }

assert_content() {
	save_content content
	cmp content backup
}

# offline STATUS COMMAND [OPTION]...: sets OUTPUT.
offline() { assert_status "$1" dedupctl "$2" "${VOLUME_DEVICES[@]}" "${@:3}"; }

# assert_range START_KIB LENGTH_KIB [RESULT]: the last JSON report lists it as a mismatch.
assert_range() {
	local result=${3:+, \"result\": \"$3\"}
	assert_contains "$OUTPUT" "{\"start\": $(($1 << 10)), \"length\": $(($2 << 10)), \"trouble\": \"mismatch\"$result}"
}

# scribble DEVICE|FILE BLOCK
scribble() { dd if=/dev/urandom of="$1" bs=4K seek="$2" count=1 conv=notrunc,fsync status=none; }

# spoil_pack LOGICAL BLOCK_OF_THE_PACK
spoil_pack() {
	find_physical "$1"
	scribble "$DATA" $(((PHYSICAL >> 5 & (1 << 44) - 1) + $2))
}

spoil_plain() {
	find_physical "$1"
	scribble "$DATA" "$PHYSICAL"
}

# Stops the volume, and compares the module's figures with those of check.
stop_and_compare() {
	local key expected=()
	wait_for_recount
	for key in data_blocks_saved compression_blocks_saved pack_blocks packed_blocks; do
		counter $key
		expected+=("\"$key\": $VALUE,")
	done
	stop_and_check
	for key in "${expected[@]}"; do assert_contains "$CHECKED" "$key"; done
}

test_the_tools_read_and_count_packs_as_the_module_does() {
	make_packed -
	stop_and_compare
	offline 0 verify --json
	assert_contains "$OUTPUT" '"unchecked_blocks": 0'
	offline 0 export copy
	cmp copy backup

	start_volume
	io discard --offset 512K --size 4K --flush
	save_content backup
	cut_power data
	check_volume
	start_volume
	wait_for_recount
	counter packed_blocks
	assert_contains "$CHECKED" "\"packed_blocks\": $VALUE,"
	stop_and_compare
}

test_mend_takes_plain_and_packed_blocks_from_any_sharers_address() {
	make_packed -
	spoil_pack 0 1
	spoil_plain 1537
	restart_volume
	assert_status 1 dedupctl verify v --json
	assert_range 0 128
	assert_range 4096 32
	assert_range 6148 4
	assert_range 7172 4
	assert_counter bad_blocks eq 2
	io read --offset 128K --piece 1,32,24 --text

	# The first two have a sharer with the right content, and the last has none.
	cp backup older
	for block in 5 1537 20; do scribble older $block; done
	assert_status 1 dedupctl verify v --mend older --json
	assert_range 0 80 mended
	assert_range 80 4 backup_differs
	assert_range 84 44 mended
	assert_range 4096 32 mended
	assert_range 6148 4 mended
	assert_range 7172 4 mended
	assert_unreadable --offset 80K
	assert_status 0 dedupctl verify v --mend backup
	assert_counter bad_blocks eq 0
	cut_power data
	start_volume
	assert_content
	stop_and_compare
}

test_a_stopped_volume_is_mended_in_place_and_its_packs_once_it_runs() {
	make_packed "$META"
	spoil_pack 0 1
	spoil_pack 128 0
	spoil_plain 1537
	stop_volume
	offline 1 export copy --keep-going --json
	assert_range 0 128
	offline 1 verify --mend backup --json
	assert_range 0 128 packed
	assert_range 512 128 packed
	assert_range 7172 4 mended

	start_volume
	assert_counter bad_blocks eq 2
	io read --offset 7M --size 64K --seed 2
	assert_status 1 dedupctl verify v --mend "$VOLUME"
	assert_contains "$OUTPUT" "the volume itself"
	assert_status 1 dedupctl verify v --mend backup --json
	assert_range 0 128 mended
	# The fingerprints were in the block that is gone.
	assert_range 512 128 no_fingerprint
	dd if=backup of="$VOLUME" bs=128K skip=4 seek=4 count=1 oflag=direct conv=fsync status=none
	assert_content
	assert_status 0 dedupctl verify v
	stop_and_compare
}

test_packs_survive_a_rehash_a_new_uuid_and_the_loss_of_all_but_the_leaves() {
	make_packed - --hash sha256
	stop_volume
	offline 0 rehash --json
	assert_contains "$OUTPUT" '"unchecked_blocks": 0'
	offline 0 new-uuid
	for block in 0 $SECOND_SUPERBLOCK $ROOT $((ROOT + 1)); do scribble "$DATA" "$block"; done
	offline 0 repair --size 8M
	assert_contains "$OUTPUT" "and is now auto"
	start_volume
	assert_counter packs_feature eq true
	assert_content
	assert_status 0 dedupctl verify v
	io discard --size 5M --flush
	assert_counter pack_blocks eq 0
	stop_and_compare
}

test_older_metadata_keeps_only_the_packs_that_it_meant() {
	make_packed "$META"
	stop_volume
	dd if="$META" of=meta.img bs=1M count=24 iflag=direct conv=sparse status=none
	start_volume compression on
	find_physical 128
	io discard --offset 512K --size 128K --flush
	stop_volume
	scribble "$DATA" $((PHYSICAL >> 5 & (1 << 44) - 1))
	dd if=meta.img of="$META" bs=1M oflag=direct status=none
	offline 1 repair --accept-older --json
	assert_contains "$OUTPUT" '"newly_lost_blocks": 32'
	assert_contains "$OUTPUT" '"unproven_blocks": 0'
	start_volume
	assert_unreadable --offset 512K
	dd if=backup of="$VOLUME" bs=128K skip=4 seek=4 count=1 oflag=direct status=none
	assert_content
	stop_and_compare
}
