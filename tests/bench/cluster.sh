#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: cluster.sh [PART]...
# Measures a cluster of emulated guests with a real etcd, and prints each figure
# beside its bound. Exits with 1 if one is missed. The parts, by default all:
#   image      what etcd costs when three hosts write one image
#   scattered  the same, and the share of the ideal, for single duplicate blocks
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
	on "$1" dedupctl cluster init "$SHARED" "${CONTACT[@]}" --hash xxhash64 >/dev/null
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
	local member
	form_fast_cluster a b c
	for member in a b c; do
		make_room $member 256M
		io $member write --size 256M --depth 4 --flush
	done
	share_and_count 'One image' $((2 * 256 * 256))
	for member in a b c; do io $member read --size 256M --depth 4; done
	audit
}

# Each host has 64 MiB of its own, and then the same single blocks at random places of its own.
bench_scattered() {
	local percent member seed common
	for percent in 2 20; do
		form_fast_cluster a b c
		common=(--request 4K --depth 8 --piece "9,0,$((16384 * percent / 100))")
		seed=0
		for member in a b c; do
			io $member write --size 64M --depth 4 --seed $((++seed))
			io $member write "${common[@]}" --scatter $((65 - seed))M --flush
		done
		share_and_count "$percent% single blocks" $((2 * (16384 * percent / 100)))
		seed=0
		for member in a b c; do io $member read "${common[@]}" --scatter $((65 - ++seed))M; done
		audit
	done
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

(($#)) || set -- image scattered neighbour
for part; do declare -F "bench_$part" >/dev/null || usage; done
open_harness "$BUILD/bench-cluster"
echo 'Emulated guests, xxhash64: counts are exact, times only indicative.'
for part; do
	printf '\n%s\n' "$part"
	"bench_$part"
done
shut_down_hosts a b c
((missed == 0))
