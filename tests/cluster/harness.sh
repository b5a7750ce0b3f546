# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# All that a script on this machine needs to drive a cluster of guests. Needs scripts/common.sh.
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/guest/lib.sh
. "$REPO/tests/guest/lib.sh"
# shellcheck source=tests/cluster/processes.sh
. "$REPO/tests/cluster/processes.sh"
# shellcheck source=tests/cluster/etcd.sh
. "$REPO/tests/cluster/etcd.sh"
# shellcheck source=tests/cluster/hosts.sh
. "$REPO/tests/cluster/hosts.sh"
# shellcheck source=tests/cluster/members.sh
. "$REPO/tests/cluster/members.sh"

# open_harness FOLDER: for the logs, which stay. The disks and etcd's data are in $WORK, and do not.
open_harness() {
	LOGS=$1
	lock "$LOGS.lock"
	rm -rf "$LOGS"
	mkdir "$LOGS"
	WORK=$(mktemp -d --tmpdir dm-dedup-cluster.XXXXXX)
	FAILED_MARK=$WORK/failed
	trap close_harness EXIT
	trap 'exit 130' INT TERM HUP
	mkfifo "$WORK/silent"
	exec {SILENT_FD}<>"$WORK/silent"
	choose_ports
}

kill_everything() {
	local host
	for host in a b c; do
		# It may not have come as far as QEMU.
		host_is_up $host || is_gone "$LOGS/$host/guest" || send_signal TERM "$LOGS/$host/guest" || true
		kill_host $host
	done
	kill_servers
}

close_harness() {
	kill_everything
	show_second_boots
	rm -rf "$WORK"
}
