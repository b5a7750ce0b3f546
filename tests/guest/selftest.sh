#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Shows that the test driver notices each kind of failure, and carries on.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

out=$BUILD/guest/selftest
run=("$REPO/tests/guest/run.sh" --module none --timeout 30 --out "$out" "$REPO/tests/guest/selftest/faults.sh")
mkdir -p "$out"
! "${run[@]}" >"$out/log" 2>&1 || die "run.sh succeeded although tests failed; see $out/log"
diff <("${run[@]}" --list | sed 's/.*_bad_/FAIL &/; s/.*_good_/ok &/') <(sed 's/: .*//' "$out/results") ||
	die "wrong verdicts; see $out/log"
grep -q 'task:dd ' "$out/log" || die "the hang's report lacks the blocked task; see $out/log"
echo "The guest test driver gave all $(wc -l <"$out/results") verdicts correctly"
