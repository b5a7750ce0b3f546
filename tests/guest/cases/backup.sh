# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Sending a pool's snapshots, and receiving them.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

assert_stream_has() {
	local size
	size=$(busybox stat -c %s "$1")
	assert_ge "$size" $(($2 * 4096)) "the size of $1"
	assert_le "$size" $(($2 * 4096 * 21 / 20 + 1024)) "the size of $1"
}

test_a_difference_carries_trims_growth_and_each_block_once() {
	pools_with_a_common_snapshot
	assert_stream_has whole $((256 + 32))
	on_disk a write --offset 64K --size 16K --seed 3
	on_disk a discard --offset 512K --size 4M
	dedupctl disk resize v/a --size 20M
	on_disk a write --offset 18M --size 16K --seed 3
	# These have one fingerprint, but are not equal.
	on_disk a write --offset 19M --size 8K --seed 4 --twins 1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	assert_stream_has second 6
	dedupctl receive w/a <second
	assert_same v-a w-a
	assert_same v-a@1 w-a@1
	# And back to a smaller one.
	dedupctl rollback v/a@1 --yes
	dedupctl snapshot v/a@3
	dedupctl send --since 2 v/a@3 | dedupctl receive w/a@other
	assert_same v-a@1 w-a@other
	assert_same v-a w-a
	dedupctl stop w
	dedupctl check "$SPARE"
}

test_what_the_pass_has_moved_or_packed_is_no_difference() {
	pools_with_a_common_snapshot --compression
	find_start a
	send move "$START" 256
	on_disk a write --offset 8M --size 1M --seed 5 --text
	on_disk a write --offset 10M --size 8K --seed 4 --twins 1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	assert_stream_has second 258
	optimize --all
	assert_reported packed_blocks ge 256
	dedupctl send --since @1 v/a@2 | cmp - second
	dedupctl receive w/a <second
	dedupctl optimize w --all
	assert_same v-a w-a
	# The block is replaced by its twin.
	busybox dd if=/dev/mapper/v-a of=/dev/mapper/v-a bs=4096 skip=2561 seek=2560 count=1 conv=fsync
	new_disk b --from a
	dedupctl snapshot v/a@3
	dedupctl send --since @2 v/a@3 | dedupctl receive w/a
	assert_same v-a w-a
	dedupctl disk remove v/a --snapshots --yes
	describe b exclusive_bytes
	measure_table
	assert_counter data_blocks_used eq $((VALUE / 4096 + TABLE_BLOCKS))
	assert_counter pack_blocks gt 0
	stop_pool
	dedupctl export "$DATA" copy --disk b
	cmp copy /dev/mapper/w-a
}

state_of_w() {
	dedupctl disk list w --json
	busybox md5sum /dev/mapper/w-a
	dmsetup status w | busybox cut -d' ' -f5
}

test_a_bad_stream_changes_nothing() {
	local before size
	pools_with_a_common_snapshot
	on_disk a write --size 512K --seed 3
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	new_disk b --from a
	dedupctl snapshot v/b@1
	dedupctl snapshot v/b@2
	dedupctl send --since @1 v/b@2 >foreign
	before=$(state_of_w)
	size=$(busybox stat -c %s second)
	refused 1 empty receive w/a </dev/null
	refused 1 'not a stream' receive w/a </dev/zero
	refused 1 'cut short' receive w/a < <(busybox head -c $((size - 1)) second)
	refused 1 'cut short' receive w/new < <(busybox head -c 1100000 whole)
	refused 1 'More follows' receive w/a < <(busybox cat second second)
	busybox cp second damaged
	printf damage | busybox dd of=damaged bs=1 seek=$((size / 2)) conv=notrunc
	refused 1 'is damaged' receive w/a <damaged
	refused 1 'another base' receive w/a <foreign
	refused 1 'another base' receive w/new <second
	refused 1 'already' receive w/a <whole
	refused 1 quota receive w/new --quota 1M <whole
	exec {held}</dev/mapper/w-a
	refused 1 'in use' receive w/a <second
	exec {held}<&-
	assert_eq "$(state_of_w)" "$before"

	dedup-workload write /dev/mapper/w-a --offset 15M
	refused 1 'add --yes' receive w/a <second
	dedupctl receive w/a --yes <second
	assert_same v-a w-a
}

test_a_receive_that_is_killed_is_cleared_up_and_one_at_work_is_left_alone() {
	local command
	pool_with_a_disk
	on_disk a write --offset 4M --size 1M --seed 2
	dedupctl snapshot v/a@1
	dedupctl send v/a@1 >whole
	busybox mkfifo pipe
	dedupctl receive v/b <pipe &
	command=$!
	exec {feed}>pipe
	busybox head -c 1500000 whole >&$feed
	wait_until 20 has_mapped 1282
	refused 1 'Another command is making it' disk create v/b --size 1M
	assert_pool_holds 1280
	kill -KILL $command
	wait $command || true
	new_disk b --size 1M
	assert_pool_holds 1024 512
	stop_pool
}
