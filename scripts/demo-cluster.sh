#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: demo-cluster.sh
# Three throwaway guests share a disk and an etcd. Each writes the same ext4 image,
# which ends up stored once. Then one is killed, and another takes over its volume.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/demo-build.sh
. "$REPO/scripts/demo-build.sh"
(($# == 0)) || usage

build() {
	build_for_demo dedupctl dedupd
	[[ $BUILD/bin/dedup-tunnel -nt $REPO/tests/cluster/tunnel.cpp ]] ||
		c++ -std=c++20 -O1 -I "$REPO/tools/lib" -o "$BUILD/bin/dedup-tunnel" "$REPO/tests/cluster/tunnel.cpp"
}

heading() { printf '\n== %s\n' "$*"; }

# show HOST COMMAND...
show() {
	local words=${*:2}
	echo "$1# ${words//"$WORK/"/}"
	on "$@"
}

show_space() {
	local member line mapped used borrowed all_mapped=0 all_used=0 format='%-8s %8s MiB %8s MiB %8s MiB\n'
	printf '\n%-8s %12s %12s %12s\n' volume data stored borrowed
	for member in a b c; do
		line=$(figures $member logical_blocks_mapped data_blocks_used cluster_blocks_borrowed)
		read -r mapped used borrowed <<<"$line"
		# shellcheck disable=SC2059 # it is a constant
		printf "$format" $member "$(mib "$mapped")" "$(mib "$used")" "$(mib "$borrowed")"
		((all_mapped += mapped, all_used += used))
	done
	printf '%-8s %8s MiB %8s MiB\n' all "$(mib $all_mapped)" "$(mib $all_used)"
}

mib() { awk "BEGIN { printf \"%.1f\", $1 / 256 }"; }

compare() { show "${HOST_OF[$1]}" cmp "$image" "/dev/mapper/$1"; }

build
# shellcheck source=tests/cluster/harness.sh
. "$REPO/tests/cluster/harness.sh"
GUEST_OPTIONS+=(--module "$module")
open_harness "$BUILD/demo-cluster"
image=$WORK/linux-headers.ext4
mkfs.ext4 -q -b 4096 -d /usr/include/linux "$image" 32M >/dev/null

heading 'Starting etcd, and the emulated hosts a, b and c on one shared disk'
new_cluster 1 a b c
show a dedupctl cluster init "$SHARED" "${CONTACT[@]}"
for host in a b c; do
	place_member $host $host
	show $host dedupctl cluster join "$SHARED" --metadata "${METADATA_OF[$host]}" --name $host --size 32M \
		"${CONTACT[@]}"
done

heading 'Each writes the same image'
for host in a b c; do
	show $host dd if="$image" of=/dev/mapper/$host bs=1M oflag=direct conv=fsync status=none
done
show_space

heading 'Each runs the pass that dedupd would, once the data had settled'
for host in a b c; do show $host dedupctl optimize $host --all; done
show_space
echo
show a dedupctl cluster status a

heading 'Each reads its volume whole'
for host in a b c; do compare $host; done

heading 'Host a, which stores the copy, loses its power. Host c takes over its volume'
kill_host a
compare b
show c dedupctl cluster takeover a --fenced
place_member a c
compare a

heading 'The audit of the whole cluster'
for member in a b c; do show "${HOST_OF[$member]}" dedupctl stop $member; done
show b dedupctl check "$SHARED"
shut_down_hosts b c
