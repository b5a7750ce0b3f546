#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: compare.sh [OPTION]... [PART]...
# Measures dm-linear, dm-vdo and dm-dedup in turn, in an emulated guest. Writes report.md
# and SVG charts, and exits with 1 if a bound is missed. The parts, by default all:
#   speed    six fio jobs on flash
#   scale    the same with ten times the data
#   weak     scattered flushed writes, reads of uncached map pages, latency during commits
# Options:
#   --targets 'A B ...'  linear, vdo, or a policy with any settings and a hash, such as
#                        select,index_percent=50,hash=sha256; each part has a default
#   --rounds N           default 5 for speed, else 2 or 3
#   --quick              tiny sizes, to see that it works; the figures mean nothing
#   --out DIR            default $BUILD/compare
#   --module FILE        another build of dm-dedup for the guest
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

flash_parts=(speed scale weak)
parts=() guest=() servers=() out=$BUILD/compare work=''
TARGETS='' ROUNDS='' QUICK=0 TOOLS=$BUILD/bin

parse_options() {
	while (($#)); do
		case $1 in
		--quick) QUICK=1 ;;
		-*)
			(($# >= 2)) || usage
			case $1 in
			--targets) TARGETS=$2 ;;
			--rounds) ROUNDS=$2 ;;
			--out) out=$(realpath -m "$2") ;;
			--module) guest+=(--module "$2") ;;
			*) usage ;;
			esac
			shift
			;;
		*)
			[[ " ${flash_parts[*]} " == *" $1 "* ]] || usage
			parts+=("$1")
			;;
		esac
		shift
	done
	[[ $ROUNDS =~ ^([1-9][0-9]{0,2})?$ ]] || die "--rounds takes 1 to 999, not '$ROUNDS'"
	local target targets
	read -ra targets <<<"$TARGETS"
	for target in "${targets[@]}"; do
		[[ $target =~ ^(linear|vdo|(off|idedup|full|select)(,[a-z_]+=[[:alnum:]]+)*)$ ]] ||
			die "'$target' is not linear, vdo or POLICY[,KEY=VALUE]..."
	done
}

# Makes a program available to measure.sh: the host's own, or else one from the cache.
provide() {
	command -v "$1" >/dev/null || TOOLS+=:$("$REPO/scripts/fetch-tool.sh" "$1")
}

clean_up() {
	((${#servers[@]} == 0)) || { kill "${servers[@]}" && wait; } 2>/dev/null || true
	[[ -z $work ]] || rm -rf "$work"
}

measure_in_guest() {
	local name
	work=$(mktemp -d /dev/shm/dm-dedup-compare.XXXXXX)
	truncate -s 6G "$work/flash"
	guest+=(--disk "$work/flash" --env FLASH=/dev/vda --env MODELLED=1)
	for name in "${settings[@]}"; do guest+=(--env "$name"); done
	"$REPO/scripts/guest.sh" --kernel 6.12 --memory 2G --timeout 43200 --out "$out" "${guest[@]}" \
		"$REPO/tests/bench/compare/measure.sh" "${parts[@]}"
}

parse_options "$@"
((${#parts[@]})) || parts=("${flash_parts[@]}")
[[ -x $BUILD/bin/dedup-report ]] || die "$BUILD/bin/dedup-report is missing; run 'make tools'"
[[ -n $TARGETS && " $TARGETS " != *' vdo '* ]] || provide vdoformat
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
mkdir -p "$out"
: >"$out/samples.tsv"
settings=("TARGETS=$TARGETS" "ROUNDS=$ROUNDS" "QUICK=$QUICK" "TOOLS=$TOOLS")
status=0
measure_in_guest || status=$?
# What was measured before a failure is still worth having.
[[ ! -s $out/samples.tsv ]] || "$BUILD/bin/dedup-report" "$out/samples.tsv" "$out" || status=$((status ? status : 1))
((status == 0)) || exit "$status"
