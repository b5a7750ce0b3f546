# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Helpers for one volume at a time and the devices below it. Needs lib.sh.
# Those that return a figure set a variable, since a subshell is slow here.
# None chooses a setting or a hash. A virtio disk says that it rotates, so a test that names none
# gets the hash auto, the policy select and the profile hdd, which declines short runs of duplicates.

VOLUME=/dev/mapper/v

# find_sysfs DEVICE: sets FOUND to its folder in /sys/block.
find_sysfs() {
	local name
	FOUND=/sys/block/${1##*/}
	[[ $1 == /dev/mapper/* ]] || return 0
	for FOUND in /sys/block/dm-*; do
		read -r name <"$FOUND/dm/name"
		[[ $name != "${1##*/}" ]] || return 0
	done
	fail "$1 does not exist"
}

# find_sectors DEVICE: sets SECTORS to its size.
find_sectors() {
	find_sysfs "$1"
	read -r SECTORS <"$FOUND/size"
}

# format_volume DATA METADATA|- LOGICAL_SIZE [OPTION OF dedupctl format]...
# The size is a whole number of M, G, T or P.
format_volume() {
	local -A shift_of=([M]=11 [G]=21 [T]=31 [P]=41)
	VOLUME_DATA=$1 VOLUME_META=$2 VOLUME_DEVICES=("$1")
	VOLUME_SECTORS=$((${3%?} << ${shift_of[${3: -1}]}))
	[[ $2 == - ]] || VOLUME_DEVICES+=(--metadata "$2")
	dedupctl format "${VOLUME_DEVICES[@]}" --size "$3" --force "${@:4}" >/dev/null
}

# volume_table [KEY VALUE]...: sets TABLE.
volume_table() { TABLE="0 $VOLUME_SECTORS dedup $VOLUME_DATA $VOLUME_META $# $*"; }

# start_volume [KEY VALUE]...: starts $VOLUME and sets SYSFS to its dedup/ folder.
start_volume() {
	VOLUME_SETTINGS=("$@")
	volume_table "$@"
	dmsetup create v --table "$TABLE"
	find_sysfs "$VOLUME"
	SYSFS=$FOUND/dedup
}

# make_volume [KEY VALUE]...: a 4 GiB volume on $DATA.
# shellcheck disable=SC2120 # the settings are optional
make_volume() {
	format_volume "$DATA" - 4G
	start_volume "$@"
}

# reload_volume [KEY VALUE]...: replaces the table, by default with its like.
reload_volume() {
	(($#)) || set -- "${VOLUME_SETTINGS[@]}"
	volume_table "$@"
	dmsetup load v --table "$TABLE"
	dmsetup resume v
}

stop_volume() { dmsetup remove v; }

# Sets CHECKED to the report on the stopped volume, which must be sound.
check_volume() {
	CHECKED=$(dedupctl check "${VOLUME_DEVICES[@]}" --json) || fail "check found damage: $CHECKED"
}

# Stops the volume, checks it, and compares the figures of both.
stop_and_check() {
	local key
	local -A live
	wait_for_recount
	# Suspending writes the lazy metadata, which counts as used.
	dmsetup suspend v
	for key in logical_blocks_mapped data_blocks_used metadata_blocks_used; do
		read -r "live[$key]" <"$SYSFS/$key"
	done
	stop_volume
	check_volume
	for key in "${!live[@]}"; do
		[[ $CHECKED =~ \"$key\":\ *([0-9]+) ]] || fail "check reports no $key: $CHECKED"
		assert_eq "${live[$key]}" "${BASH_REMATCH[1]}" "$key, against check,"
	done
}

restart_volume() {
	stop_and_check
	start_volume "${VOLUME_SETTINGS[@]}"
}

# counter KEY: sets VALUE to a counter or a setting.
counter() { read -r VALUE <"$SYSFS/$1"; }

counter_is() { counter "$1" && [[ $VALUE == "$2" ]]; }

# assert_counter KEY eq|ne|lt|le|gt|ge EXPECTED
assert_counter() {
	counter "$1"
	"assert_$2" "$VALUE" "$3" "$1"
}

# assert_sysfs_agrees MESSAGE: with each line of its reply, which is left in $OUTPUT. Some figures move
# by themselves, so a file may show anything from the reply before it was read to the one after.
assert_sysfs_agrees() {
	local key value
	local -A before shown
	while read -r key value _; do
		[[ -z $key ]] || { before[$key]=$value && counter "$key" && shown[$key]=$VALUE; }
	done <<<"$(dmsetup message v 0 "$1")"
	OUTPUT=$(dmsetup message v 0 "$1")
	while read -r key value _; do
		if [[ $value =~ ^[0-9]+$ && $value != "${before[$key]}" ]]; then
			assert_ge "${shown[$key]}" $((value < before[$key] ? value : before[$key])) "$key"
			assert_le "${shown[$key]}" $((value > before[$key] ? value : before[$key])) "$key"
		elif [[ -n $key && ${shown[$key]} != "${before[$key]}" ]]; then
			assert_eq "${shown[$key]}" "$value" "$key"
		fi
	done <<<"$OUTPUT"
}

# set_live KEY VALUE
set_live() { echo "$2" >"$SYSFS/$1"; }

wait_for_recount() { wait_until 120 counter_is recount_pending false; }

# mark_requests DEVICE, then count_requests DEVICE: sets READS, BLOCKS_READ, BLOCKS_WRITTEN,
# BLOCKS_DISCARDED and FLUSHES to what it has completed since. Only disks count flushes.
declare -gA marked_requests
mark_requests() {
	find_sysfs "$1"
	read -r "marked_requests[$1]" <"$FOUND/stat"
}

count_requests() {
	local before now
	find_sysfs "$1"
	read -ra now <"$FOUND/stat"
	read -ra before <<<"${marked_requests[$1]}"
	READS=$((now[0] - before[0])) BLOCKS_READ=$(((now[2] - before[2]) / 8))
	BLOCKS_WRITTEN=$(((now[6] - before[6]) / 8)) BLOCKS_DISCARDED=$(((now[13] - before[13]) / 8))
	FLUSHES=$((now[15] - before[15]))
}

# add_layer NAME DEVICE [MIB]: /dev/mapper/NAME passes I/O to DEVICE, or to its first MIB.
declare -gA layer_device layer_sectors
add_layer() {
	find_sectors "$2"
	layer_device[$1]=$2 layer_sectors[$1]=$((${3:-0} ? ${3:-0} * 2048 : SECTORS))
	dmsetup create "$1" --table "0 ${layer_sectors[$1]} linear $2 0"
}

# set_layer NAME BEHAVIOUR, while it is in use:
#   healthy
#   dead                                    reads and writes fail
#   failing reads|writes|flushes            only those fail
#   slow READ_MS WRITE_MS FLUSH_MS
#   flakey UP_S DOWN_S [#FEATURES FEATURE...]
set_layer() {
	local device=${layer_device[$1]} target
	local -A to=([reads]=$device [writes]=$device [flushes]=$device)
	case $2 in
	healthy) target="linear $device 0" ;;
	dead) target=error ;;
	slow) target="delay $device 0 $3 $device 0 $4 $device 0 $5" ;;
	flakey) target="flakey $device 0 ${*:3}" ;;
	failing)
		add_broken_twin "$1"
		to[$3]=/dev/mapper/$1-broken
		target="delay ${to[reads]} 0 0 ${to[writes]} 0 0 ${to[flushes]} 0 0"
		;;
	*) fail "set_layer knows no '$2'" ;;
	esac
	dmsetup load "$1" --table "0 ${layer_sectors[$1]} $target"
	dmsetup resume --nolockfs "$1"
}

# resize_layer NAME MIB
resize_layer() {
	layer_sectors[$1]=$(($2 * 2048))
	set_layer "$1" healthy
}

# dm-error ignores flushes, so a sliver of dm-flakey is there to fail them.
add_broken_twin() {
	local sectors=${layer_sectors[$1]}
	[[ -e /dev/mapper/$1-broken ]] || dmsetup create "$1-broken" <<-EOF
		0 8 error
		8 8 flakey ${layer_device[$1]} 8 0 1 1 error_writes
		16 $((sectors - 16)) error
	EOF
}

# cut_power LAYER...: the volume loses its memory and stops; completed writes stay on the disks.
# A filesystem on $MNT goes with it.
cut_power() {
	local layer
	for layer; do set_layer "$layer" dead; done
	[[ $(</proc/mounts) != *" $MNT "* ]] || busybox umount "$MNT"
	stop_volume
	for layer; do set_layer "$layer" healthy; done
}

# io write|read|discard|zero|flush [OPTION]...: runs tests/workload on $VOLUME. Sets RESULT.
io() { RESULT=$(dedup-workload "$1" "$VOLUME" "${@:2}"); }

# result KEY: sets VALUE to a figure of the last io.
result() {
	[[ " $RESULT" =~ \ $1=([^ ]+) ]] || fail "no $1 in '$RESULT'"
	VALUE=${BASH_REMATCH[1]}
}

# resize_refused WORDS [OPTION]...
resize_refused() { refused 1 "$1" resize v "${@:2}"; }
