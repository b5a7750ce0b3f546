# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# What the agent can be asked to run, besides programs and the helpers of tests/guest.

export TRAP_DIR=$TMPDIR/trap

# counters VOLUME KEY...: prints them on a line.
counters() {
	local key values=()
	find_sysfs "/dev/mapper/$1"
	for key in "${@:2}"; do
		read -r "values[${#values[@]}]" <"$FOUND/dedup/$key"
	done
	echo "${values[*]}"
}

# set_now VOLUME KEY VALUE
set_now() {
	find_sysfs "/dev/mapper/$1"
	echo "$3" >"$FOUND/dedup/$2"
}

await_recount() {
	find_sysfs "/dev/mapper/$1"
	SYSFS=$FOUND/dedup wait_for_recount
}

# write_lines FILE LINE...
write_lines() { printf '%s\n' "${@:2}" >"$1"; }

# spawn JOB COMMAND...: runs it in the background, with its output in the file JOB.log.
spawn() {
	busybox rm -f "$1".{pid,status}
	(
		set +e
		"${@:2}" &
		echo $! >"$1.pid"
		wait $!
		echo $? >"$1.status"
	) >"$1.log" 2>&1 &
	wait_until 30 test -s "$1.pid"
}

is_running() { [[ ! -s $1.status ]]; }

# cpu_ticks JOB: the hundredths of a second that its threads have run.
cpu_ticks() {
	local fields
	read -ra fields <"/proc/$(<"$1.pid")/stat"
	echo $((fields[13] + fields[14]))
}

# reap JOB [SIGNAL]: waits for its end, prints its output, and returns its status.
reap() {
	[[ -z ${2:-} ]] || ! is_running "$1" || kill "-$2" "$(<"$1.pid")"
	wait_until 600 test -s "$1.status"
	echo "$(<"$1.log")"
	busybox rm "$1.pid"
	return "$(<"$1.status")"
}

# run_to_step NUMBER|NAME COMMAND...: prints the name of the step before which it waits, or "exit STATUS".
run_to_step() {
	busybox rm -rf "$TRAP_DIR"
	busybox mkdir "$TRAP_DIR"
	busybox mkfifo "$TRAP_DIR"/{events,orders}
	(
		set +e
		TRAP_STEP=$1 LD_PRELOAD=$BUILD/bin/dedup-trap.so "${@:2}"
		echo "exit $?" >"$TRAP_DIR/events"
	) >"$TRAP_DIR/log" 2>&1 &
	next_event
}

# send_order kill|go|lose: to the command that waits.
send_order() { echo -n "${1:0:1}" >"$TRAP_DIR/orders"; }

# The same, and then prints "exit STATUS".
give_order() { send_order "$1" && next_event; }

next_event() {
	local event
	read -r event <"$TRAP_DIR/events"
	echo "$event"
}

# Ends all jobs and volumes, and forgets the background pass's state.
reset_host() {
	local file
	for file in *.pid; do
		[[ ! -e $file ]] || reap "${file%.pid}" KILL >/dev/null || true
	done
	remove_devices
	busybox rm -rf "${TMPDIR:?}"/*
}
