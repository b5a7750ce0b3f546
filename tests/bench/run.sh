#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [--kernel 6.1|6.12] [--module FILE] [--targets 'A B ...'] [PART]...
# Measures the module in an emulated guest, and prints each figure beside its
# bound. Exits with 1 if one is missed. The parts, by default all:
#   costs     device requests for each kind of request, beside dm-linear's
#   space     a second copy of $SOURCE_TREE (default /usr/include), many copies
#             of one block, and the share of metadata
#   compression  the space for real files on ext4 beside dm-vdo's, and what passes do for packed data.
#             It needs Linux 6.12
#   traces    the FIU block traces *.blkparse in the folder $FIU_TRACES
#   memory    the module's memory on a small and a large device
#   merging   device writes for 4 KiB first writes
#   durable   the same for durable ones that are scattered over 1 GiB
#   packs     device requests and memory for reads of packed data
#   checks    what each value of check_reads costs, and how many blocks it covers
#   trim      the time for a large discard, and read latency during one
#   recovery  the time from a crash to the first requests served
#   age       a copy of old data after a restart; age10, of 10 GiB, runs only if named
#   sampling  how that depends on memory, by a native run of the sample table
#   icache    device requests with a moving and a fixed cache boundary
#   boundary  how far reads move that boundary
#   streams   duplicates found beside a fast stream of unique data
#   mixes     the same among 32 streams
#   exact     blocks used after `optimize --all`, for each dist_* in the folder $DEDISBENCH
#   ranks     what a ranked pass saves, and what it costs sequential reads
#   warm      what passes cost long reads of data with scattered duplicates, as the days go by
#   aged      sequential reads after ten device-fulls of writes and trims, and after a pass
#   hotspots  copies on write with and without hotspot avoidance
#   neighbour what fio loses to a dedupd that has a backlog
#   speed     the time of a pass, against reading and hashing
#   index     the pass's index from 1 to 10 million blocks, natively
#   buffer    the hit rate of dm-cache below a volume and above it
#   locks     time spent waiting for locks, and the busiest thread, under four writers
#   fairness  buffered writes, and a small writer beside writeback, a throttled cgroup and background work
#   disks     what a snapshot, a first write after it and `send --since` read and write, beside dm-thin
#   pause     how long a snapshot holds up a full disk of 1 GiB and of 100 GiB
#   thousand  the time of `disk list` and of a start, with 100 and 1000 disks and snapshots
#   hundred   blocks and instructions for requests to a disk with one snapshot and with 100
#   instructions  what the CPU executes for each request, which a busy host does not change.
#             Beside dm-linear, --targets picks among flash, hdd, sha256, vdo, packs (flash beside packed
#             data), checked (flash with check_reads on) and unchecked (hdd with it off); default the
#             first two, which are the profiles with the default hash
#   replay    all of replay.sh: recorded applications under each policy
#   large     all of large.sh: volumes of a terabyte, always on Linux 6.12
#   compare   all of compare.sh: speed beside dm-linear and dm-vdo, always on Linux 6.12
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

kernel=${DEDUP_KERNEL:-6.12} traces=${FIU_TRACES:-} tree=${SOURCE_TREE:-/usr/include}
guest=() targets=''
while [[ ${1:-} == -* ]]; do
	(($# >= 2)) || usage
	case $1 in
	--kernel) kernel=$2 ;;
	--module) guest+=(--module "$2") ;;
	--targets) targets=$2 ;;
	*) usage ;;
	esac
	shift 2
done
(($#)) || set -- costs space compression traces memory merging durable packs checks trim recovery \
	age sampling icache boundary streams mixes exact ranks warm aged hotspots neighbour speed index buffer locks \
	fairness disks pause thousand hundred instructions replay large compare
parts=() compare='' large='' replay='' instructions='' counted=() status=0
for part; do
	case $part in
	compare) compare=1 ;;
	large) large=1 ;;
	replay) replay=1 ;;
	large_* | replay_*) usage ;;
	instructions) instructions=1 ;;
	pause | hundred) counted+=("$part") ;;
	*)
		parts+=("$part")
		grep -qFx "bench_$part() {" "$REPO"/tests/bench/parts/*.sh || usage
		;;
	esac
done
[[ -z $targets || -n $instructions ]] || die "--targets does nothing without the part 'instructions'"
[[ $targets =~ ^((flash|hdd|sha256|vdo|packs|checked|unchecked)( +|$))*$ ]] ||
	die "--targets takes flash, hdd, sha256, vdo, packs, checked and unchecked, not '$targets'"
[[ -d $tree ]] || die "SOURCE_TREE=$tree is not a folder"
if [[ -n $traces ]]; then
	traces=$(realpath -m "$traces")
	found=("$traces"/*.blkparse)
	[[ -f ${found[0]} ]] || die "FIU_TRACES=$traces holds no *.blkparse file"
fi
distributions=${DEDISBENCH:+$(realpath -m "$DEDISBENCH")}
[[ -z $distributions ]] || compgen -G "$distributions/dist_*" >/dev/null ||
	die "DEDISBENCH=$distributions holds no dist_* file"

work=$(mktemp -d --tmpdir dm-dedup-bench.XXXXXX)
trap 'rm -rf "$work"' EXIT
# Reading many small files through the guest's shared folder would take minutes.
[[ " $* " != *' space '* ]] || tar -C "$tree" -cf "$work/tree.tar" .
[[ " $* " != *' sampling '* ]] || "$BUILD/bin/dedup-sampling" >"$work/sampling"
[[ " $* " != *' index '* ]] || {
	for blocks in 1000000 3000000 10000000; do
		"$BUILD/bin/dedup-index-scale" "$work" $blocks
	done
	for mib in 64 16; do
		echo "$("$BUILD/bin/dedup-index-scale" "$work" 3000000 ${mib}M) $mib"
	done
} >"$work/index-scale"
[[ " $* " != *' compression '* ]] || "$REPO/tests/bench/images.sh" "$work"
[[ $targets != *vdo* && " $* " != *' compression '* ]] ||
	vdoformat=$(command -v vdoformat || echo "$("$REPO/scripts/fetch-tool.sh" vdoformat)/vdoformat")

# in_guest [OPTION OF guest.sh]... DRIVER PART...
in_guest() {
	"$REPO/scripts/guest.sh" --kernel "$kernel" --timeout 3600 --out "$BUILD/bench" "${guest[@]}" \
		--disk 4G --disk 256M --disk 1G --disk 1T "$@" || status=$?
}

driver=$REPO/tests/bench/driver.sh
((${#parts[@]} == 0)) || in_guest --env "INDEX_TABLE=$work/index-scale" --env "DEDISBENCH=$distributions" \
	--env "SAMPLING_TABLE=$work/sampling" --env "FIU_TRACES=$traces" \
	--env "IMAGES=$work" --env "VDOFORMAT=${vdoformat:-}" \
	--env "TREE_ARCHIVE=$work/tree.tar" "$driver" "${parts[@]}"
[[ -z $instructions ]] || in_guest --count-instructions --memory 2G --env "TARGETS=$targets" \
	--env "VDOFORMAT=${vdoformat:-}" "$driver" instructions
((${#counted[@]} == 0)) || in_guest --count-instructions --memory 2G "$driver" "${counted[@]}"
[[ -z $replay ]] || DEDUP_KERNEL=$kernel "$REPO/tests/bench/replay.sh" "${guest[@]}" || status=$?
[[ -z $large ]] || "$REPO/tests/bench/large.sh" "${guest[@]}" || status=$?
[[ -z $compare ]] || "$REPO/tests/bench/compare.sh" "${guest[@]}" || status=$?
exit "$status"
