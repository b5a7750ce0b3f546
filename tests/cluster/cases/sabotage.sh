# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The checks of the other cases can fail: these go behind the protocol's back, by kernel messages.

printf -v ALL %064d 0
ALL=${ALL//0/f}

message() { at "$1" dmsetup message "$1" 0 "${@:2}"; }

# Sets CHUNK to the one with the member's first block.
find_chunk() {
	local reply
	reply=$(message "$1" map 0 1)
	read -r _ CHUNK _ <<<"$reply"
	CHUNK=$((CHUNK / 256))
}

is_damaged() { ! (assert_intact "$1") 2>/dev/null; }

soak_an_early_unpin_is_noticed_by_the_reads_and_the_audit() {
	form_cluster 1 a b
	put a 1
	put b 1
	settle
	find_chunk a
	put a 0
	message a unpin "$CHUNK" "$ALL"
	FAILED_MARK=/dev/null wait_until 60 is_damaged b
	assert_fails audit
	assert_contains "$OUTPUT" '"damaged": true'
}

soak_a_group_with_two_owners_is_noticed() {
	form_cluster 1 a b
	put a 1
	find_chunk a
	assert_grants_agree
	message b grant $((CHUNK / 128)) own
	assert_fails assert_grants_agree
	assert_fails audit
	assert_contains "$OUTPUT" '"damaged": true'
}

soak_leaks_are_noticed() {
	form_cluster 1 a b
	put a 1
	pass a
	put a 0
	assert_fails assert_settled
	assert_fails assert_nothing_leaked
	settle
	assert_nothing_leaked
	message b hold 1500 "$ALL"
	assert_fails assert_settled
	audit
	assert_json "$AUDIT" '.unused_holds == 256'
}
