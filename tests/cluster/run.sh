#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [OPTION]... [CASE[:FUNCTION]]...
# Runs the test_* functions of tests/cluster/cases/*.sh, which drive up to three
# guests and an etcd. A FUNCTION may be a glob.
#   --kernel 6.1|6.12  default $DEDUP_KERNEL, else 6.12
#   --soak             soak_* functions too
#   --steps "N..."     only these steps of a sweep
#   --out DIR          the logs go into DIR/cluster; default $BUILD
#   --list             name the tests and stop
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=tests/cluster/harness.sh
. "$REPO/tests/cluster/harness.sh"

kinds=test list='' cases=() queue=() passed=0 failures=() out=$BUILD
export STEPS=''
while (($#)); do
	[[ $1 != --@(kernel|steps|out) || $# -ge 2 ]] || usage
	case $1 in
	--kernel) GUEST_OPTIONS+=(--kernel "$2") && shift ;;
	--soak) kinds='test|soak' ;;
	--steps) STEPS=$2 && shift ;;
	--out) out=$(realpath -m "$2") && shift ;;
	--list) list=1 ;;
	-*) usage ;;
	*) cases+=("$1") ;;
	esac
	shift
done
((${#cases[@]})) || mapfile -t cases < <(basename -s .sh "$REPO"/tests/cluster/cases/*.sh)

enqueue() {
	local name pattern='*' file=$REPO/tests/cluster/cases/${1%%:*}.sh
	[[ $1 != *:* ]] || pattern=${1#*:}
	[[ -f $file ]] || die "no test case $file"
	while read -r name; do
		# shellcheck disable=SC2053 # the pattern is a glob
		[[ $name != $pattern ]] || queue+=("${1%%:*}:$name")
	done < <(sed -nE "s/^(($kinds)_\w+)\(\).*/\1/p" "$file")
}

test_body() {
	set -eEu
	shopt -s inherit_errexit
	trap 'echo "status $? at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
	# shellcheck source=/dev/null
	. "$REPO/tests/cluster/cases/${1%:*}.sh"
	"${1#*:}"
	assert_eq "$(kernel_trouble)" '' "what the kernels reported"
}

# After a failure the guests may be in any state, so the next test gets new ones.
run_test() {
	local log=$LOGS/${1/:/.}.log started=$SECONDS status
	rm -f "$FAILED_MARK"
	set +e
	(test_body "$1") >"$log" 2>&1
	status=$?
	set -e
	if [[ $status == 0 && ! -e $FAILED_MARK ]]; then
		echo "ok   $1 ($((SECONDS - started)) s)"
		((++passed))
	else
		echo "FAIL $1 ($((SECONDS - started)) s)"
		tail -n 60 "$log" | sed 's/^/     | /'
		failures+=("$1")
		kill_everything
		find "$LOGS" -name console.log -exec mv {} {}.old \;
	fi
}

for case in "${cases[@]}"; do enqueue "$case"; done
((${#queue[@]})) || die "no test matches"
if [[ -n $list ]]; then
	printf '%s\n' "${queue[@]}"
	exit
fi

open_harness "$out/cluster"
for title in "${queue[@]}"; do run_test "$title"; done
shut_down_hosts a b c
((${#failures[@]} == 0)) || printf '%s\n' "Failures (logs in $LOGS):" "${failures[@]}"
echo "$passed passed, ${#failures[@]} failed"
((${#failures[@]} == 0))
