#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [--kernel 6.1|6.12] [PART]...
# Measures the module in an emulated guest, and prints each figure beside its
# bound. Exits with 1 if one is missed. The parts, by default all:
#   costs     device requests for each kind of request, beside dm-linear's
#   space     a second copy of $SOURCE_TREE (default /usr/include), many copies
#             of one block, and the share of metadata
#   traces    the FIU block traces *.blkparse in the folder $FIU_TRACES
#   memory    the module's memory on a small and a large device
#   merging   device writes for 4 KiB first writes
#   trim      the time for a large discard, and read latency during one
#   recovery  the time from a crash to the first requests served
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

kernel=${KERNEL:-6.12} traces=${FIU_TRACES:-} tree=${SOURCE_TREE:-/usr/include}
if [[ ${1:-} == --kernel && $# -ge 2 ]]; then
	kernel=$2
	shift 2
fi
(($#)) || set -- costs space traces memory merging trim recovery
for part; do
	grep -qFx "bench_$part() {" "$REPO"/tests/bench/parts/*.sh || usage
done
[[ -d $tree ]] || die "SOURCE_TREE=$tree is not a folder"
if [[ -n $traces ]]; then
	traces=$(realpath -m "$traces")
	found=("$traces"/*.blkparse)
	[[ -f ${found[0]} ]] || die "FIU_TRACES=$traces holds no *.blkparse file"
fi

work=$(mktemp -d --tmpdir dm-dedup-bench.XXXXXX)
trap 'rm -rf "$work"' EXIT
# Reading many small files through the guest's shared folder would take minutes.
[[ " $* " != *' space '* ]] || tar -C "$tree" -cf "$work/tree.tar" .
"$REPO/scripts/guest.sh" --kernel "$kernel" --timeout 3600 --out "$BUILD/bench" \
	--disk 4G --disk 256M --disk 1G --disk 1T --env "FIU_TRACES=$traces" \
	--env "TREE_ARCHIVE=$work/tree.tar" "$REPO/tests/bench/driver.sh" "$@"
