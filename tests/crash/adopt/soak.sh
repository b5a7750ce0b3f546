#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: soak.sh [SEEDS]
# Repeats the random parts of adopt_tests with that many seeds, by default 100, and counts the states.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../../scripts/common.sh"

[[ $# -le 1 && ${1:-1} =~ ^[1-9][0-9]*$ ]] || usage
first=$RANDOM states=0
for ((seed = first; seed < first + ${1:-100}; seed++)); do
	output=$(ADOPT_TEST_SEED=$seed "$BUILD/bin/adopt_tests" --gtest_filter='*Survives*:*AnyContent*:*Room*' 2>&1) ||
		die "$output"$'\n'"adopt_tests failed with ADOPT_TEST_SEED=$seed"
	states=$((states + $(awk '$2 == "states," { sum += $1 } END { print sum }' <<<"$output")))
done
echo "adopt and unadopt finished from each of $states crash states"
