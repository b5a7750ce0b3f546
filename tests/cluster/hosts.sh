# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Guests as the hosts a, b and c. Each sees the shared disk and all four metadata disks, through
# the one page cache of this machine, and reaches etcd through a tunnel.

SHARED=/dev/vda
declare -A METADATA_OF=([a]=/dev/vdb [b]=/dev/vdc [c]=/dev/vdd [d]=/dev/vde)
GUEST_OPTIONS=(--cpus 1 --memory 768M)

# blank_disks SIZE: of the shared one. Running guests keep the size that they found.
blank_disks() {
	truncate -s 0 "$WORK"/{shared,a,b,c,d}.img
	truncate -s "$1" "$WORK/shared.img"
	truncate -s 64M "$WORK"/{a,b,c,d}.img
}

host_is_up() { is_alive "$LOGS/$1/qemu"; }

power_on() {
	local dir=$LOGS/$1 disk disks=()
	is_gone "$dir/guest" || return 0
	[[ ! -d $dir ]] || mv "$dir" "$(mktemp -d "$dir.XXX")"
	mkdir "$dir"
	mkfifo "$dir"/{agent,tunnel}.{in,out}
	for disk in shared a b c d; do disks+=(--disk "$WORK/$disk.img"); done
	launch "$dir/tunnel" "$BUILD/bin/dedup-tunnel" host "$dir/tunnel" "${ETCD_PORTS[@]:0:3}"
	launch "$dir/guest" "$REPO/scripts/guest.sh" "${GUEST_OPTIONS[@]}" --timeout 86400 --out "$dir" \
		--port "$dir/agent" --port "$dir/tunnel" --disk-options share-rw=on "${disks[@]}" \
		"$REPO/tests/cluster/agent.sh" "$1"
}

has_started() {
	is_alive "$LOGS/$1/guest" || fail "$1 did not boot: $(<"$LOGS/$1/guest.log")"
	host_is_up "$1"
}

# boot_hosts HOST...: those that are not up.
boot_hosts() {
	local host
	for host; do power_on "$host"; done
	for host; do
		wait_until 600 has_started "$host"
		on "$host" true
	done
}

# Says which guests the emulator had to boot twice, also of those that were killed since.
show_second_boots() { grep -rF --include=guest.log "$SECOND_BOOT" "$LOGS" >&2 || true; }

# on HOST COMMAND...: runs it there, with its output and status. One at a time on each host.
on() {
	local dir=$LOGS/$1 deadline=$((SECONDS + 600)) status output errors
	echo "$SECONDS $*" >>"$LOGS/commands"
	# A FIFO keeps its bytes only while it is open, and QEMU may not have come that far.
	{
		printf '%s\0' "$(printf '%q ' "${@:2}")" >&3
		# A read that times out may yet have taken a byte, so the answer starts with spare dots.
		until read -rN 1 -t 1; do
			is_alive "$dir/guest" || fail "$1 died in '${*:2}': $(<"$dir/guest.log")"
			((SECONDS < deadline)) || fail "$1 did not finish '${*:2}'"
		done
		read -rd '' status
		IFS= read -rd '' output
		IFS= read -rd '' errors
	} 3<>"$dir/agent.in" <>"$dir/agent.out"
	[[ -z $output ]] || echo "$output"
	[[ -z $errors ]] || echo "$errors" >&2
	return "${status//./}"
}

# The host loses its memory at once. What it had written stays.
kill_host() {
	local dir=$LOGS/$1
	end_process "$dir/qemu"
	end_process "$dir/tunnel"
	wait_until 60 is_gone "$dir/guest"
}

pause_host() { send_signal STOP "$LOGS/$1/qemu"; }
wake_host() { send_signal CONT "$LOGS/$1/qemu"; }

# What the host sends meanwhile gets no answer, and reaches etcd late.
cut_network() { send_signal STOP "$LOGS/$1/tunnel"; }
mend_network() { send_signal CONT "$LOGS/$1/tunnel"; }

# Unloads the module, and fails if scripts/guest.sh objects to anything.
shut_down_hosts() {
	local host log
	for host; do
		! host_is_up "$host" || printf '\0' 1<>"$LOGS/$host/agent.in"
	done
	for host; do
		host_is_up "$host" || continue
		wait_until 120 is_gone "$LOGS/$host/guest"
		log=$LOGS/$host/guest.log
		! grep -qvF "$SECOND_BOOT" "$log" || fail "$host: $(<"$log")"
	done
}

# Prints what the kernels have complained of, in any boot.
kernel_trouble() {
	find "$LOGS" -name console.log -exec grep -aHE -m 1 -A 40 "$KERNEL_TROUBLE" {} + || true
}
