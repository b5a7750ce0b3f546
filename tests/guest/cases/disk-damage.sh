# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What damage does to a pool's disks, and how they are mended or recovered.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

test_damage_is_named_by_disk_and_is_not_sent() {
	pool_with_a_disk --store check_reads=off
	dedupctl snapshot v/a@1
	new_disk b --size 1M
	on_disk b write --size 1M --seed 2
	busybox cp /dev/mapper/v-a backup
	find_start a
	dedupctl stop v
	start_pool
	decay $((START + 5))
	assert_fails dedupctl send v/a@1
	assert_contains "$OUTPUT" 'at byte 20480 is DAMAGED'
	assert_status 1 dedupctl verify v
	assert_matches "$OUTPUT" 'a +20480 +4096 +mismatch.*a@1 +20480 +4096'
	dedupctl stop v
	assert_status 1 dedupctl verify "$DATA" --json
	assert_contains "$OUTPUT" '"disk": "a@1", "offset": 20480'
	refused 1 'It has a, a@1, b' export "$DATA" copy
	refused 1 'disk at byte 20480' export "$DATA" copy --disk a@1
	dedupctl export "$DATA" other --disk b
	start_pool
	cmp other /dev/mapper/v-b
	dedupctl verify v --mend backup --disk a
	read_snapshot a@1 --size 1M
	stop_pool
}

test_a_difference_is_not_received_onto_damage() {
	pools_with_a_common_snapshot
	on_disk a write --size 4K --seed 3
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	dedupctl send v/a@2 >whole
	dedupctl stop v
	dedupctl autostart --remove v
	dedupctl rename w v
	VOLUME_DEVICES=("$SPARE")
	find_start a
	dedupctl stop v
	start_pool
	DATA=$SPARE decay $((START + 5))
	assert_status 1 dedupctl verify v
	refused 1 'v/a@1: Its data at byte 20480 is DAMAGED' receive v/a <second
	refused 0 'v/a@own: Its data at byte 20480 is DAMAGED' snapshot v/a@own
	refused 0 'v/b: Its data at byte 20480 is DAMAGED' disk create v/b --from a@1
	refused 0 'v/a: Its data at byte 20480 is DAMAGED' rollback v/a@1 --yes
	dedupctl receive v/a --yes <whole
	on_disk a read --offset 4K --piece 1,1,255
	dedupctl stop v
	refused 1 'a@1 has bad blocks for 4096 bytes from byte 20480 on' check "$SPARE"
}

# find_leaf DISK MIB: sets LEAF to the block of $META that maps that part of a disk, by changing it.
# The pool is then stopped.
find_leaf() {
	local byte map=(busybox dd "if=$META" bs=4096 skip=505 count=64 iflag=direct status=none)
	dedupctl stop v
	"${map[@]}" of=before
	start_pool
	on_disk "$1" write --offset $(($2 + 1))M --seed 77
	dedupctl stop v
	read -r byte _ < <("${map[@]}" | cmp -l before -)
	LEAF=$((505 + (byte - 1) / 4096))
}

spoil_leaf() { dedup-workload write "$META" --offset $((LEAF * 4096)) --size "$1" --seed 9 >/dev/null; }

test_a_bad_leaf_harms_one_disk_and_keeps_only_its_own_blocks() {
	make_pool "$DATA" "$META"
	new_disk a --size 16M
	new_disk b --size 16M
	dedupctl snapshot v/a@empty
	on_disk a write --size 64K
	on_disk a write --offset 2M --size 4M --seed 2
	on_disk b write --size 1M --seed 3
	find_leaf a 0
	spoil_leaf 4K
	refused 1 'a has a damaged map for 2097152 bytes from byte 0 on' check "${VOLUME_DEVICES[@]}"
	start_pool
	assert_fails dedup-workload read /dev/mapper/v-a
	on_disk a read --offset 2M --size 4M --seed 2
	on_disk b write --offset 4M --seed 4 --flush
	dedupctl snapshot v/b@1
	refused 0 'Not all of its old space' rollback v/a@empty --yes
	assert_pool_holds $((17 + 2 * 257)) $((17 + 257))
	dedupctl rollback v/a@empty --yes
	on_disk a read --size 1M --seed 0
	dedupctl disk remove v/a --snapshots --yes
	dedupctl stop v
	assert_status 1 dedupctl repair "${VOLUME_DEVICES[@]}"
	start_pool
	on_disk b read --size 1M --seed 3
	assert_pool_holds $((2 * 257)) 257
	stop_pool
}

test_lost_entries_are_not_taken_for_changes() {
	make_pool "$DATA" "$META"
	new_disk a --size 16M
	on_disk a write --size 64K
	dedupctl snapshot v/a@1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	dedupctl disk remove v/a@2 --yes
	find_leaf a 0
	spoil_leaf 512
	start_pool
	refused 1 'v/a: Its data at byte 0 is DAMAGED' receive v/a <second
	refused 0 'v/a@3: Its data at byte 0 is DAMAGED' snapshot v/a@3
	dedupctl receive v/a --yes <second
	on_disk a read --size 64K
}

# spoil_table BLOCK...: while the pool is stopped.
spoil_table() {
	local block places=()
	for block; do
		find_physical "$block"
		places+=("$PHYSICAL")
	done
	dedupctl stop v
	for block in "${places[@]}"; do dedup-workload write "$DATA" --offset $((block * 4096)) --seed 999; done
}

test_a_damaged_table_is_mended_or_recovered() {
	pool_with_a_disk
	spoil_table 0
	refused 1 'one damaged copy' check "$DATA"
	start_pool
	on_disk a read --size 1M
	stop_pool
	start_pool
	spoil_table 0 2048
	refused 1 'no sound copy' check "$DATA"
	refused 0 'disk recover' repair "$DATA" --dry-run
	dedupctl export "$DATA" copy --disk found-1
	refused 1 'disk recover' start v "$DATA"
	watch_pool
	refused 1 'disk recover' disk create v/b --size 1M
	assert_counter disks_pending eq true
	dedupctl disk recover v --yes
	read_snapshot found-1 --size 1M
	cmp -n 2M copy /dev/mapper/v-found-1
	assert_counter disks_pending eq false
	stop_pool
}

test_a_new_domain_shares_nothing_with_recovered_disks() {
	make_pool "$DATA" -
	new_disk gone --size 1M --domain red
	new_disk a --size 1M
	new_disk b --size 1M --domain blue
	new_disk c --size 1M --domain grey
	on_disk a write --size 64K
	on_disk b write --size 64K --seed 2
	on_disk c write --size 64K --seed 3
	dedupctl disk remove v/gone --yes
	spoil_table 0 2048
	capture dedupctl start v "$DATA"
	watch_pool
	dedupctl disk recover v --yes
	new_disk d --size 1M --domain green
	on_disk d write --size 64K --seed 2
	on_disk d write --offset 64K --size 64K --seed 3
	optimize --all
	assert_pool_holds 80 80
	assert_names d found-1 found-1.2 found-1.3
	read_snapshot found-1.2 --size 64K --seed 2
	stop_pool

	# As if a recovery had been cut short.
	start_pool
	io write --offset 3P
	refused 1 'disk recover' disk create v/e --size 1M --domain white
}

test_a_start_fails_if_a_disk_does_not_start() {
	pool_with_a_disk
	new_disk b --size 1M
	dedupctl stop v
	dmsetup create v-a --table '0 8 zero'
	refused 1 'without some disks' start v "$DATA"
	on_disk b read --seed 0
}

test_a_repair_without_superblocks_finds_the_pool_again() {
	local block metadata
	for metadata in - "$META"; do
		make_pool "$DATA" "$metadata"
		new_disk a --size 16M --domain red
		on_disk a write --size 1M
		dedupctl stop v
		for block in 0 6143; do
			dedup-workload zero "${VOLUME_DEVICES[-1]}" --offset $((block * 4096))
		done
		refused 0 'it is a pool' repair "${VOLUME_DEVICES[@]}" --name v
		start_pool
		on_disk a read --size 1M
		stop_pool
	done
}
