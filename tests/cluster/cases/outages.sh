# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# etcd is away, or has lost its memory.

# Uses all of a's space, finds it merely full, and frees some.
fill_without_etcd() {
	local line used total
	line=$(figures a data_blocks_used data_blocks_total)
	read -r used total <<<"$line"
	FILLING=(--offset 1G --size $(((total - used) * 4))K --seed 99 --depth 4)
	io a write "${FILLING[@]}" --flush
	assert_fails io a write --offset 512M --size 1M --seed 98
	assert_contains "$OUTPUT" 'No space'
	assert_eq "$(figures a mode io_errors)" 'out_of_space 0' 'the mode and the errors'
	assert_intact
}

assert_supplied_again() {
	pass a
	io a write --offset 512M --size 1M --seed 98 --flush
	io a read "${FILLING[@]}"
	assert_eq "$(figures a mode)" rw 'the mode'
}

# So that a has one group, and its passes leave new data alone.
borrow_and_lend() {
	put a 1 2
	pass a
	put b 2 3
	pass b
	put a 1 2 3
	on a dedupctl set a cluster_free=16M
	settle
	on a dedupctl set a settle_seconds=3600 policy=off
}

soak_without_etcd_a_volume_is_merely_full() {
	form_cluster 1 a b
	borrow_and_lend
	kill_servers
	assert_status 1 on a dedupctl optimize a
	assert_contains "$OUTPUT" etcd
	on a dedupctl stop a
	start_member a
	put b 4 3
	fill_without_etcd
	start_servers
	assert_supplied_again
	assert_sound
}

soak_io_goes_on_while_a_pass_waits_for_the_network() {
	form_cluster 3 a b
	borrow_and_lend
	put a 1 0 0
	assert_eq "$(on a run_to_step release dedupctl optimize a)" release 'the step'
	cut_network a
	on a send_order go
	fill_without_etcd
	assert_eq "$(on a next_event)" 'exit 1' 'the pass'
	mend_network a
	assert_supplied_again
	assert_sound
}

soak_without_a_quorum_nothing_is_granted() {
	local before
	form_cluster 3 a
	before=$(figures a data_blocks_total)
	kill_servers 1 2
	on a dedupctl set a cluster_free=512M
	assert_status 1 on a dedupctl optimize a
	assert_eq "$(figures a data_blocks_total)" "$before" 'blocks granted'
	start_servers 1 2
	kill_servers 0
	wait_until 60 etcd_is_healthy
	pass a
	assert_ge "$(figures a data_blocks_total)" $((512 * 256)) 'blocks granted'
	assert_grants_agree
	assert_sound
}

# lose_history SERVERS COMMAND...: the snapshot has a's offers, but not that b holds them, nor
# b's later groups. Then a, which no longer uses the blocks, runs alone and wants more space.
lose_history() {
	local before
	form_cluster "$1" a b
	put a 1 2
	pass a
	save_snapshot
	put b 1 2 3
	on b set_now b cluster_free 300M
	pass b
	put a 0 2
	"${@:2}"

	before=$(figures a data_blocks_total cluster_blocks_pinned)
	on a set_now a cluster_free 300M
	pass a a
	assert_json "$REPORT" .cluster.frozen
	assert_eq "$(figures a data_blocks_total cluster_blocks_pinned)" "$before" 'its space and pins'
	assert_contains "$(on a dedupctl cluster status a)" 'FROZEN until dedupd or optimize has run on b' 'the status'
	put a 4 2 3
	assert_intact

	settle b a
	assert_json "$REPORT" '.cluster.frozen == false'
	put b 0 2
	settle b a
	assert_grants_agree
	assert_sound
}

# Other users of etcd carry its revision past all that the members have seen.
restore_and_overtake() {
	local i
	restore_snapshot
	for ((i = 0; i < 60; i++)); do etcdctl put /elsewhere "$i" >/dev/null; done
}

delete_all_keys() { etcdctl del --prefix /dm-dedup/ >/dev/null; }

soak_a_restored_etcd_frees_no_live_block() { lose_history 1 restore_snapshot; }
soak_a_restored_etcd_of_three_that_has_moved_on_frees_none() { lose_history 3 restore_and_overtake; }
soak_a_wiped_etcd_frees_none() { lose_history 3 new_etcd 3; }
soak_deleted_keys_free_none() { lose_history 1 delete_all_keys; }

compact_etcd() {
	local revision
	revision=$(etcdctl get /elsewhere -w json | jq .header.revision)
	etcdctl compact "$revision" >/dev/null
}

soak_compaction_freezes_nothing() {
	form_cluster 1 a b
	put a 1 2
	pass a
	compact_etcd
	put b 2 3
	pass b
	assert_json "$REPORT" '.cluster.frozen == false'
	assert_settled
	assert_sound
}
