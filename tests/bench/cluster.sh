#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: cluster.sh [PART]...
# Measures a cluster of emulated guests with a real etcd, and prints each figure
# beside its bound. Exits with 1 if one is missed. The parts, by default all:
#   image      what etcd costs when three hosts write one image, with each kind of catalog
#   scattered  the same, and the share of the ideal, for single duplicate blocks
#   systems    the savings and the costs of each kind of catalog, on the systems of record.sh
#   neighbour  what fio loses while dedupd links to another host's blocks
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=tests/cluster/harness.sh
. "$REPO/tests/cluster/harness.sh"

GIB=262144 missed=0

# figure LABEL EXPRESSION DECIMALS [BOUND [NOTE]]
figure() {
	awk -v label="$1" -v bound="${4:-}" -v note="${5:-}" "BEGIN {
		value = $2
		holds = bound == \"\" || (value ${4:-})
		printf \"  %-62s %9.$3f  %-9s %-6s %s\\n\", label, value, bound,
			bound == \"\" ? \"\" : holds ? \"ok\" : \"MISSED\", note
		exit !holds
	}" || missed=1
}

# form_fast_cluster MEMBER...: on flash, with the hash that is fast when emulated.
form_fast_cluster() {
	local member
	new_cluster 1 "$@"
	on "$1" dedupctl cluster init "$SHARED" "${CONTACT[@]}" --hash xxhash64 --catalog "$CATALOG" >/dev/null
	for member; do
		join_member "$member"
		at "$member" dedupctl set "$member" profile=flash
	done
}

etcd_bytes_in_use() {
	etcdctl get /dm-dedup/ --prefix -w json |
		jq '[.kvs[] | (.key + (.value // "") | length) * 3 / 4] | add | floor'
}

# share_and_count LABEL IDEAL: two passes on each member, and what they cost.
share_and_count() {
	local member before saved requests=0 bytes=0
	add_up
	before=$USED
	for member in a b c a b c; do
		pass $member
		((requests += $(jq .cluster.etcd_requests <<<"$REPORT"), bytes += $(jq .cluster.etcd_bytes <<<"$REPORT")))
	done
	add_up
	saved=$((before - USED))
	figure "$1: % of the ideal saving" "100 * $saved / $2" 1 '' "$saved of $2 blocks, among $before"
	((saved)) || return 0
	figure "$1: etcd requests per shared GiB" "$requests * $GIB / $saved" 0 '' "$requests in all"
	figure "$1: MiB to and from etcd per shared GiB" "$bytes / 1048576 * $GIB / $saved" 2 '' "$bytes bytes"
	figure "$1: MiB of keys and values per stored GiB" "$(etcd_bytes_in_use) / 1048576 * $GIB / $USED" 2
}

# make_room MEMBER SIZE
make_room() {
	at "$1" set_now "$1" cluster_free "$2"
	pass "$1"
	at "$1" set_now "$1" cluster_free 128M
}

bench_image() {
	local member CATALOG
	for CATALOG in exact sampled; do
		form_fast_cluster a b c
		for member in a b c; do
			make_room $member 256M
			io $member write --size 256M --depth 4 --flush
		done
		share_and_count "One image, $CATALOG" $((2 * 256 * 256))
		for member in a b c; do io $member read --size 256M --depth 4; done
		audit
	done
}

# Each host has 64 MiB of its own, and then the same single blocks at random places of its own.
bench_scattered() {
	local run percent member seed common CATALOG
	for run in {exact,sampled}:{2,20}; do
		CATALOG=${run%:*} percent=${run#*:}
		form_fast_cluster a b c
		common=(--request 4K --depth 8 --piece "9,0,$((16384 * percent / 100))")
		seed=0
		for member in a b c; do
			io $member write --size 64M --depth 4 --seed $((++seed))
			io $member write "${common[@]}" --scatter $((65 - seed))M --flush
		done
		share_and_count "$percent% single, $CATALOG" $((2 * (16384 * percent / 100)))
		seed=0
		for member in a b c; do io $member read "${common[@]}" --scatter $((65 - ++seed))M; done
		audit
	done
}

# Each system has a GiB of the trace, and they take turns. This packs the writes of each turn as
# $WORK/turn.NUMBER.SYSTEM. Sets APART and TOGETHER to the different blocks that are left at the end,
# in each system and in all.
split_systems() {
	local traces counts turn
	traces=$("$REPO/tests/bench/record.sh" systems)
	counts=$(awk -v work="$WORK" -v zeros="$(head -c 4K /dev/zero | md5sum | cut -c-32)" '
		$6 != "W" { next }
		{
			machine = int($4 / 2097152)
			if (!turn || machine != last) file = sprintf("%s/turn.%03d.%d.fiu", work, ++turn, machine)
			last = machine
			content[int($4 / 8)] = machine " " $9
			$4 %= 2097152
			print >file
		}
		END {
			for (block in content) {
				if (split(content[block], word) && word[2] == zeros) continue
				apart += !own[content[block]]++
				together += !all[word[2]]++
			}
			print apart, together
		}' "$traces/systems.fiu")
	read -r APART TOGETHER <<<"$counts"
	for turn in "$WORK"/turn.*.fiu; do
		"$BUILD/bin/dedup-packed" trace "${turn%.fiu}" "$turn" >/dev/null
		rm "$turn"
	done
}

# Without history and free pages.
etcd_file_bytes() {
	etcdctl compact --physical "$(etcdctl endpoint status -w json | jq '.[0].Status.header.revision')" >/dev/null
	etcdctl defrag >/dev/null
	etcdctl endpoint status -w json | jq '.[0].Status.dbSize'
}

# counted_pass MEMBER: adds to the figures in SYSTEMS.
counted_pass() {
	local key
	pass "$1"
	for key in etcd_requests etcd_bytes linked_blocks searched_blocks; do
		SYSTEMS[$CATALOG.$key]=$((${SYSTEMS[$CATALOG.$key]:-0} + $(jq ".cluster.$key" <<<"$REPORT")))
	done
}

# Four members on one host. Each makes a pass after each of its turns, and one more at the end.
replay_systems() {
	local members=(a b c d) member turn empty
	SHARED_SIZE=4G new_cluster 1 a
	on a dedupctl cluster init "$SHARED" --catalog "$CATALOG" "${CONTACT[@]}" >/dev/null
	for member in "${members[@]}"; do
		join_member "$member" a
		on a dedupctl set "$member" profile=flash cluster_free=384M
		pass "$member"
	done
	empty=$(etcd_file_bytes)
	for turn in "$WORK"/turn.*; do
		member=${members[${turn##*.}]}
		on a dedup-packed play "$turn" "/dev/mapper/$member" 32
		counted_pass "$member"
	done
	for member in "${members[@]}"; do counted_pass "$member"; done
	add_up
	SYSTEMS[$CATALOG.used]=$USED
	SYSTEMS[$CATALOG.records]=$(etcd_bytes_in_use)
	SYSTEMS[$CATALOG.file]=$(($(etcd_file_bytes) - empty))
	audit
}

bench_systems() {
	local CATALOG per_gib
	local -A SYSTEMS=()
	split_systems
	shut_down_hosts a b c
	for CATALOG in exact sampled; do
		replay_systems
		per_gib="$GIB / $USED"
		figure "$CATALOG: % of the ideal saving between members" "100 * ($APART - $USED) / ($APART - $TOGETHER)" 1 \
			'' "$USED blocks stored; $APART apart, $TOGETHER at best"
		figure "$CATALOG: KiB of keys and values per stored GiB" "${SYSTEMS[$CATALOG.records]} / 1024 * $per_gib" 0
		figure "$CATALOG: KiB of etcd's file per stored GiB" "${SYSTEMS[$CATALOG.file]} / 1024 * $per_gib" 0
		figure "$CATALOG: MiB to and from etcd per stored GiB" "${SYSTEMS[$CATALOG.etcd_bytes]} / 1048576 * $per_gib" 2
		figure "$CATALOG: etcd requests per stored GiB" "${SYSTEMS[$CATALOG.etcd_requests]} * $per_gib" 0
	done
	figure 'sampled: % of the saving of exact' \
		"100 * ($APART - ${SYSTEMS[sampled.used]}) / ($APART - ${SYSTEMS[exact.used]})" 1 '>= 95'
	figure 'sampled: blocks searched for each that is linked' \
		"${SYSTEMS[sampled.searched_blocks]} / ${SYSTEMS[sampled.linked_blocks]}" 2 '<= 2'
	figure 'sampled: % of the keys and values of exact' \
		"100 * ${SYSTEMS[sampled.records]} / ${SYSTEMS[exact.records]}" 1 '<= 10'
	figure 'sampled: % of the traffic of exact' \
		"100 * ${SYSTEMS[sampled.etcd_bytes]} / ${SYSTEMS[exact.etcd_bytes]}" 1 '<= 20'
}

# Prints the requests that fio makes in 12 s.
foreground_slice() {
	on a fio --name foreground --filename /dev/mapper/a --offset 1G --size 64M --direct 1 \
		--ioengine libaio --iodepth 8 --rw randrw --rwmixread 70 --bs 4k --ramp_time 1 --runtime 12 \
		--time_based --minimal | awk -F ';' '{ print int(($6 + $47) / 4) }'
}

borrows_more_than() { (($(figures a cluster_blocks_borrowed) > $1)); }

# As the neighbour part of run.sh. The backlog is 768 MiB that b offers and a has too.
bench_neighbour() {
	local slice member before after requests since linked=0 ticks=0 seconds=0
	local -A total=([alone]=0 [beside]=0) slices
	shut_down_hosts a b c
	GUEST_OPTIONS=(--cpus 2)
	SHARED_SIZE=4G form_fast_cluster a b
	for member in a b; do
		make_room $member 1G
		on $member set_now $member policy off
		io $member write --size 768M --depth 4 --flush
	done
	pass b
	shut_down_hosts b
	io a write --offset 1G --size 64M --seed 2 --depth 4 --flush
	for slice in alone beside beside alone alone beside beside alone beside alone alone beside; do
		if [[ $slice == beside ]]; then
			before=$(figures a cluster_blocks_borrowed)
			start_daemon a 'rate = 10M' 'interval_seconds = 1'
			wait_until 600 borrows_more_than "$before"
			before=$(figures a background_blocks_shared)
			((ticks -= $(on a cpu_ticks dedupd), since = SECONDS))
		fi
		requests=$(foreground_slice)
		((total[$slice] += requests))
		slices[$slice]+=" $requests"
		[[ $slice == beside ]] || continue
		((ticks += $(on a cpu_ticks dedupd), seconds += SECONDS - since))
		after=$(figures a background_blocks_shared)
		((linked += after - before, 1))
		on a reap dedupd TERM >/dev/null
	done
	assert_gt "$linked" 0 'blocks linked beside fio'
	assert_lt "$after" $((768 * 256)) 'blocks linked, if the backlog has lasted,'
	figure '% of random I/O that fio loses to dedupd with rate = 10M' \
		"100 * (${total[alone]} - ${total[beside]}) / ${total[alone]}" 1 '<= 5' \
		"${total[beside]} against ${total[alone]} requests; $linked blocks linked meanwhile"
	figure "% of one of the two CPUs that the daemon takes meanwhile" "$ticks / $seconds" 1
	echo "  requests in each slice, alone:${slices[alone]}; beside it:${slices[beside]}"
	io a read --size 768M --depth 4
}

(($#)) || set -- image scattered systems neighbour
for part; do declare -F "bench_$part" >/dev/null || usage; done
open_harness "$BUILD/bench-cluster"
echo 'Emulated guests: counts are exact, times only indicative.'
for part; do
	printf '\n%s\n' "$part"
	"bench_$part"
done
shut_down_hosts a b c
((missed == 0))
