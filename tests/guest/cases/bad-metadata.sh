# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# A bad sector of a leaf or of a page of counts harms nothing else.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# On the metadata device: the first leaf, which follows its three parents, and the first page of counts.
LEAF=508 COUNTS=258

# A stopped volume with 2 MiB twice, and 1 MiB more.
written_volume() {
	add_layer meta "$META"
	format_volume "$DATA" /dev/mapper/meta 4G
	start_volume
	io write --size 2M
	io write --offset 2M --size 2M
	io write --offset 4M --size 1M --seed 2
	stop_and_check
}

# spoil BLOCK SECTOR [SECTORS]: keeps what was there in ./sound.
spoil() {
	busybox dd if="$META" of=sound bs=4096 skip="$1" count=1 iflag=direct status=none
	dedup-workload write "$META" --offset $(($1 * 4096 + $2 * 512)) --size $((${3:-1} * 512)) --seed 9 >/dev/null
}

test_a_bad_sector_of_a_leaf_fails_only_its_own_addresses() {
	written_volume
	spoil $LEAF 1
	start_volume
	assert_unreadable --offset 256K
	assert_unreadable --offset 508K
	io read --size 256K
	io read --offset 512K --piece 1,128,384
	io read --offset 2M --size 2M
	io write --offset 1M --seed 3 --flush
	assert_counter mode eq rw
	assert_counter bad_map_pages ge 1

	# Nothing has been written over it, so it is not lost if the device comes to read it.
	stop_volume
	busybox dd if=sound of="$META" bs=512 skip=1 seek=$((LEAF * 8 + 1)) count=1 conv=fsync status=none
	start_volume
	io read --size 1M
	stop_and_check
}

test_a_recount_gives_up_a_bad_sector_before_it_frees_its_blocks() {
	written_volume
	start_volume
	io write --offset 8M --seed 3 --flush
	cut_power meta
	spoil $LEAF 1
	start_volume
	wait_for_recount
	assert_counter mode eq rw
	io write --offset 256K --seed 4
	io read --offset 256K --seed 4
	assert_unreadable --offset 260K
	stop_volume
	capture dedupctl check "${VOLUME_DEVICES[@]}" --json
	REPORT=$OUTPUT
	assert_reported lost_blocks eq 63
	assert_reported logical_blocks_mapped eq 1218
}

test_a_leaf_that_is_all_bad_is_not_written() {
	written_volume
	spoil $LEAF 0 8
	start_volume
	assert_unreadable
	assert_fails dedup-workload write "$VOLUME"
	io write --offset 4M --seed 3 --flush
	assert_counter mode eq rw
}

test_a_bad_page_of_counts_is_rebuilt_in_use() {
	local writer
	written_volume
	spoil $COUNTS 2
	start_volume
	dedup-workload write "$VOLUME" --offset 64M --size 1M --request 16K --depth 4 --seed 5 --loop >/dev/null &
	writer=$!
	io write --size 64K --seed 3
	io discard --offset 4M --size 512K --flush
	assert_counter bad_count_pages ge 1
	wait_until 30 counts_are_exact
	kill "$writer"
	wait "$writer"
	assert_counter mode eq rw
	io read --offset 2M --size 2M
	io read --size 64K --seed 3
	stop_and_check
}

test_equal_blocks_are_written_over_ones_whose_counts_are_bad() {
	format_volume "$DATA" "$META" 4G
	start_volume profile flash
	io write --size 1M
	stop_volume
	spoil $COUNTS 2
	start_volume profile flash
	io write --size 16K --distinct 1 --seed 2 --flush
	io read --size 16K --distinct 1 --seed 2
	assert_counter bad_count_pages ge 1
}

counts_are_exact() { send map 600 1 && [[ $REPLY == *$' 1 2\n'* ]] && counter_is recount_pending false; }
