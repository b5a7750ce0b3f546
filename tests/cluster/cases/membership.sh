# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Members that move, leave or are lost.

soak_takeover_brings_up_a_dead_hosts_volume() {
	form_cluster 1 a c
	put a 1 2
	put c 2 3
	settle
	put c 2 3 4
	kill_host c
	assert_fails on a dedupctl start c "$SHARED" --metadata "${METADATA_OF[c]}"
	assert_contains "$OUTPUT" takeover
	assert_status 2 on a dedupctl cluster takeover c
	on a dedupctl cluster takeover c --fenced
	place_member c a
	on a await_recount c
	assert_intact
	put a 1 0 4
	settle c a
	assert_sound
}

soak_takeover_replaces_a_contact_that_no_longer_works() {
	form_cluster 1 a b
	entangle
	kill_host b
	use_tls
	await_certificates a
	new_etcd 1
	on a dedupctl stop a
	on a dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[a]}" --name a "${CONTACT[@]}"
	assert_fails on a dedupctl cluster takeover b --fenced
	assert_contains "$OUTPUT" etcd
	on a dedupctl cluster takeover b --fenced "${CONTACT[@]}"
	assert_b_works_on_a
}

soak_a_host_that_was_taken_over_cannot_start_the_volume() {
	form_cluster 3 a b
	entangle
	kill_host b
	on a dedupctl cluster takeover b --fenced --device "$SHARED" --metadata "${METADATA_OF[b]}"
	boot_hosts b
	assert_fails on b dedupctl start b "$SHARED" --metadata "${METADATA_OF[b]}"
	assert_contains "$OUTPUT" 'belongs to the host a'
	capture on b dedupctl scan
	assert_fails on b dedupctl cluster takeover b --fenced
	assert_fails on b test -e /dev/mapper/a -o -e /dev/mapper/b
	assert_b_works_on_a
}

# After a has left, each can lose all its data without harm to the other.
assert_disentangled() {
	assert_eq "$(figures a cluster_blocks_{pinned,borrowed})" '0 0' "a's pins and holds"
	assert_intact
	pass b
	assert_eq "$(figures b cluster_blocks_borrowed)" 0 'what b borrows once it has adopted'
	put a 7 8 9
	assert_intact
	put b 0
	pass b
	assert_eq "$(figures b data_blocks_used)" 0 "b's blocks"
	assert_intact
}

soak_leave_copies_home_and_hands_over() {
	form_cluster 1 a b
	entangle
	on a dedupctl cluster leave a
	assert_disentangled

	on a dedupctl stop a
	on a dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[a]}" --name a "${CONTACT[@]}"
	put b 8
	settle
	assert_grants_agree
	assert_sound
}

soak_an_empty_member_leaves_nothing_behind() {
	form_cluster 1 a b
	entangle
	put a 0
	on a dedupctl cluster leave a
	drop_member a
	settle
	assert_grants_agree
	assert_sound
}

# kill_at_every_step PREPARE RECOVER COMMAND...: on a, each time in a new cluster.
kill_at_every_step() {
	local step event
	for step in ${STEPS:-$(seq 500)}; do
		form_cluster 1 a b
		entangle
		"$1"
		event=$(on a run_to_step "$step" "${@:3}")
		echo "step $step: $event"
		[[ $event != 'exit 0' ]] || break
		assert_eq "$(on a give_order kill)" 'exit 137' "${*:3}"
		"$2"
	done
	[[ -n ${STEPS:-} ]] || assert_gt "$step" 2 'the steps'
}

leave_again() {
	pass b
	assert_intact
	on a dedupctl cluster leave a
	assert_disentangled
	assert_sound
}

soak_leave_can_be_killed_at_every_step() { kill_at_every_step : leave_again dedupctl cluster leave a; }

# As a takeover sees a dead host, without the time that a boot takes.
stop_b() { on b dedupctl stop b; }

take_over_again() {
	capture on a dedupctl cluster takeover b --fenced
	on a test -e /dev/mapper/b || on a dedupctl scan
	assert_b_works_on_a
}

soak_takeover_can_be_killed_at_every_step() {
	kill_at_every_step stop_b take_over_again dedupctl cluster takeover b --fenced
}

lose_b() {
	stop_b
	drop_member b
}

forget_again() {
	pass a
	assert_intact
	on a dedupctl cluster forget b --via a --fenced
	settle
	put a 0
	settle
	assert_nothing_leaked
	assert_sound
}

soak_forget_can_be_killed_at_every_step() {
	kill_at_every_step lose_b forget_again dedupctl cluster forget b --via a --fenced
}

soak_forget_thaws_a_cluster_and_keeps_what_others_hold() {
	form_cluster 1 a b
	entangle
	kill_host b
	drop_member b
	truncate -s 0 "$WORK/b.img"
	new_etcd 1
	pass a
	assert_json "$REPORT" .cluster.frozen
	assert_status 2 on a dedupctl cluster forget b --via a
	on a dedupctl cluster forget b --via a --fenced
	settle
	assert_eq "$BORROWED" 0 'blocks that are still foreign'
	assert_grants_agree
	assert_sound
}

soak_forget_frees_what_only_the_lost_member_held() {
	form_cluster 1 a b
	entangle
	kill_host b
	drop_member b
	put a 0 2 3
	on a dedupctl cluster forget b --via a --fenced
	settle
	boot_hosts b
	assert_fails on b dedupctl start b "$SHARED" --metadata "${METADATA_OF[b]}"
	assert_contains "$OUTPUT" 'no longer a member'
	assert_status 1 on b dedupctl export "$SHARED" --metadata "${METADATA_OF[b]}" copy
	assert_fails on b test -e copy
	assert_status 1 on b dedupctl export "$SHARED" --metadata "${METADATA_OF[b]}" copy --keep-going
	assert_contains "$OUTPUT" "another member's data"
	on b test -s copy
	put a 0
	settle
	assert_nothing_leaked
	assert_sound
}

soak_an_old_copy_of_a_metadata_device_is_refused_and_a_slot_is_used_again() {
	form_cluster 1 a b
	entangle
	on b dedupctl stop b
	cp --sparse=always "$WORK"/{b,c}.img
	start_member b
	put b 1 5 3 4
	on b dedupctl stop b
	assert_fails on a dedupctl cluster takeover b --fenced --device "$SHARED" --metadata "${METADATA_OF[c]}"
	assert_contains "$OUTPUT" 'metadata device is older'
	assert_fails on b dedupctl start b "$SHARED" --metadata "${METADATA_OF[b]}"
	# It finds both copies.
	on b dedupctl cluster takeover "$(on b dedupctl info "$SHARED" --json | jq -r '.members[1].uuid')" --fenced
	assert_intact

	on b dedupctl stop b
	on a dedupctl cluster forget b --via a --fenced
	drop_member b
	on b dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[b]}" --name b --force "${CONTACT[@]}"
	assert_json "$(on b dedupctl cluster status b --json)" '.slot == 1'
	on b dedupctl stop b
	on b dedupctl start b "$SHARED" --metadata "${METADATA_OF[b]}"
	assert_intact
}
