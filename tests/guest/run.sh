#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [OPTION]... [CASE[:FUNCTION]]...
# Runs the test_* functions of tests/guest/cases/*.sh in a guest. A CASE is a
# name in that folder or a path; a FUNCTION may be a glob.
#   --kernel NAME            as for scripts/guest.sh; default $DEDUP_KERNEL, else 6.12
#   --filter TEXT            only functions whose name contains TEXT
#   --quick                  not those that tests/guest/slow names
#   --part K/N               only every Nth test, from the Kth on
#   --seed N                 the $SEED of the random tests, to repeat a run
#   --soak                   soak_* functions too
#   --timeout SECONDS        for one test; default 300, or 3600 with --soak or
#                            the debug kernel
#   --module FILE|none       as for scripts/guest.sh
#   --out DIR                for the console logs; default $BUILD/guest/<kernel>
#   --verbose                show the output of tests that pass
#   --list                   name the tests and stop
# A line "# Tool for test_*: NAME", or soak_*, in a case has scripts/fetch-tool.sh
# fetch that; $TOOLS is then to be appended to PATH.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"

kernel=${DEDUP_KERNEL:-6.12} filter='' kinds=test timeout='' out='' verbose='' list='' part=1/1
cases=() queue=() guest=() needed=() slow=() tools=''
while (($#)); do
	[[ $1 != --@(kernel|filter|part|seed|timeout|module|out) || $# -ge 2 ]] || usage
	case $1 in
	--kernel) kernel=$2 && shift ;;
	--filter) filter=$2 && shift ;;
	--part) part=$2 && shift ;;
	--seed) guest+=(--env "SEED=$2") && shift ;;
	--timeout) timeout=$2 && shift ;;
	--module) guest+=(--module "$2") && shift ;;
	--out) out=$2 && shift ;;
	--quick) mapfile -t slow < <(grep -v '^#' "$REPO/tests/guest/slow") ;;
	--soak) kinds='test|soak' ;;
	--verbose) verbose=1 ;;
	--list) list=1 ;;
	-*) usage ;;
	*) cases+=("$1") ;;
	esac
	shift
done
((${#cases[@]})) || cases=("$REPO"/tests/guest/cases/*.sh)
[[ $kinds == test && $kernel != debug ]] || : "${timeout:=3600}"
: "${timeout:=300}" "${out:=$BUILD/guest/$kernel}"
[[ $timeout =~ ^[1-9][0-9]*$ ]] || die "--timeout takes whole seconds, not '$timeout'"
[[ $part =~ ^[1-9][0-9]*/[1-9][0-9]*$ ]] || die "--part takes K/N, not '$part'"

is_slow() {
	local glob
	for glob in "${slow[@]}"; do
		# shellcheck disable=SC2053 # it is a glob
		[[ $1 != $glob ]] || return 0
	done
	return 1
}

# Reads the file instead of sourcing it: nothing in a case may run on the host.
enqueue() {
	local file=${1%%:*} pattern='*' name twice
	[[ $1 != *:* ]] || pattern=${1#*:}
	[[ -f $file ]] || file=$REPO/tests/guest/cases/${file%.sh}.sh
	[[ -f $file ]] || die "no test case $file"
	file=$(realpath "$file")
	mapfile -t names < <(sed -nE "s/^(function +)?(($kinds)_\w+) *(\(\)|\{).*/\2/p" "$file")
	twice=$(printf '%s\n' "${names[@]}" | sort | uniq -d)
	[[ -z $twice ]] || die "$file defines $twice twice"
	for name in "${names[@]}"; do
		# shellcheck disable=SC2053 # the pattern is a glob
		[[ $name != $pattern || $name != *"$filter"* ]] || is_slow "$(basename "$file" .sh):$name" ||
			queue+=("$name $file")
	done
	mapfile -t -O "${#needed[@]}" needed < <(sed -nE "s/^# Tool for ($kinds)_\\*: //p" "$file")
}

count() {
	grep -c "^$1" "$out/results" || true
}

record_failure() {
	echo "FAIL $1" | tee -a "$out/results"
}

# Runs the queue until it ends or the guest is lost, and drops what has run.
boot() {
	local dir=$out/boot$((++boots)) status=0 finished
	mkdir "$dir"
	printf '%s\n' "${queue[@]}" >"$dir/queue"
	: >"$dir/results"
	"$REPO/scripts/guest.sh" --kernel "$kernel" --out "$dir" "${guest[@]}" \
		--disk 1G --disk 256M --disk 1G --disk 1T --timeout $((timeout * ${#queue[@]} + 300)) \
		--env "TEST_TIMEOUT=$timeout" --env "VERBOSE=$verbose" \
		"$REPO/tests/guest/driver.sh" 2>"$dir/errors" || status=$?
	cat "$dir/results" >>"$out/results"
	finished=$(wc -l <"$dir/results")
	if [[ -e $dir/abandoned ]]; then
		grep -F "$SECOND_BOOT" "$dir/errors" >&2 || true
	else
		cat "$dir/errors" >&2
	fi
	if [[ -s $dir/running && $(<"$dir/running") != "$repeated" ]] && ran_stale_code "$dir/console.log"; then
		repeated=$(<"$dir/running")
		echo "The emulator ran stale code; $repeated runs once more"
	elif [[ -s $dir/running ]]; then
		record_failure "$(<"$dir/running"): the guest died"
		((++finished))
	elif ((finished == 0)); then
		record_failure "boot: ${#queue[@]} tests did not run"
		finished=${#queue[@]}
	elif [[ $status != 0 && ! -e $dir/abandoned ]]; then
		record_failure "shutdown: see $dir/console.log"
	fi
	queue=("${queue[@]:finished}")
}

for case in "${cases[@]}"; do
	enqueue "$case"
done
for i in "${!queue[@]}"; do
	((i % ${part#*/} + 1 == ${part%/*})) || unset 'queue[i]'
done
queue=("${queue[@]}")
((${#queue[@]})) || die "no test matches"
if [[ -n $list ]]; then
	printf '%s\n' "${queue[@]}" | sed -E 's|^(\w+) .*/(.*)\.sh$|\2:\1|'
	exit
fi

for tool in "${needed[@]}"; do
	tools+=:$("$REPO/scripts/fetch-tool.sh" "$tool")
done
guest+=(--env "TOOLS=$tools")

lock "$out/lock"
rm -rf "$out"/boot[0-9]*
: >"$out/results"
boots=0 repeated=''
while ((${#queue[@]})); do
	boot
done
failed=$(count FAIL) skipped=$(count skip)
((failed == 0)) || { echo "Failures (logs in $out):" && grep ^FAIL "$out/results"; }
((skipped == 0)) || echo "$skipped skipped"
echo "$(count ok) passed, $failed failed"
((failed == 0))
