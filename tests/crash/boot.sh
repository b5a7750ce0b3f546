#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: boot.sh FOLDER
# Has a guest record the jobs that crash-explorer has put in FOLDER. With
# DEDUP_CRASH_APPLICATIONS=1, a round's first guest then loses power under ext4
# and SQLite, and its second begins by looking for their commits.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

(($# == 1)) || usage
folder=$1 first=${1%/*}/1 step=none options=()

while read -r _ mutant _; do
	[[ $mutant == - ]] || "$REPO/tests/crash/build-mutant.sh" "$mutant" "$folder/$mutant.ko"
done <"$folder/jobs"

for disk in data.img meta.img data.log meta.log; do
	options+=(--disk "$folder/$disk")
done
if ((${DEDUP_CRASH_APPLICATIONS:-0})); then
	if [[ $folder == "$first" ]]; then
		step=crash
		truncate -s 512M "$first/applications.img"
		options+=(--expect-power-cut)
	else
		step=recover
		cp "$first"/acknowledged-* "$folder/"
	fi
	options+=(--disk "$first/applications.img")
fi
exec "$REPO/scripts/guest.sh" --out "$folder" --timeout 900 "${options[@]}" \
	"$REPO/tests/crash/record.sh" "$step"
