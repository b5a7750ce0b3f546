#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh
# Hibernates a guest with two running volumes, and resumes it after another boot has used one of
# them. The other must have been at rest and go on working, and that one must fail all I/O.
# Then tries to hibernate into swap that lies on a volume, which must be refused.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

(($# == 0)) || usage
work=$BUILD/hibernate
rm -rf "$work"
mkdir -p "$work"
truncate -s 64M "$work"/{kept,used}.img
truncate -s 512M "$work/swap.img"

boot() {
	"$REPO/scripts/guest.sh" --memory 512M --expect-power-cut --out "$work/$1" \
		--disk "$work/kept.img" --disk "$work/used.img" --disk "$work/swap.img" \
		"$REPO/tests/hibernate/guest.sh" "$1"
}

boot sleep
# A timer that was still to fire could have written after the image was taken.
"$BUILD/bin/dedupctl" check "$work/kept.img" --json >"$work/check.json"
jq -e '.logical_blocks_mapped == 16 and .open_groups == 0' "$work/check.json" >/dev/null ||
	die "the volume was not at rest: $(<"$work/check.json")"

boot wake
expected='After hibernation: kept rw, intact, writable; used fail'
grep -qF "$expected" "$work/wake/console.log" ||
	die "expected '$expected' in $work/wake/console.log"

truncate -s 0 "$work/swap.img"
truncate -s 512M "$work/swap.img"
boot inside
expected='An image on a volume: refused, rw'
grep -qF "$expected" "$work/inside/console.log" ||
	die "expected '$expected' in $work/inside/console.log"
echo '2 passed, 0 failed'
