#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: soak.sh list | forget PART... | run PART | report PART...
# The parts of `make soak`, which builds what they need. Each leaves its log and its result in
# $BUILD/soak/PART. No two write to the same folder, so any may run at once.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../scripts/common.sh"
cd "$REPO"

# The long ones come first, so that two at a time end together.
PARTS=(sweeps debug guest-6.12 cluster crash system guest-6.1 debian-13 arm64 fuzz model histories
	newest crash-commands hibernate round-trip libraries driver)

guest_tests() { tests/guest/run.sh --out "$out/$1" --kernel "${@:2}"; }

part_sweeps() { tests/cluster/run.sh --soak --out "$out" steps; }

part_debug() {
	make module KERNEL=debug
	guest_tests all debug
	guest_tests allocation debug --soak 'memory:soak_*allocation*'
}

part_guest-6.12() { guest_tests all 6.12 --soak; }

part_cluster() {
	local cases
	mapfile -t cases < <(basename -s .sh tests/cluster/cases/*.sh | grep -vx steps)
	tests/cluster/run.sh --soak --out "$out" "${cases[@]}"
}

part_crash() { tests/crash/run.sh --soak; }

part_system() {
	make deb
	tests/system/run.sh
}

part_guest-6.1() { guest_tests all 6.1; }
part_debian-13() { scripts/debian-13.sh --fresh demo test deb; }

part_arm64() {
	make arm64 || return
	make module KERNEL=arm64-16k
	guest_tests 4k arm64 "${core[@]}" golden
	guest_tests 16k arm64-16k "${core[@]}" golden
}

part_fuzz() { tests/fuzz/run.sh --soak; }
part_model() { tests/model/run.sh --soak; }

part_histories() {
	PASS_TEST_SEEDS=500 "$BUILD/bin/pass_tests"
	CLUSTER_TEST_SOAK=1 "$BUILD/bin/cluster_tests"
}

part_newest() {
	make module KERNEL=newest
	guest_tests core newest "${core[@]}" below
}

part_crash-commands() {
	tests/crash/disks.sh
	tests/crash/adopt/soak.sh
}

part_hibernate() { tests/hibernate/run.sh; }
part_round-trip() { tests/golden/round-trip.sh; }

part_libraries() {
	command -v micromamba >/dev/null || { echo 'skipped: it needs micromamba' >"$out/result" && return; }
	tests/newer-libraries.sh
}

part_driver() { tests/guest/selftest.sh; }

# A step that fails does not keep the part's other steps from running.
run() {
	local out=$BUILD/soak/$1 core status
	read -ra core <<<"${CORE_CASES:?is set by make}"
	lock "$out.lock"
	rm -rf "$out"
	mkdir "$out"
	echo "soak: $1 begins; its log is $out/log"
	set +e
	(
		unset MAKEFLAGS MAKELEVEL
		status=0
		set -E
		trap 'status=1' ERR
		"part_$1"
		exit $status
	) &>"$out/log" </dev/null
	status=$?
	set -e
	if ((status)); then
		echo "FAILED after $((SECONDS / 60)) min; see $out/log" >"$out/result"
		tail -n 20 "$out/log" | sed "s/^/$1 | /"
	elif [[ ! -e $out/result ]]; then
		echo "passed in $((SECONDS / 60)) min" >"$out/result"
	fi
	echo "soak: $1 $(<"$out/result")"
	return $status
}

report() {
	local part result bad=()
	for part; do
		result=$(cat "$BUILD/soak/$part/result" 2>/dev/null) || result='did not finish'
		printf '%-16s %s\n' "$part" "$result"
		[[ $result == @(passed|skipped)* ]] || bad+=("$part")
	done
	((${#bad[@]} == 0)) || die "to repeat what did not pass, run: make -k soak PARTS='${bad[*]}'"
}

for part in "${@:2}"; do
	declare -F "part_$part" >/dev/null || die "there is no part '$part'; choose from: ${PARTS[*]}"
done
case ${1:-}:$# in
list:1) echo "${PARTS[*]}" ;;
forget:*) for part in "${@:2}"; do rm -f "$BUILD/soak/$part/result"; done ;;
run:2) run "$2" ;;
report:*) report "${@:2}" ;;
*) usage ;;
esac
