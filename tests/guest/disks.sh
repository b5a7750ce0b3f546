# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Helpers for pools. Needs volume.sh, whose volume v is then the pool.

watch_pool() {
	find_sysfs "$VOLUME"
	SYSFS=$FOUND/dedup
}

# make_pool DATA METADATA|- [OPTION OF dedupctl create]...
make_pool() {
	VOLUME_DATA=$1 VOLUME_META=$2 VOLUME_DEVICES=("$1")
	[[ $2 == - ]] || VOLUME_DEVICES+=(--metadata "$2")
	dedupctl create v "${VOLUME_DEVICES[@]}" --pool --force "${@:3}" >/dev/null
	watch_pool
}

# shellcheck disable=SC2120 # the options are optional
start_pool() {
	dedupctl start v "${VOLUME_DEVICES[@]}" "$@"
	watch_pool
}

stop_pool() {
	dedupctl stop v
	check_volume
}

# new_disk NAME OPTION...
new_disk() { dedupctl disk create "v/$1" "${@:2}" >/dev/null; }

# on_disk NAME write|read|discard|flush [OPTION]...: runs tests/workload.
on_disk() { VOLUME=/dev/mapper/v-$1 io "${@:2}"; }

# Sets LISTED to the names of all disks and snapshots.
list_names() {
	local name lines
	lines=$(dedupctl disk list v --brief) LISTED=''
	while read -r name _; do
		[[ $name != v/* ]] || LISTED+=${LISTED:+ }${name#v/}
	done <<<"$lines"
}

assert_names() {
	list_names
	assert_eq "$LISTED" "$*" 'the disks'
}

# describe NAME KEY...: sets VALUE to those figures of `disk list`.
describe() {
	local key report values=()
	report=$(dedupctl disk list "v/$1" --json)
	for key in "${@:2}"; do
		[[ $report =~ \"$key\":\ *\"?([^\",$'\n']+) ]] || fail "no $key in $report"
		values+=("${BASH_REMATCH[1]}")
	done
	VALUE=${values[*]}
}

# A pool with the disk a, of 16 MiB, whose first MiB has the seed 1.
pool_with_a_disk() {
	make_pool "$DATA" - "$@"
	new_disk a --size 16M
	on_disk a write --size 1M
}

# read_snapshot NAME [OPTION]...
read_snapshot() {
	dedupctl disk start "v/$1" >/dev/null
	on_disk "$1" read "${@:2}"
}

assert_same() {
	local name
	for name; do [[ -e /dev/mapper/$name ]] || dedupctl disk start "${name/-//}" >/dev/null; done
	cmp "/dev/mapper/$1" "/dev/mapper/$2"
}

# find_start NAME: sets START to its first block in the pool.
find_start() {
	describe "$1" start
	START=$((VALUE / 4096))
}

# A second pool w, which has received a@1.
# shellcheck disable=SC2120 # the options are optional
pools_with_a_common_snapshot() {
	pool_with_a_disk "$@"
	dedupctl create w "$SPARE" --pool "$@" >/dev/null
	on_disk a write --offset 4M --size 4M --seed 2 --distinct 32 --text
	dedupctl snapshot v/a@1
	dedupctl send v/a@1 >whole
	dedupctl receive w/a <whole
}

# Sets TABLE_BLOCKS to what the table of disks maps.
measure_table() {
	local lines blocks
	lines=$(dmsetup message v 0 map 0 4096) TABLE_BLOCKS=0
	while read -r _ _ blocks _; do TABLE_BLOCKS=$((TABLE_BLOCKS + ${blocks:-0})); done <<<"$lines"
}

# assert_pool_holds MAPPED [USED]: blocks, without those of the table.
assert_pool_holds() {
	dmsetup message v 0 commit
	measure_table
	assert_counter logical_blocks_mapped eq $(($1 + TABLE_BLOCKS))
	(($# == 1)) || assert_counter data_blocks_used eq $(($2 + TABLE_BLOCKS))
}

has_mapped() { dmsetup message v 0 commit && counter_is logical_blocks_mapped "$1"; }

# cut_pools_power LAYER...: as cut_power.
cut_pools_power() {
	local layer device
	for layer; do set_layer "$layer" dead; done
	for device in /dev/mapper/v-*; do [[ ! -e $device ]] || dmsetup remove "${device##*/}"; done
	cut_power "$@"
}

# hold_before MESSAGE ARGUMENT OF dedupctl...: starts that, and returns once it waits before its first
# such message. Sets HELD to its process. tests/cluster/trap.cpp knows which messages there are.
hold_before() {
	local event
	busybox rm -rf trap
	busybox mkdir trap
	busybox mkfifo trap/{events,orders}
	exec {TRAP_EVENTS}<>trap/events {TRAP_ORDERS}<>trap/orders
	TRAP_DIR=$PWD/trap TRAP_STEP=$1 LD_PRELOAD=$BUILD/bin/dedup-trap.so dedupctl "${@:2}" &
	HELD=$!
	read -rt 100 -u "$TRAP_EVENTS" event
}

let_go() { echo -n g >&"$TRAP_ORDERS" && wait "$HELD"; }

# Its children first, as when a whole service is killed.
kill_held() {
	local children
	children=$(<"/proc/$HELD/task/$HELD/children")
	# shellcheck disable=SC2086 # one word each
	kill -KILL $children "$HELD"
	wait "$HELD" || true
}
