# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# What a cluster does while nothing fails.

test_three_hosts_store_one_image_once() {
	local member
	form_cluster 1 a b c
	for member in a b c; do put $member 1 2 3 4; done
	add_up
	assert_eq "$USED" $((12 * PIECE_BLOCKS)) 'blocks used before the passes'
	pass a b c
	assert_json "$REPORT" '.cluster.frozen == false and .cluster.etcd_requests > 0'
	assert_settled
	assert_eq "$BORROWED" $((8 * PIECE_BLOCKS)) 'blocks borrowed'
	assert_intact

	# The owner and a holder each change what the others still use.
	put a 5 0 3 4
	put b 1 2 6 4
	assert_sound
	assert_json "$AUDIT" ".unused_holds == $PIECE_BLOCKS"
}

soak_space_comes_back_when_the_last_user_lets_go() {
	form_cluster 1 a b c
	put a 1 2
	put b 1 2
	put c 2 1
	settle
	put a 0
	put b 0
	settle b a
	put c 1
	settle c a
	put c 0
	settle c a
	assert_nothing_leaked
	assert_sound
}

soak_simultaneous_offers_end_as_one_copy() {
	local round member passes
	form_cluster 1 a b c
	for ((round = 1; round <= 5; round++)); do
		passes=()
		for member in a b c; do put $member "$round"{1..6} $((round - 1))1; done
		for member in a b c; do
			pass $member &
			passes+=($!)
		done
		for member in "${passes[@]}"; do wait "$member"; done
		assert_intact
		settle
	done
	assert_sound
}

soak_one_host_runs_two_members() {
	form_cluster 1 a
	join_member b a
	put a 1 2
	put b 2 3
	settle
	assert_sound
}

soak_a_member_with_little_free_space_defragments_what_it_borrows() {
	local image=(--size 2M --distinct 20 --seed 5)
	form_cluster 1 a b
	on b dedupctl set b hot_reads=256 cluster_free=16M low_water_percent=50
	io a write "${image[@]}" --flush
	io b write "${image[@]}" --flush
	pass a b
	assert_eq "$(figures b data_blocks_used cluster_blocks_borrowed)" '0 20' "b's blocks"
	io b read "${image[@]}"
	pass b
	assert_json "$REPORT" '.moved_blocks == 512'
	pass b
	assert_eq "$(figures b data_blocks_used cluster_blocks_borrowed)" '512 0' "b's blocks"
	io a read "${image[@]}"
	io b read "${image[@]}"
	audit
}

total_is_at_most() { (($(figures "$1" data_blocks_total) <= $2)); }

soak_dedupd_supplies_a_long_write_and_takes_the_space_back() {
	local before
	form_cluster 1 a
	before=$(figures a data_blocks_total)
	on a dedupctl set a when_full=queue settle_seconds=300
	start_daemon a 'interval_seconds = 1'
	assert_lt "$before" $((400 * 256)) 'blocks granted at first'
	io a write --offset 1G --size 900M --depth 4 --flush
	assert_eq "$(figures a no_space_errors)" 0 'writes that found no space'
	io a read --offset 1G --size 900M --depth 4
	io a discard --offset 1G --size 900M --flush
	wait_until 300 total_is_at_most a $((before + 32768))
	on a reap dedupd TERM
	assert_grants_agree
	assert_sound
}

soak_daemons_share_and_collect_by_themselves() {
	local member
	form_cluster 3 a b c
	for member in a b c; do
		start_daemon $member 'interval_seconds = 1' 'busy_percent = 100'
		put $member 1 2 3
	done
	wait_until 300 is_settled
	for member in a b c; do put $member 4 0 3; done
	wait_until 300 is_settled
	assert_intact
	for member in a b c; do put $member 0; done
	wait_until 300 is_settled
	for member in a b c; do on $member reap dedupd TERM; done
	assert_sound
}

soak_tls_with_client_certificates() {
	local url=https://127.0.0.1:2379
	use_tls
	new_cluster 1 a b
	await_certificates a b
	assert_fails on a dedupctl cluster init "$SHARED" --etcd $url --cacert "$TLS/ca.pem"
	assert_fails on a dedupctl cluster init "$SHARED" --etcd $url --cacert "$TLS/ca.pem" \
		--cert "$TLS/stranger.pem" --key "$TLS/stranger.key"
	assert_fails on a dedupctl cluster init "$SHARED" --etcd $url --cacert "$TLS/stranger.pem" \
		--cert "$TLS/client.pem" --key "$TLS/client.key"
	on a dedupctl cluster init "$SHARED" "${CONTACT[@]}"
	join_member a
	join_member b
	put a 1 2
	put b 2 3
	settle
	assert_sound
}
