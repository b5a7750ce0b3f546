#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh
# Has promtool judge the alert rules, and what `dedupctl metrics` prints in a guest.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
(($# == 0)) || usage

rules=$REPO/packaging/prometheus/dm-dedup.rules
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

promtool=$("$REPO/scripts/fetch-tool.sh" promtool)/promtool
"$promtool" check rules "$rules.yml"
"$promtool" test rules "$rules.test.yml"

mkdir "$work/out"
"$REPO/scripts/guest.sh" --disk 64M --disk 64M --out "$work/out" bash "$REPO/tests/monitoring/guest.sh"
for file in "$work"/out/{none,two}.prom; do
	"$promtool" check metrics <"$file"
done
! sed 's/="a"/="a/' "$work/out/two.prom" | "$promtool" check metrics 2>/dev/null ||
	die "promtool accepts broken metrics"

expect() { grep -qE "^$1" "$work/out/two.prom" || die "the metrics lack $1"; }
expect 'dedup_data_blocks_saved\{volume="a"\} 15$'
expect 'dedup_suspended\{volume="b"\} 1$'
expect 'dedup_health\{volume="b"\} 1$'
expect 'dedup_device_fault\{volume="a",role="data",fault="gone"\} 0$'
expect 'dedup_incident_occurrences\{volume="a",kind="full"\} 0$'
expect 'dedup_mode\{volume="b",mode="ro"\} 1$'
expect 'dedup_stream_blocks_deduplicated_total\{volume="a",range="vm \\"1\\".*\} 15$'
while read -r name; do
	expect "${name}[ {]"
done < <(grep -o 'dedup_[a-z_]*' "$rules.yml")
echo "The metrics are sound, and have all that the rules use"
