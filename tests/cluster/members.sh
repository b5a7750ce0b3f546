# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# The members, each named after the host that it joined on, and what they should hold.

# A volume is a row of pieces, each the content of a seed. They do not line up with chunks.
PIECE_BLOCKS=300
SHARED_SIZE=2G CATALOG=auto
MEMBERS=()
declare -A HOST_OF SEEDS_OF

# new_cluster ETCD_SERVERS HOST...: blank disks and an empty etcd, with those hosts up.
new_cluster() {
	local host
	MEMBERS=()
	for host in a b c; do ! host_is_up $host || on $host reset_host; done
	blank_disks "$SHARED_SIZE"
	for host in "${@:2}"; do power_on "$host"; done
	new_etcd "$1"
	boot_hosts "${@:2}"
}

# form_cluster ETCD_SERVERS MEMBER...: with the kind of catalog that $CATALOG names.
form_cluster() {
	local member
	new_cluster "$@"
	on "$2" dedupctl cluster init "$SHARED" --catalog "$CATALOG" "${CONTACT[@]}" >/dev/null
	for member in "${@:2}"; do join_member "$member"; done
}

# place_member MEMBER HOST
place_member() { HOST_OF[$1]=$2; }

# join_member MEMBER [HOST]
join_member() {
	MEMBERS+=("$1") SEEDS_OF[$1]=0
	place_member "$1" "${2:-$1}"
	at "$1" dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[$1]}" --name "$1" --size 2G \
		"${CONTACT[@]}" >/dev/null
	# A test cannot wait for data to settle or cool, nor for space to come. Its checks read all the
	# data, which would then count as hot and be shared only in long runs.
	at "$1" dedupctl set "$1" settle_seconds=0 cold_days=0 when_full=error hot_reads=1000000000
}

# at MEMBER COMMAND...: on the host that has it.
at() { on "${HOST_OF[$1]}" "${@:2}"; }

start_member() {
	at "$1" dedupctl start "$1" "$SHARED" --metadata "${METADATA_OF[$1]}"
	at "$1" await_recount "$1"
}

# drop_member MEMBER: the checks leave it out from now on.
drop_member() { mapfile -t MEMBERS < <(printf '%s\n' "${MEMBERS[@]}" | grep -vx "$1"); }

# figures MEMBER COUNTER...
figures() { at "$1" counters "$@"; }

# io MEMBER write|read|discard|flush [OPTION]...: runs tests/workload.
io() { at "$1" dedup-workload "$2" "/dev/mapper/$1" "${@:3}" >/dev/null; }

# pass MEMBER...: sets REPORT to the last one's JSON.
pass() {
	local member
	for member; do
		REPORT=$(at "$member" dedupctl optimize "$member" --json) || fail "the pass on $member: $REPORT"
	done
}

# start_daemon HOST LINE...: as the job "dedupd", with that configuration.
start_daemon() {
	on "$1" write_lines dedupd.conf "${@:2}"
	on "$1" spawn dedupd dedupd --config dedupd.conf
}

# assert_json JSON CONDITION: in jq's language.
assert_json() { jq -e "$2" <<<"$1" >/dev/null || fail "not $2: $1"; }

# put MEMBER SEED...: durably makes those its pieces, and writes only those that change. 0 is zeros.
put() {
	local i old seeds=("${@:2}")
	read -ra old <<<"${SEEDS_OF[$1]}"
	for ((i = 0; i < ${#seeds[@]} || i < ${#old[@]}; i++)); do
		[[ ${seeds[i]:=0} == "${old[i]:-0}" ]] ||
			io "$1" write --offset $((i * PIECE_BLOCKS * 4))K --piece "${seeds[i]},0,$PIECE_BLOCKS" --flush
	done
	SEEDS_OF[$1]=${seeds[*]}
}

# assert_intact [MEMBER]...: each reads its pieces. Requests this large pass the read cache by.
# shellcheck disable=SC2120 # by default all
assert_intact() {
	local member seed pieces
	(($#)) || set -- "${MEMBERS[@]}"
	for member; do
		pieces=()
		for seed in ${SEEDS_OF[$member]}; do pieces+=(--piece "$seed,0,$PIECE_BLOCKS"); done
		io "$member" read "${pieces[@]}" || fail "$member has lost data"
	done
}

# Sets USED, PINNED and BORROWED to the sums over the members.
add_up() {
	local member line used pinned borrowed
	USED=0 PINNED=0 BORROWED=0
	for member in "${MEMBERS[@]}"; do
		line=$(figures "$member" data_blocks_used cluster_blocks_{pinned,borrowed})
		read -r used pinned borrowed <<<"$line"
		((USED += used, PINNED += pinned, BORROWED += borrowed, 1))
	done
}

# Sets DISTINCT to the blocks that the cluster needs.
count_distinct() {
	local member seed
	local -A seen=([0]=1)
	for member in "${MEMBERS[@]}"; do
		for seed in ${SEEDS_OF[$member]}; do seen[$seed]=1; done
	done
	DISTINCT=$(((${#seen[@]} - 1) * PIECE_BLOCKS))
}

# Whether each content is stored and pinned once, and nothing else is.
is_settled() {
	add_up
	count_distinct
	((USED == DISTINCT && PINNED == DISTINCT && (DISTINCT || !BORROWED)))
}

assert_settled() {
	is_settled || fail "$USED blocks used, $PINNED pinned and $BORROWED borrowed, for $DISTINCT distinct"
}

# settle [MEMBER]...: passes in turn, by default on all, and at least one on the first.
# shellcheck disable=SC2120
settle() {
	local i members=("$@")
	(($#)) || members=("${MEMBERS[@]}")
	for ((i = 0; i < 4 * ${#members[@]}; i++)); do
		pass "${members[i % ${#members[@]}]}"
		! is_settled || break
	done
	assert_settled
	assert_intact
}

# Each of a and b owns a piece that the other holds, and one that is its alone.
entangle() {
	put a 1 2
	put b 0 0 3 4
	pass a b
	put a 1 2 3
	put b 1 0 3 4
	settle
}

# etcd_keys KIND: those under data/, from the kind on.
etcd_keys() { etcdctl get /dm-dedup/ --prefix --keys-only | sed -nE "s#^.*/data/(($1)/.*)#\1#p"; }

# etcd grants exactly the groups that the kernels own, each to its owner.
assert_grants_agree() {
	local member slot groups group grant keys=()
	for member in "${MEMBERS[@]}"; do
		slot=$(at "$member" dmsetup message "$member" 0 member)
		groups=$(at "$member" dmsetup message "$member" 0 groups 0 $(($(stat -c %s "$WORK/shared.img") >> 27)))
		while read -r group grant _; do
			[[ $grant != @(own|draining) ]] ||
				keys+=("$(printf 'grant/%010x\nowns/%02x/%010x' "$group" "${slot%% *}" "$group")")
		done <<<"$groups"
	done
	assert_eq "$(etcd_keys 'grant|owns')" "$(printf '%s\n' "${keys[@]}" | LC_ALL=C sort)" "etcd's grants"
}

# For a cluster that holds no data.
assert_nothing_leaked() {
	local member line total free
	assert_eq "$(etcd_keys 'chunk|index|holds')" '' 'what etcd still records'
	assert_grants_agree
	for member in "${MEMBERS[@]}"; do
		assert_eq "$(figures "$member" data_blocks_used cluster_blocks_borrowed)" '0 0' "$member's blocks"
		line=$(figures "$member" data_blocks_total cluster_free)
		read -r total free <<<"$line"
		assert_lt "$total" $(($(numfmt --from=iec "$free") / 4096 + 32768)) "$member's space"
	done
}

# Stops the members and sets AUDIT to the report on the disks. Fails if it finds damage.
audit() {
	local member options=()
	for member in "${MEMBERS[@]}"; do
		at "$member" dedupctl stop "$member" >/dev/null
		options+=(--member "$WORK/$member.img")
	done
	AUDIT=$("$BUILD/bin/dedupctl" check "$WORK/shared.img" "${options[@]}" --json) ||
		fail "the audit: $AUDIT"
}

# The usual end of a test.
assert_sound() {
	assert_intact
	add_up
	audit
	assert_json "$AUDIT" ".damaged == false and .complete and .data_blocks_used == $USED and
		.unowned_held_blocks == 0"
}

# After a takeover.
assert_b_works_on_a() {
	place_member b a
	on a await_recount b
	put b 5 0 3
	settle
	assert_grants_agree
	assert_sound
}
