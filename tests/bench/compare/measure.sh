# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# The half of compare.sh that runs beside the devices. It appends to $OUT/samples.tsv,
# whose records report/results.hpp describes.
set -euo pipefail
[[ -n ${TOOLS:-} ]] || { echo "measure.sh erases disks: start it through compare.sh" >&2 && exit 2; }
export PATH=$TOOLS:$PATH LC_ALL=C
# A guest has no udev to wait for.
[[ -z ${DEDUP_GUEST:-} ]] || export MDADM_NO_UDEV=1
# shellcheck source=tests/bench/compare/targets.sh
. "$REPO/tests/bench/compare/targets.sh"
# shellcheck source=tests/bench/compare/flash.sh
. "$REPO/tests/bench/compare/flash.sh"
# shellcheck source=tests/bench/compare/array.sh
. "$REPO/tests/bench/compare/array.sh"
# shellcheck source=tests/bench/compare/icache.sh
. "$REPO/tests/bench/compare/icache.sh"

fail() {
	echo "compare.sh: $*" >&2
	exit 1
}

record() {
	local IFS=$'\t'
	echo "$*" >>"$OUT/samples.tsv"
}

# sample TABLE ROW VALUE, for the current target and round.
sample() {
	record sample "$1" "$2" "$target" "$round" "$3"
	progress+=" $3"
}

# in_turn ROUNDS 'TARGET...' COMMAND...: runs it for each target and round, unless the user chose
# others. Every second round goes backwards, so that a drifting machine favours nobody.
in_turn() {
	local rounds=${ROUNDS:-$((QUICK ? 1 : $1))} targets round target i progress began
	read -ra targets <<<"${TARGETS:-$2}"
	for ((round = 1; round <= rounds; round++)); do
		for i in "${!targets[@]}"; do
			target=${targets[round % 2 ? i : -1 - i]} progress='' began=$SECONDS
			"${@:3}"
			echo "${*:3}, round $round, $target, $((SECONDS - began)) s:$progress"
		done
	done
}

exec {silent}<> <(:)
trap 'stop_array; stop_target' EXIT
trap 'exit 130' INT TERM HUP
if ((MODELLED)); then
	record note "Linux $(uname -r) under QEMU's emulation, $(nproc) CPUs. Times hold only as ratios."
	record note 'Flash is a virtio disk in RAM, and the disks of the RAID5 are a model.'
else
	record note "Linux $(uname -r), $(nproc) CPUs."
fi
((!QUICK)) || record note 'A quick run: the figures mean nothing.'
for part; do
	part_began=$SECONDS
	"compare_$part"
	echo "$part took $((SECONDS - part_began)) s"
done
