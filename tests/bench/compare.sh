#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: compare.sh [OPTION]... [PART]...
# Measures dm-linear, dm-vdo and dm-dedup in turn, in an emulated guest or on spare devices. Writes
# report.md and SVG charts, and exits with 1 if a bound is missed. The parts, by default all:
#   speed     six fio jobs on flash
#   scale     the same with ten times the data
#   weak      scattered flushed writes, reads of uncached map pages, latency during commits
#   response  the synthetic workloads on RAID5
#   rebuild   a RAID5 rebuild under them
#   icache    a moving boundary between the caches against fixed ones, on RAID5
# Options:
#   --targets 'A B ...'    linear, vdo, or a policy with any settings and a hash, such as
#                          select,index_percent=50,hash=sha256; each part has a default
#   --workloads 'A B ...'  of web-vm, homes, mail and unique
#   --rounds N             default 5 for speed, else 2 or 3
#   --quick                tiny sizes, to see that it works; the figures mean nothing
#   --out DIR              default $BUILD/compare
#   --module FILE          another build of dm-dedup for the guest
# With no guest, as root. These ERASE the devices, after asking:
#   --flash DEV            at least 6 GiB, for speed, scale and weak
#   --array DEV            given four times; at least 11 GiB each, for the other parts
#   --yes                  do not ask
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

flash_parts=(speed scale weak) array_parts=(response rebuild icache)
parts=() targets=() workloads=() guest=() servers=() flash=() array=() yes=()
out=$BUILD/compare work='' rounds='' quick=0 tools=$BUILD/bin

parse_options() {
	while (($#)); do
		case $1 in
		--quick) quick=1 ;;
		--yes) yes=(--yes) ;;
		-*)
			(($# >= 2)) || usage
			case $1 in
			--targets) read -ra targets <<<"$2" ;;
			--workloads) read -ra workloads <<<"$2" ;;
			--rounds) rounds=$2 ;;
			--out) out=$(realpath -m "$2") ;;
			--module) guest+=(--module "$2") ;;
			--flash) flash+=("$(realpath -m -- "$2")") ;;
			--array) array+=("$(realpath -m -- "$2")") ;;
			*) usage ;;
			esac
			shift
			;;
		*)
			[[ $1 != *' '* && " ${flash_parts[*]} ${array_parts[*]} " == *" $1 "* ]] || usage
			has_part "$1" || parts+=("$1")
			;;
		esac
		shift
	done
}

check_options() {
	local word
	[[ $rounds =~ ^([1-9][0-9]{0,2})?$ ]] || die "--rounds takes 1 to 999, not '$rounds'"
	for word in "${targets[@]}"; do
		[[ $word =~ ^(linear|vdo|(off|idedup|full|select)(,[a-z_]+=[[:alnum:]]+)*)$ ]] ||
			die "'$word' is not linear, vdo or POLICY[,KEY=VALUE]..."
	done
	for word in "${workloads[@]}"; do
		[[ $word =~ ^(web-vm|homes|mail|unique)$ ]] || die "'$word' is not web-vm, homes, mail or unique"
	done
	((${#flash[@]} <= 1)) || die "give --flash once"
	((${#array[@]} == 0 || ${#array[@]} == 4)) || die "give --array four times, once for each disk"
	[[ -x $BUILD/bin/dedup-report ]] || die "$BUILD/bin/dedup-report is missing; run 'make tools'"
}

# Whether any of these was chosen.
has_part() {
	local part
	for part; do [[ " ${parts[*]} " != *" $part "* ]] || return 0; done
	return 1
}

# Makes a program available to measure.sh: the host's own, or else one from the cache.
provide() {
	command -v "$1" >/dev/null || tools+=:$("$REPO/scripts/fetch-tool.sh" "$1")
}

clean_up() {
	((${#servers[@]} == 0)) || { kill "${servers[@]}" && wait; } 2>/dev/null || true
	[[ -z $work ]] || rm -rf "$work"
}

serve_disk() {
	local socket=$work/disk$1
	nbdkit --exit-with-parent --unix "$socket" --pidfile "$socket.pid" \
		"$BUILD/bin/nbdkit-hdd-plugin.so" size=11G "free=$out/free" &
	servers+=($!)
	until [[ -s $socket.pid ]]; do
		kill -0 $! 2>/dev/null || die "nbdkit did not start; run 'make deps tools'"
		sleep 0.1
	done
	# One queue gets the I/O scheduler that a SATA disk has.
	guest+=(--disk-options 'write-cache=off,discard=off,write-zeroes=off,num-queues=1' --disk "$socket")
}

prepare_guest() {
	local disk setting
	work=$(mktemp -d /dev/shm/dm-dedup-compare.XXXXXX)
	truncate -s 6G "$work/flash"
	guest+=(--disk "$work/flash")
	: >"$out/free"
	if has_part "${array_parts[@]}"; then
		for disk in 1 2 3 4; do serve_disk "$disk"; done
	fi
	for setting in "${settings[@]}" MODELLED=1 FLASH=/dev/vda 'ARRAY=/dev/vdb /dev/vdc /dev/vdd /dev/vde'; do
		guest+=(--env "$setting")
	done
	runner=("$REPO/scripts/guest.sh" --kernel 6.12 --memory 2G --timeout 43200 --out "$out" "${guest[@]}")
}

# check_devices OPTION GIB DEVICE...
check_devices() {
	local device
	(($# > 2)) || die "these parts need $1"
	for device in "${@:3}"; do
		[[ -b $device ]] || die "$device is not a block device"
		(($(blockdev --getsz "$device") >> 21 >= $2)) || die "$device is smaller than $2 GiB"
		devices+=("$device")
	done
}

prepare_own_devices() {
	local devices=()
	((EUID == 0)) || die "measuring your own devices needs root"
	! has_part "${flash_parts[@]}" || check_devices --flash 6 "${flash[@]}"
	! has_part "${array_parts[@]}" || check_devices --array 11 "${array[@]}"
	[[ -d /sys/module/dm_dedup ]] || modprobe dm-dedup || die "dm-dedup does not load; run 'make install'"
	((!with_vdo)) || modprobe dm-vdo || die "this kernel has no dm-vdo; leave it out with --targets"
	"$BUILD/bin/dedupbench" confirm "${yes[@]}" "${devices[@]}"
	runner=(env "${settings[@]}" MODELLED=0 "FLASH=${flash[*]}" "ARRAY=${array[*]}" "REPO=$REPO" "OUT=$out" bash)
}

parse_options "$@"
check_options
own=$((${#flash[@]} + ${#array[@]}))
if ((${#parts[@]} == 0)); then
	((own && ${#flash[@]} == 0)) || parts+=("${flash_parts[@]}")
	((own && ${#array[@]} == 0)) || parts+=("${array_parts[@]}")
fi
with_vdo=1
[[ ${#targets[@]} == 0 || " ${targets[*]} " == *' vdo '* ]] || with_vdo=0
((!with_vdo)) || provide vdoformat
! has_part "${array_parts[@]}" || provide mdadm
settings=("TARGETS=${targets[*]}" "WORKLOADS=${workloads[*]}" "ROUNDS=$rounds" "QUICK=$quick" "TOOLS=$tools")
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
mkdir -p "$out"
if ((own)); then prepare_own_devices; else prepare_guest; fi
: >"$out/samples.tsv"
status=0
"${runner[@]}" "$REPO/tests/bench/compare/measure.sh" "${parts[@]}" || status=$?
# What was measured before a failure is still worth having.
[[ ! -s $out/samples.tsv ]] || "$BUILD/bin/dedup-report" "$out/samples.tsv" "$out" || status=$((status ? status : 1))
((status == 0)) || exit "$status"
