# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# A cluster whose catalog is sampled. An image of 16 MiB lacks a sample once in nine million runs.

IMAGE=(--offset 1G --size 16M --seed 77 --depth 4) IMAGE_BLOCKS=4096

write_image() { io "$1" write "${IMAGE[@]}" --flush; }

assert_image_is_stored_once() {
	local member
	add_up
	assert_eq "$USED $BORROWED" "$IMAGE_BLOCKS $(((${#MEMBERS[@]} - 1) * IMAGE_BLOCKS))" 'blocks used and borrowed'
	for member in "${MEMBERS[@]}"; do io "$member" read "${IMAGE[@]}"; done
}

# An exact catalog takes seven bytes for each block, and etcdctl prints them as they are.
assert_catalog() {
	local bytes
	assert_json "$(at a dedupctl cluster status a --json)" ".catalog == \"$1\""
	bytes=$(etcdctl get /dm-dedup/ --prefix | wc -c)
	if [[ $1 == exact ]]; then
		assert_gt "$bytes" $((7 * IMAGE_BLOCKS)) 'bytes in etcd'
	else
		assert_lt "$bytes" $((2 * IMAGE_BLOCKS)) 'bytes in etcd'
	fi
}

test_samples_lead_to_the_rest_of_an_image() {
	CATALOG=sampled
	form_cluster 1 a b
	write_image a
	write_image b
	pass a b
	assert_json "$REPORT" ".cluster.linked_blocks == $IMAGE_BLOCKS and .cluster.searched_blocks > 0"
	assert_image_is_stored_once
	assert_catalog sampled
	assert_sound
}

# The tools hash what they read, so they must use the hash that the module does.
soak_samples_work_with_sha256_and_leave_nothing_behind() {
	local member
	new_cluster 1 a b
	on a dedupctl cluster init "$SHARED" --catalog sampled --hash sha256 "${CONTACT[@]}" >/dev/null
	for member in a b; do
		join_member $member
		write_image $member
		pass $member
	done
	assert_image_is_stored_once
	for member in b a; do
		io $member discard --offset 1G --size 16M --flush
		pass $member
	done
	assert_nothing_leaked
	assert_sound
}

soak_a_running_cluster_changes_its_catalog() {
	form_cluster 1 a b
	write_image a
	pass a
	assert_catalog exact
	assert_status 2 on a dedupctl cluster catalog a auto
	on a dedupctl cluster catalog a sampled
	assert_json "$(on a dedupctl cluster status a --json)" '.frozen'
	pass a b a
	write_image b
	pass b
	assert_image_is_stored_once
	assert_catalog sampled
	on b dedupctl cluster catalog b exact
	pass a b a
	assert_catalog exact
	assert_image_is_stored_once
	assert_sound
}

borrows_the_image() { (($(figures b cluster_blocks_borrowed) == IMAGE_BLOCKS)); }

soak_dedupd_follows_samples_and_what_it_holds_outlasts_the_owners_use() {
	CATALOG=sampled
	form_cluster 1 a b
	write_image a
	pass a
	write_image b
	start_daemon b 'interval_seconds = 1' 'busy_percent = 100'
	wait_until 300 borrows_the_image
	io a discard --offset 1G --size 16M --flush
	pass a a
	io a write --offset 1G --size 32M --seed 78 --depth 4 --flush
	on b reap dedupd TERM
	io b read "${IMAGE[@]}"
	assert_sound
}
