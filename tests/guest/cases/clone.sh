# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Copying a range by reference.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# clone_refused STATUS WORDS ARGUMENT...
clone_refused() {
	assert_status "$1" dedupctl clone v "${@:3}"
	assert_contains "$OUTPUT" "$2"
}

test_a_clone_touches_no_data_and_is_durable() {
	add_layer data "$DATA"
	add_layer meta "$META"
	format_volume /dev/mapper/data /dev/mapper/meta 4G
	start_volume policy off
	io write --offset 12K --size 24M --flush
	mark_requests "$DATA"
	dedupctl clone v 12K 1G 24M
	count_requests "$DATA"
	assert_eq "$BLOCKS_READ $BLOCKS_WRITTEN" '0 0' 'blocks read and written'
	assert_counter data_blocks_used eq 6144
	assert_counter blocks_cloned eq 6144
	cut_power data meta
	start_volume
	io read --offset 1G --size 24M
	stop_and_check
}

test_the_two_sides_are_independent() {
	make_volume policy off
	io write --size 4M
	dedupctl clone v 0 4M 4M
	io write --size 1M --seed 2
	io read --offset 4M --size 4M
	dedupctl clone v 4M 0 4M --force
	io write --offset 4M --size 512 --seed 3
	io write --offset 5M --size 1M --seed 3
	io discard --offset 6M --size 2M
	restart_volume
	io read --size 4M
	io discard --size 8M --flush
	assert_counter data_blocks_used eq 0
	stop_and_check
}

test_holes_stay_holes_and_data_is_overwritten_only_by_force() {
	format_volume "$DATA" - 1P
	start_volume
	io write --offset 100T --size 64K
	io write --offset $(((456 << 40) - 4096)) --size 8K --seed 2
	clone_refused 1 "holds data, from byte $(((456 << 40) - 4096))" 0 256T 200T
	io read --offset 356T --size 64K --seed 0
	dedupctl clone v 0 256T 200T --force
	io read --offset 356T --size 64K
	io read --offset $(((456 << 40) - 4096)) --seed 0
	assert_counter logical_blocks_mapped eq 33
	assert_counter data_blocks_used eq 17
	stop_and_check
}

test_the_page_cache_is_written_before_and_dropped_afterwards() {
	local holder
	make_volume
	# The last close would write and drop the cache by itself.
	exec {holder}<"$VOLUME"
	dd if="$VOLUME" of=/dev/null bs=4K skip=256 count=1 status=none
	echo source | dd of="$VOLUME" conv=notrunc status=none
	echo target | dd of="$VOLUME" bs=4K seek=512 conv=notrunc status=none
	clone_refused 1 'holds data' 0 2M 4K --ignore-openers
	echo second | dd of="$VOLUME" conv=notrunc status=none
	dedupctl clone v 0 1M 4K --ignore-openers
	assert_eq "$(dd if="$VOLUME" bs=1 skip=1M count=6 status=none)" second
	exec {holder}<&-
}

test_what_cannot_be_cloned_is_refused_by_the_tool_and_the_module() {
	local words
	make_volume
	io write --size 1M --flush
	clone_refused 2 overlap 0 1020K 1M --force
	clone_refused 2 'multiple of 4 KiB' 0 1G 512
	clone_refused 1 'source goes beyond' 4095M 1G 2M
	clone_refused 1 'destination goes beyond' 0 4095M 2M
	for words in '0 255 256' '255 0 256' '0 0 1' '0 1048575 2' '0 18446744073709551615 2'; do
		assert_fails dmsetup message v 0 "clone $words"
	done
	assert_counter logical_blocks_mapped eq 256
	stop_and_check
	dedupctl start v "$DATA" --read-only
	clone_refused 1 'cannot be written' 0 1G 1M
}

test_a_volume_that_was_set_read_only_takes_no_clone() {
	make_volume
	io write --size 1M --flush
	blockdev --setro "$VOLUME"
	clone_refused 1 'blockdev --setrw' 0 1G 1M
	assert_counter logical_blocks_mapped eq 256
	blockdev --setrw "$VOLUME"
	dedupctl clone v 0 1G 1M
}

test_a_volume_that_is_mounted_or_open_takes_no_clone() {
	local holder
	make_volume
	mkfs.ext4 -q -O ^has_journal "$VOLUME" 16M
	mount -t ext4 "$VOLUME" "$MNT"
	clone_refused 1 "mounted on $MNT" 1G 0 1M --force --ignore-openers
	busybox umount "$MNT"
	exec {holder}<"$VOLUME"
	clone_refused 1 'open as a whole' 1G 0 1M --force
	exec {holder}<&-
	e2fsck -fn "$VOLUME"
}

test_only_what_covers_the_destination_must_be_idle() {
	local holder
	make_volume
	# In MiB of the volume, 'upper' has 16 to 32 and then 64 to 72, and 'idle' has 32 to 48.
	dmsetup create --concise "lower,,,,0 32768 linear $VOLUME 32768,32768 32768 linear $VOLUME 131072;\
upper,,,,0 49152 linear /dev/mapper/lower 0;idle,,,,0 32768 linear $VOLUME 65536"
	mkfs.ext4 -q -O ^has_journal /dev/mapper/upper
	mount -t ext4 /dev/mapper/upper "$MNT"
	dedup-workload write "$VOLUME" --size 1M
	dedupctl clone v 0 32M 16M
	dedup-workload read /dev/mapper/idle --size 1M
	dedupctl clone v 0 72M 1M
	clone_refused 1 "upper is mounted" 0 73724K 1M --force
	exec {holder}</dev/mapper/idle
	clone_refused 1 'idle is open' 0 47M 1M --force --ignore-openers
	exec {holder}<&-
	dmsetup create cached --table "0 2048 delay /dev/mapper/idle 0 0"
	clone_refused 1 'target delay' 0 32M 1M --force
}

test_the_destination_is_followed_through_loop_devices_and_partitions() {
	local loop holder
	modprobe loop
	make_volume
	io write --size 1M
	loop=$(losetup --find --show --partscan --offset 16M --sizelimit 64M "$VOLUME")
	addpart "$loop" 1 2048 32768
	addpart "$loop" 2 34816 32768
	mkfs.ext4 -q -O ^has_journal "${loop}p1"
	mount -t ext4 "${loop}p1" "$MNT"
	clone_refused 1 "${loop}p1 is mounted" 0 32M 1M --force
	dedupctl clone v 0 33M 1M
	dedup-workload read "${loop}p2" --size 1M
	exec {holder}<"$loop"
	clone_refused 1 "$loop is open" 0 33M 1M --force
	dedupctl clone v 0 80M 1M
	exec {holder}<&-
	busybox umount "$MNT"
	losetup --detach "$loop"
}

test_protected_blocks_are_copied_and_the_rest_shared() {
	make_volume
	dedupctl range v add source 256K 256K --protect
	dedupctl range v add target 1049344K 128K --protect
	io write --size 1M
	dedupctl clone v 0 1G 1M
	assert_counter data_blocks_used eq $((256 + 64 + 32))
	io read --offset 1G --size 1M
	stop_and_check
}

test_writers_may_race_a_clone_on_both_sides() {
	local source target round
	make_volume policy off
	io write --size 2M --request 64K --seed 2
	io write --offset 1G --size 2M --seed 3
	dedup-workload write "$VOLUME" --size 2M --request 64K --depth 4 --seed 2 --loop &
	source=$!
	dedup-workload write "$VOLUME" --offset 1G --size 2M --request 8K --depth 4 --seed 3 --loop &
	target=$!
	for round in {1..6}; do
		dedupctl clone v 0 1G 2M --force --ignore-openers
		# A write in place to a block that had just been shared would show on the other side.
		io read --size 2M --seed 2 || fail "the source changed in round $round"
		io read --offset 1G --size 2M --seed 2 --or 3
	done
	kill "$source" "$target"
	wait "$source"
	wait "$target"
	dedupctl clone v 0 1G 2M --force
	io write --size 2M --seed 4
	io read --offset 1G --size 2M --seed 2
	stop_and_check
}

test_a_full_volume_clones_until_its_map_pages_run_out() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume when_full error
	io write --size 16M
	io write --offset 1G --size 512K --request 4K --scatter 1G --seed 3
	assert_fails io write --offset 32M --size 15M --seed 2
	assert_fails io write --offset 47M --size 1M --request 4K --seed 4
	dedupctl clone v 0 64M 16M
	io read --offset 64M --size 16M
	clone_refused 1 'no space for map pages' 1G 2G 1G
	io discard --offset 32M --size 16M --flush
	dedupctl clone v 1G 2G 1G --force
	io read --offset 2G --size 512K --request 4K --scatter 1G --seed 3
	stop_and_check
}
