# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Slots and members' metadata that are damaged, and the documented ways back.

# wipe_block DEVICE BLOCK
wipe_block() { on a dd if=/dev/zero of="$1" bs=4K seek="$2" count=1 oflag=direct conv=fsync status=none; }

freeze_by_wiping_slot() {
	wipe_block "$SHARED" $((256 + $1))
	pass a
	assert_json "$REPORT" .cluster.frozen
}

soak_takeover_mends_a_damaged_slot() {
	form_cluster 1 a b
	entangle
	kill_host b
	freeze_by_wiping_slot 1
	on a dedupctl cluster takeover b --fenced
	assert_b_works_on_a
}

soak_a_running_member_mends_its_own_slot() {
	form_cluster 1 a b
	entangle
	freeze_by_wiping_slot 1
	assert_json "$(on a dedupctl cluster status a --json)" '.members[1] | .state == "damaged" and .host == "b"'
	assert_fails on a dedupctl cluster forget 1 --via a --fenced
	assert_contains "$OUTPUT" 'To keep its data'
	put a 0 2 3
	pass b a
	assert_json "$REPORT" '.cluster.frozen == false'
	settle
	assert_grants_agree
	assert_sound
}

soak_forget_mends_a_vacant_slot() {
	form_cluster 1 a b
	entangle
	freeze_by_wiping_slot 77
	assert_contains "$(on a dedupctl cluster status a)" 'damaged slot 77'
	on a dedupctl cluster forget 77 --via a --fenced
	put a 5 2 3
	settle
	assert_grants_agree
	assert_sound
}

soak_forget_refuses_a_running_member_that_nothing_else_knows() {
	form_cluster 1 a
	join_member b a
	entangle
	new_etcd 1
	freeze_by_wiping_slot 1
	assert_fails on a dedupctl cluster forget 'slot 1' --via a --fenced
	assert_contains "$OUTPUT" 'b: It is running on this host'
	pass b a
	settle
	assert_grants_agree
	assert_sound
}

soak_takeover_says_how_to_name_a_member_whose_host_is_unknown() {
	local uuid
	form_cluster 1 a b
	entangle
	uuid=$(on a dedupctl cluster status a --json | jq -r '.members[1].uuid')
	on b dedupctl stop b
	new_etcd 1
	freeze_by_wiping_slot 1
	assert_fails on a dedupctl cluster takeover b --fenced
	assert_contains "$OUTPUT" "$uuid: Its slot is damaged"
	on a dedupctl cluster takeover "$uuid" --fenced
	assert_b_works_on_a
}

# export_a DEVICE: as the shared one. It must warn, and copy all.
export_a() {
	assert_status 0 on a dedupctl export "$1" --metadata "${METADATA_OF[a]}" copy --force
	assert_contains "$OUTPUT" 'If this member was forgotten'
	on a cmp -n $((3 * PIECE_BLOCKS * 4))K copy original
}

soak_export_needs_no_slot() {
	form_cluster 1 a b
	entangle
	on a dd if=/dev/mapper/a of=original bs=1M count=4 status=none
	on a dedupctl stop a
	wipe_block "$SHARED" 256
	export_a "$SHARED"
	on a write_lines table "0 2048 linear $SHARED 0" '2048 1024 error' \
		"3072 $(($(stat -c %s "$WORK/shared.img") / 512 - 3072)) linear $SHARED 3072"
	on a dmsetup create failing table
	export_a /dev/mapper/failing
	on a dmsetup remove failing
}

# Its leaves are the map pages of level 0 whose index, in the first sector's trailer, is 2^35 or more.
wipe_the_ledger() {
	local block words wiped=0
	for ((block = 384; block < 512; block++)); do
		read -ra words < <(od -An -w32 -tu8 -j $((block * 4096 + 480)) -N 32 "$WORK/a.img")
		((words[0] >> 35 && (words[3] >> 32 & 0xffff) == 4)) || continue
		wipe_block "${METADATA_OF[a]}" $block
		((++wiped))
	done
	assert_gt $wiped 0 'leaves of the ledger'
}

# repair_and_go_on COMMAND...: that runs between the repair and a's first pass.
repair_and_go_on() {
	form_cluster 1 a b
	entangle
	on a dedupctl stop a
	wipe_the_ledger
	assert_status 1 on a dedupctl check "$SHARED" --metadata "${METADATA_OF[a]}"
	on a dedupctl repair "$SHARED" --metadata "${METADATA_OF[a]}"
	start_member a
	assert_eq "$(figures a data_blocks_total cluster_blocks_pinned)" '0 0' "a's space and pins"
	assert_fails io a write --size 4K --seed 99
	# b no longer needs what a borrows.
	put b 1 0 0 4
	"$@"
	pass b
	assert_intact
	settle
	assert_grants_agree
	# a no longer needs what b borrows.
	put a 5 2 3
	settle
	assert_sound
}

soak_a_repaired_member_takes_its_ledger_back() { repair_and_go_on :; }
soak_a_repaired_member_registers_with_a_wiped_etcd() { repair_and_go_on new_etcd 1; }
