# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Helpers for the background pass and its messages. Needs volume.sh.

# send WORD...: sets REPLY to the answer to a message.
send() { REPLY=$(dmsetup message v 0 "$@"); }

# assert_reply EXPECTED WORD...: with lines joined by commas.
assert_reply() {
	send "${@:2}"
	assert_eq "${REPLY//$'\n'/,}" "$1" "the reply to '${*:2}'"
}

# find_physical LOGICAL: sets PHYSICAL to the block that it maps to.
find_physical() {
	send map "$1" 1
	read -r _ PHYSICAL _ <<<"$REPLY"
}

# decay LOGICAL [BLOCKS]: changes what $DATA holds for it, and sets PHYSICAL.
decay() {
	find_physical "$1"
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --size $((${2:-1} * 4096)) \
		--seed 999 >/dev/null
}

# content_of LOGICAL: prints the block in hexadecimal.
content_of() {
	busybox dd if="$VOLUME" bs=4096 skip="$1" count=1 iflag=direct status=none | busybox hexdump -ve '/1 "%02x"'
}

assert_unreadable() { assert_fails dedup-workload read "$VOLUME" --any "$@"; }

# pack_regions FIRST [COUNT]: has the module pack all of each, and commits. Sets REPLY to its last answer.
pack_regions() {
	local all region
	printf -v all %064d 0
	all=${all//0/f}
	for ((region = $1; region < $1 + ${2:-1}; region++)); do send pack $region "$all" "$all" || return; done
	dmsetup message v 0 commit
}

# optimize [OPTION]...: sets REPORT to its JSON.
optimize() { REPORT=$(dedupctl optimize v --json "$@"); }

# reported KEY: sets VALUE to a figure of $REPORT.
reported() {
	[[ $REPORT =~ \"$1\":\ *\"?([a-z0-9]+) ]] || fail "no $1 in $REPORT"
	VALUE=${BASH_REMATCH[1]}
}

# assert_reported KEY eq|ne|lt|le|gt|ge EXPECTED
assert_reported() {
	reported "$1"
	"assert_$2" "$VALUE" "$3" "$1"
}

# configure LINE...: writes ./dedupd.conf.
configure() { printf '%s\n' "$@" >dedupd.conf; }

# start_daemon LINE...: sets DAEMON to its process. It logs to ./dedupd.log.
start_daemon() {
	configure "$@"
	: >dedupd.log
	dedupd --config dedupd.conf 2>>dedupd.log &
	DAEMON=$!
	wait_for_log Started
}

has_logged() { [[ $(<dedupd.log) == *"$1"* ]]; }

wait_for_log() { wait_until 90 has_logged "$1"; }

stop_daemon() {
	kill "$DAEMON"
	wait "$DAEMON" || fail "dedupd exited with $?: $(<dedupd.log)"
}

counter_reaches() { counter "$1" && ((VALUE >= $2)); }

# days_pass N: sets the guest's clock forward, or back if N is negative.
days_pass() { date -s "@$((EPOCHSECONDS + $1 * 86400))" >/dev/null; }
