# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The harness's processes. Each is known by a file, since any subshell may start or end one.

# launch FILE COMMAND...: in the background, with its ID in FILE.pid and its output in FILE.log.
# A session of its own gives each its share of a busy machine, and leaves its end to the harness.
launch() {
	setsid "${@:2}" </dev/null >>"$1.log" 2>&1 &
	echo $! >"$1.pid"
	disown $!
}

is_alive() {
	local pid stat
	{ read -r pid <"$1.pid" && read -r stat <"/proc/$pid/stat"; } 2>/dev/null || return 1
	# A process whose first thread has ended may still hold its files.
	[[ $stat != *') Z '* || $(echo "/proc/$pid"/task/*) == *' '* ]]
}

is_gone() { ! is_alive "$1"; }

# send_signal SIGNAL FILE
send_signal() { kill "-$1" "$(<"$2.pid")"; }

end_process() {
	is_gone "$1" || send_signal KILL "$1" 2>/dev/null || true
	wait_until 60 is_gone "$1"
	rm -f "$1.pid"
}
