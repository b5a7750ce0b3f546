# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Members that are pools.

# on_disk MEMBER DISK write|read SEED
on_disk() { at "$1" dedup-workload "$3" "/dev/mapper/$1-$2" --piece "$4,0,$PIECE_BLOCKS" >/dev/null; }

soak_pools_share_only_their_common_domain() {
	local member
	new_cluster 1 a b
	on a dedupctl cluster init "$SHARED" "${CONTACT[@]}" >/dev/null
	for member in a b; do
		MEMBERS+=("$member")
		place_member $member $member
		at $member dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[$member]}" --name $member \
			--pool "${CONTACT[@]}" >/dev/null
		at $member dedupctl set $member settle_seconds=0 cold_days=0 hot_reads=1000000000
		at $member dedupctl disk create $member/common --size 16M >/dev/null
		at $member dedupctl disk create $member/secret --size 16M --domain red >/dev/null
		on_disk $member common write 1
		on_disk $member secret write 2
	done
	at b dedupctl snapshot b/common@1 b/secret@1
	pass a b
	add_up
	# Each table has two blocks.
	assert_eq "$USED $PINNED $BORROWED" "$((3 * PIECE_BLOCKS + 4)) $PIECE_BLOCKS $PIECE_BLOCKS" \
		'blocks used, pinned and borrowed'

	at a dedupctl disk remove a/common --yes
	on_disk b common write 3
	at b dedupctl rollback b/common@1 --yes
	at b bash -c 'dedupctl send b/common@1 | dedupctl receive b/copy' >/dev/null
	at b dedupctl stop b
	start_member b
	on_disk b common read 1
	on_disk b copy read 1
	on_disk b secret read 2
	audit
	assert_json "$AUDIT" '.damaged == false and .complete'
}
