# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# What leaves the volumes: the module's own fingerprints are in neither etcd nor a state folder.

hex_of() { od -An -v -tx1 | tr -d ' \n'; }

# plain_fingerprints MEMBER: of its first blocks, in hexadecimal and in both byte orders.
plain_fingerprints() {
	local number
	at "$1" dmsetup message "$1" 0 fingerprints 0 64 | while read -r _ _ _ number; do
		[[ $number ]] || continue
		printf '%014x\n' "0x$number"
		printf '%014x\n' "0x$number" | fold -w2 | tac | tr -d '\n'
		echo
	done
}

etcd_as_hex() { etcdctl get /dm-dedup/ --prefix | hex_of; }

# shellcheck disable=SC2016 # the guest expands it
state_as_hex() {
	on "$1" bash -c 'busybox find "$DEDUP_STATE_DIR" -type f | busybox xargs cat | busybox base64' |
		base64 -d | hex_of
}

# count_plain HEX: how many of $PLAIN it has.
count_plain() { { grep -oFf <(echo "$PLAIN") <<<"$1" || true; } | wc -l; }

soak_no_plain_fingerprint_leaves_a_volume() {
	local place bytes
	form_cluster 1 a b
	entangle
	PLAIN=$(plain_fingerprints a)
	for place in etcd_as_hex 'state_as_hex a' 'state_as_hex b'; do
		bytes=$($place)
		assert_gt ${#bytes} $((2 * 7 * 4 * PIECE_BLOCKS)) "the digits of $place"
		assert_eq "$(count_plain "$bytes")" 0 "plain fingerprints in $place"
	done
	assert_sound
	# The same search finds them where they belong.
	assert_gt "$(count_plain "$(head -c 8M "$WORK/a.img" | hex_of)")" 0 'those on the metadata device'
}
