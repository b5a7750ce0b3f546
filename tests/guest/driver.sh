# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of run.sh. Runs the tests in $OUT/queue and appends a line
# for each to $OUT/results. Stops early once the kernel cannot be trusted.
[[ -n ${DEDUP_GUEST:-} ]] || { echo "driver.sh erases disks: start it through run.sh" >&2 && exit 2; }
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/guest/lib.sh
. "$REPO/tests/guest/lib.sh"

state=/run/driver
export TMPDIR=/run/scratch/test
FAILED_MARK=$state/test/failed SKIPPED_MARK=$state/test/skipped
declare -A writes_when_erased
busybox mkdir -p "$state" "$MNT"
busybox mkfifo "$state/silent" "$state/done"
exec {SILENT_FD}<>"$state/silent" {done_fd}<>"$state/done"

erase_written_disks() {
	local disk stat
	for disk in "$DATA" "$META" "$SPARE" "$HUGE"; do
		read -ra stat <"/sys/block/${disk##*/}/stat"
		[[ ${stat[4]} == "${writes_when_erased[$disk]:-0}" ]] || busybox blkdiscard "$disk" || return
		writes_when_erased[$disk]=${stat[4]}
	done
}

test_body() {
	set -eEu
	shopt -s inherit_errexit
	cd "$TMPDIR"
	# shellcheck source=/dev/null
	. "$file"
	trap 'echo "status $? at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
	"$name"
}

# Sets problem, and fatal if later tests need a new guest.
run_test() {
	local group status
	# Job control gives the test a process group, so that its leftovers can be ended.
	set -m
	{
		set +m
		(test_body) >"$log" 2>&1
		echo $? >&"$done_fd"
	} &
	group=$!
	set +m
	disown "$group"
	if ! read -rt "$TEST_TIMEOUT" -u "$done_fd" status; then
		problem="no result after $TEST_TIMEOUT s" fatal=1
		echo w >/proc/sysrq-trigger
		return
	fi
	kill -KILL -- "-$group" 2>/dev/null
	[[ $status == 0 && ! -e $FAILED_MARK ]] || problem=failed
	remove_devices >>"$log" 2>&1 || problem="its devices cannot be removed" fatal=1
}

report() {
	local result=ok note='' tenths=$(((${EPOCHREALTIME/./} - started) / 100000))
	if [[ -n $problem ]]; then
		result=FAIL note=": $problem"
	elif [[ -e $SKIPPED_MARK ]]; then
		result=skip note=": $(<"$SKIPPED_MARK")"
	fi
	printf '%-4s %s (%d.%d s)%s\n' "$result" "$title" $((tenths / 10)) $((tenths % 10)) "$note"
	if [[ $result == FAIL || -n $VERBOSE ]]; then
		busybox sed 's/^/     | /' "$log"
		[[ -z $messages ]] || echo "     | ${messages//$'\n'/$'\n'     | }"
	fi
	echo "$result $title" >>"$OUT/results"
}

mapfile -t queue <"$OUT/queue"
busybox dmesg -c >/dev/null
for entry in "${queue[@]}"; do
	name=${entry%% *} file=${entry#* } problem='' fatal='' started=${EPOCHREALTIME/./}
	title=${file##*/} log=$state/test/log
	title=${title%.sh}:$name
	echo "$title" >"$OUT/running"
	busybox rm -rf "$TMPDIR" "$state/test" "$MNT" "$DEDUP_STATE_DIR" "$DEDUP_VOLUMES_DIR"
	busybox mkdir "$TMPDIR" "$state/test" "$MNT"
	erase_written_disks || exit
	run_test
	messages=$(busybox dmesg -c)
	[[ ! $messages =~ $KERNEL_TROUBLE ]] || problem="the kernel reported a problem" fatal=1
	report
	: >"$OUT/running"
	# An orderly shutdown would only hang on the same fault.
	[[ -z $fatal ]] || { : >"$OUT/abandoned" && exec power-cut; }
done
