# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of disks.sh.
[[ -n ${DEDUP_GUEST:-} ]] || { echo "This writes to disks: start it through disks.sh" >&2 && exit 2; }
set -euo pipefail
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

SECTORS=131072 marks=0
cd "$TMPDIR"

# put DEVICE SEED: 64 KiB in each of two leaves of the map, at a place that depends on the seed.
put() {
	local leaf
	for leaf in 0 1; do
		dedup-workload write "/dev/mapper/$1" --offset $((leaf * 2048 + $2 * 16))K --size 64K \
			--seed $((2 * $2 + leaf)) --flush >/dev/null
	done
}

# Keeps a copy of what should be there from now on: NAME=FILE for each disk and snapshot.
declare -A expected
mark() {
	local pair name
	dmsetup message logged 0 mark $marks
	for pair; do
		if [[ $pair == *= ]]; then unset "expected[${pair%=}]"; else expected[${pair%=*}]=${pair#*=}; fi
	done
	busybox mkdir -p "$OUT/views/$marks"
	for name in "${!expected[@]}"; do busybox ln "$OUT/${expected[$name]}" "$OUT/views/$marks/$name"; done
	marks=$((marks + 1))
}

keep() { busybox dd if="/dev/mapper/$1" of="$OUT/$2" bs=1M status=none; }

# lay_out DEVICE: sets DEVICES to the pool's, which are that or its halves.
lay_out() {
	DEVICES=("$1")
	[[ -e $OUT/two-devices ]] || return 0
	dmsetup create data --table "0 $((SECTORS / 2)) linear $1 0"
	dmsetup create meta --table "0 $((SECTORS / 2)) linear $1 $((SECTORS / 2))"
	DEVICES=(/dev/mapper/data --metadata /dev/mapper/meta)
}

take_down() {
	dedupctl stop v
	[[ ! -e $OUT/two-devices ]] || dmsetup remove data meta
	dmsetup remove "$1"
}

record() {
	modprobe dm-log-writes
	dedupctl create source /dev/vdc --pool >/dev/null
	dedupctl disk create source/r --size 3M >/dev/null
	put source-r 1
	dedupctl snapshot source/r@1
	keep source-r r1
	put source-r 2
	dedup-workload discard /dev/mapper/source-r --offset 16K >/dev/null
	dedupctl snapshot source/r@2
	keep source-r r2

	dmsetup create logged --table "0 $SECTORS log-writes /dev/vda /dev/vdb"
	lay_out /dev/mapper/logged
	dedupctl create v "${DEVICES[@]}" --pool >/dev/null
	dedupctl disk create v/a --size 3M >/dev/null
	dedupctl disk create v/b --size 3M --domain other >/dev/null
	put v-a 3
	dedupctl snapshot v/a@old
	keep v-a a1
	put v-a 4
	put v-b 5
	keep v-a a2
	keep v-b b1
	busybox cp "$OUT/b1" "$OUT/grown"
	busybox truncate -s 4M "$OUT/grown"
	mark a=a2 a@old=a1 b=b1

	dedupctl snapshot v/a@1 v/b@1
	mark a@1=a2 b@1=b1
	dedupctl rollback v/a@old --yes
	mark a=a1
	dedupctl send source/r@1 | dedupctl receive v/r >/dev/null
	mark r=r1 r@1=r1
	dedupctl send --since @1 source/r@2 | dedupctl receive v/r >/dev/null
	mark r=r2 r@2=r2
	dedupctl disk create v/c --from b --domain - >/dev/null
	mark c=b1
	dedupctl disk resize v/c --size 4M >/dev/null
	mark c=grown
	dedupctl disk remove v/a@1 --yes
	mark a@1=

	# These come before their leaves are copied, and one block changes as a whole.
	hold_before copy snapshot v/b@2
	dedup-workload write /dev/mapper/v-b --offset 1M --seed 20 --flush >/dev/null
	keep v-b b2
	mark b=b2
	dedup-workload discard /dev/mapper/v-b --offset 2128K --flush >/dev/null
	keep v-b b3
	mark b=b3
	let_go
	mark b@2=b1
	# Only its removal makes the log complete.
	take_down logged
}

restart() {
	local states i
	mapfile -t states <"$OUT/states"
	for i in "${!states[@]}"; do
		dmsetup create state --table "0 $SECTORS linear /dev/vda $((i * SECTORS))"
		lay_out /dev/mapper/state
		dedupctl start v "${DEVICES[@]}"
		while [[ $(dmsetup status v) == *recounting ]]; do busybox sleep 0.1; done
		take_down state
	done
}

"$1"
