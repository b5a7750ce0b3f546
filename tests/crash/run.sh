#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [--soak] [--seed N] [--kernel K] [--filter TEXT] [--states N] [--replay]
# Records the module's I/O in a guest, builds the states that a power cut could
# leave, and judges each. Also cuts the power under ext4 and SQLite.
#   --soak         rounds with new seeds, on both kernels, up to 100,000 states
#   --seed N       for the workloads and the states; default 1
#   --kernel K     6.1 or 6.12; default $DEDUP_KERNEL, else 6.12
#   --filter TEXT  only the scenarios whose name contains TEXT
#   --states N     for each scenario in a round
#   --replay       judges the last round's recordings again, without a guest;
#                  give it that round's seed, filter and number of states
# The recordings stay in $BUILD/crash. The tools and the module must be built.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

here=$REPO/tests/crash out=$BUILD/crash
seed=1 kernels=("${DEDUP_KERNEL:-6.12}") filter='' states='' soak='' recorder=$here/boot.sh
while (($#)); do
	[[ $1 != --@(seed|kernel|filter|states) || $# -ge 2 ]] || usage
	case $1 in
	--soak) soak=1 kernels=(6.12 6.1) ;;
	--seed) seed=$2 && shift ;;
	--kernel) kernels=("$2") && shift ;;
	--filter) filter=$2 && shift ;;
	--states) states=$2 && shift ;;
	--replay) recorder=- ;;
	*) usage ;;
	esac
	shift
done
wanted=$((soak ? 100000 : 2000))
[[ -z $filter$states || -n $soak ]] || wanted=0
: "${states:=$((soak ? 2000 : 500))}"
[[ $seed =~ ^(0|[1-9][0-9]*)$ && $states =~ ^[1-9][0-9]*$ ]] || die "--seed and --states take numbers"
[[ -x $BUILD/bin/crash-explorer ]] || die "$BUILD/bin/crash-explorer is missing; run 'make tools'"

run_round() {
	local status=0
	echo "Seed $seed, $states states a scenario, Linux $DEDUP_KERNEL"
	[[ $recorder == - ]] || rm -rf "$out"/[12]
	"$BUILD/bin/crash-explorer" "$out" "$recorder" "$seed" "$states" "$filter" |
		tee -a "$out/results" | grep --line-buffered -v '^states ' || status=$?
	((status == 0 || $(count FAIL))) || echo "FAIL explorer: status $status" | tee -a "$out/results"
}

count() { grep -c "^$1 " "$out/results" || true; }

lock "$out/lock"
: >"$out/results"
export BUILD DEDUP_KERNEL DEDUP_CRASH_APPLICATIONS=$((${#filter} == 0))
for ((round = 0; ; round++, seed++)); do
	DEDUP_KERNEL=${kernels[round % ${#kernels[@]}]}
	run_round
	explored=$(awk '$1 == "states" { sum += $2 } END { print sum + 0 }' "$out/results")
	((soak && explored < wanted && $(count FAIL) == 0)) || break
done

((explored >= wanted || $(count FAIL))) || echo "FAIL coverage: fewer than $wanted states" | tee -a "$out/results"
failed=$(count FAIL)
((failed == 0)) || echo "Again: $0 --replay --seed $seed --states $states${filter:+ --filter ${filter@Q}}"
echo "$explored crash states"
echo "$(count ok) passed, $failed failed"
((failed == 0))
