# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2154
# Starts and stops what is compared: $target, as $VOLUME.

NAME=dedup-compare-$$
VOLUME=/dev/mapper/$NAME
running=''

# start_target DEVICE LOGICAL_GIB PROFILE: a new, empty one. dm-linear ends with its device.
start_target() {
	local device=$1 sectors=$(($2 << 21)) hash=() physical words settings=() word
	physical=$(blockdev --getsz "$device")
	case $target in
	linear) table="0 $((sectors < physical ? sectors : physical)) linear $device 0" ;;
	vdo)
		modprobe dm-vdo || fail "this kernel has no dm-vdo: leave it out with --targets"
		# Small slabs let it fit a small device, but it takes at most 8192 of them.
		vdoformat --force --logical-size="$2G" --slab-bits=$((physical >> 31 ? 23 : 15)) "$device" >/dev/null
		table="0 $sectors vdo V4 $device $((physical / 8)) 4096 32768 16380 maxDiscard 1024"
		;;
	*)
		IFS=, read -ra words <<<"profile=$3,policy=$target"
		for word in "${words[@]}"; do
			if [[ $word == hash=* ]]; then hash=(--hash "${word#*=}"); else settings+=("${word%=*}" "${word#*=}"); fi
		done
		dedupctl format "$device" --size "$2G" "${hash[@]}" --force >/dev/null
		table="0 $sectors dedup $device - ${#settings[@]} ${settings[*]}"
		;;
	esac
	load_target
}

load_target() {
	dmsetup create "$NAME" --table "$table" || fail "cannot start $target: see dmesg"
	running=1
}

stop_target() {
	[[ -z $running ]] || dmsetup remove --retry "$NAME"
	running=''
}

# Keeps dm-dedup's counters, to explain a figure by.
save_counters() {
	[[ $table != *' dedup '* ]] || dmsetup message "$NAME" 0 stats >"$OUT/counters/$1-$target-$round.txt"
}

mkdir -p "$OUT/counters"
