#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: large.sh [OPTION]... [PART]...
# Measures volumes of real sizes, whose maps dedup-make-map builds outside the guest. Prints each
# figure beside its bound, and exits with 1 if one is missed. The parts, by default all:
#   ordered   requests on data written in order, cold and warm, with `memory 64M` and the default
#   sparse    reads of 32 GiB that hold one block in each MiB
#   shared    reads of 16 and 64 GiB in which a random third of the blocks are shared
#   groups    4000 overwrites of shared blocks in few groups and in many
#   scatter   the speed and the longest wait of random first writes and overwrites of shared blocks
#   vdo       the same for dm-vdo; 'scatter' is held against it, so it runs first
#   recount   a start with every group open, and the recount
#   resize    the longest wait of a write while `memory` changes
# Options:
#   --size GIB      the busy data, where no size is named above; default 1024, which the bounds are for
#   --hash NAME     auto, the default, xxhash64 or sha256
#   --module FILE   another build of dm-dedup
# It needs 6 GiB of RAM and 6 GiB in $TMPDIR. Each part leaves the module's counters in $BUILD/large.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

all=(ordered sparse shared groups vdo scatter recount resize)
size=1024 hash=auto guest=() out=$BUILD/large status=0
while [[ ${1:-} == -* ]]; do
	(($# >= 2)) || usage
	case $1 in
	--size) size=$2 ;;
	--hash) hash=$2 ;;
	--module) guest+=(--module "$2") ;;
	*) usage ;;
	esac
	shift 2
done
[[ $size =~ ^[1-9][0-9]{1,3}$ && $size -ge 16 ]] || die "--size takes 16 to 9999, not '$size'"
[[ $hash =~ ^(auto|xxhash64|sha256)$ ]] || die "--hash takes auto, xxhash64 or sha256, not '$hash'"
(($#)) || set -- "${all[@]}"
for part; do
	[[ $part != *' '* && " ${all[*]} " == *" $part "* ]] || usage
done

# new_disks GIB: room for that much data and a sixteenth more, and for its metadata.
new_disks() {
	busy=$1 layout=empty
	rm -f "$work"/{data,metadata}
	truncate -s $((busy * 1088))M "$work/data"
	truncate -s $((busy * 9 + 32))M "$work/metadata"
}

# build_map LAYOUT GIB [OPTION OF dedup-make-map]...
build_map() {
	new_disks "$2"
	layout=$1
	"$BUILD/bin/dedup-make-map" "$work"/{data,metadata} "$1" "$2G" --hash "$hash" "${@:3}"
}

# measure FUNCTION [MEMORY]: the guest has the RAM that `memory auto` needs to follow the device.
# The driver wipes its first four disks, so ours come after them.
measure() {
	"$REPO/scripts/guest.sh" --kernel 6.12 --count-instructions --memory "$((busy * 5 > 2048 ? busy * 5 : 2048))M" --timeout 7200 \
		--out "$out" "${guest[@]}" --disk 1M --disk 1M --disk 1M --disk 1M \
		--disk "$work/data" --disk "$work/metadata" --env "BUSY_GIB=$busy" --env "LAYOUT=$layout" \
		--env "HASH=$hash" --env "MEMORY=${2:-}" --env "VDOFORMAT=${vdoformat:-}" \
		--env "VDO_SPEEDS=$vdo_speeds" "$REPO/tests/bench/driver.sh" "large_$1" || status=$?
}

# The same, and then a check of what the module has left, which is far quicker outside the guest.
measure_and_check() {
	measure "$@"
	"$BUILD/bin/dedupctl" check "$work/data" --metadata "$work/metadata" >"$work/report" ||
		{ cat "$work/report" && status=1; }
}

run_part() {
	case $1 in
	ordered)
		build_map in-order "$size" --fingerprints
		measure_and_check ordered
		;;
	sparse)
		build_map sparse 32 --fingerprints
		measure reads
		;;
	shared)
		build_map shared 16 --fingerprints
		measure reads
		build_map shared 64 --fingerprints
		measure reads $((64 + 48 * 5 / 2))M
		;;
	groups)
		build_map cloned "$size"
		measure_and_check groups
		;;
	vdo)
		vdoformat=$(command -v vdoformat || echo "$("$REPO/scripts/fetch-tool.sh" vdoformat)/vdoformat")
		rm -f "$out/vdo-speeds"
		new_disks "$size"
		measure vdo
		[[ ! -f $out/vdo-speeds ]] || vdo_speeds=$(<"$out/vdo-speeds")
		;;
	scatter)
		build_map cloned "$size"
		measure_and_check scatter
		new_disks "$size"
		measure_and_check scatter
		;;
	recount)
		build_map in-order "$size" --open
		measure_and_check recount
		# How often the map is read depends on the memory for each GiB, so a sixteenth shows it.
		build_map shared 64 --open
		measure_and_check recount 17M
		;;
	resize)
		new_disks 16
		measure_and_check resize
		;;
	esac
}

work=$(mktemp -d --tmpdir dm-dedup-large.XXXXXX) vdo_speeds=''
trap 'rm -rf "$work"' EXIT
for part in "${all[@]}"; do
	[[ " $* " != *" $part "* ]] || run_part "$part"
done
exit "$status"
