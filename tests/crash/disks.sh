#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: disks.sh [SEED [DEVICES]]
# Records in a guest what snapshots, rollbacks, receives and removals write to a
# pool's device, and judges the states that a power cut could leave. A second
# guest starts one state for each step of the table of disks. The recording stays
# in $BUILD/crash-disks. DEVICES is 1 or 2, and by default both take their turn.
# The tools and the module must be built.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

seed=${1:-1} out=$BUILD/crash-disks
[[ $# -le 2 && $seed =~ ^[0-9]+$ && ${2:-1} == [12] ]] || usage
if (($# < 2)); then
	"$0" "$seed" 1
	exec "$0" "$seed" 2
fi
lock "$out.lock"
rm -rf "$out"
mkdir -p "$out"
truncate -s 1G "$out/log.img"
(($2 == 1)) || : >"$out/two-devices"

in_guest() { "$REPO/scripts/guest.sh" --out "$out" "${@:2}" "$REPO/tests/crash/disks-guest.sh" "$1"; }
judge() { "$BUILD/bin/crash-disks" "$out" "$1" "$seed"; }
clear_states() { rm -f "$out"/states{,.img} && truncate -s 8G "$out/states.img"; }

in_guest record --disk 64M --disk "$out/log.img" --disk 64M
clear_states
verdict=$(judge ignore-flushes 2>&1) || true
[[ $verdict == 'A bad state'* ]] || die "a disk that ignores flushes went unnoticed: $verdict"
clear_states
judge explore
verdict=$(judge restarted 2>&1) || true
[[ $verdict == *'not cleared up' ]] || die "states that were never started went unnoticed: $verdict"
in_guest restart --disk "$out/states.img"
judge restarted
