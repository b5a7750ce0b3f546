# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# The guest's half of hosts.sh: becomes the host $1, and runs each command that arrives on a
# serial port, until an empty one. It answers with dots, the status, the output and the errors.
[[ -n ${DEDUP_GUEST:-} ]] || { echo "agent.sh runs only in a guest" >&2 && exit 2; }
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/guest/lib.sh
. "$REPO/tests/guest/lib.sh"
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/cluster/guest.sh
. "$REPO/tests/cluster/guest.sh"

state=/run/agent FAILED_MARK=/dev/null

# find_port NAME: sets PORT to its device.
find_port() {
	local name
	for PORT in /sys/class/virtio-ports/*; do
		read -r name 2>/dev/null <"$PORT/name" || continue
		PORT=/dev/${PORT##*/}
		[[ $name != "$1" ]] || return 0
	done
	return 1
}

take_identity() {
	busybox hostname "$1"
	echo "$1" | busybox md5sum | busybox cut -c-32 >$state/machine-id
	[[ ! -e /etc/machine-id ]] || busybox mount -o bind $state/machine-id /etc/machine-id
}

tunnel_listens() { [[ $(</proc/net/tcp) == *:094D* ]]; }

busybox mkdir -p $state "$MNT"
busybox mkfifo $state/silent
exec {SILENT_FD}<>$state/silent
take_identity "$1" && modprobe virtio_console && busybox ip link set lo up || exit
wait_until 30 find_port tunnel
dedup-tunnel guest "$PORT" 2379 2380 2381 &
wait_until 60 tunnel_listens
wait_until 30 find_port agent
exec {port}<>"$PORT"
cd "$TMPDIR" || exit

while read -rd '' -u "$port" command && [[ -n $command ]]; do
	(
		set -eu
		eval "$command"
	) >$state/output 2>$state/errors {port}>&-
	printf '........%s\0%s\0%s\0' $? "$(<$state/output)" "$(<$state/errors)" >&"$port"
done
