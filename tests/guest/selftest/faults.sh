# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# For selftest.sh: the driver must fail each test_bad_* and pass each test_good_*.

test_bad_assertion() { assert_eq 1 2; }
test_bad_number() { assert_le '' 5; }
test_bad_refusal_by_a_missing_command() { assert_fails no-such-command; }
test_bad_assertion_in_an_unchecked_subshell() { echo "$(assert_gt 1 2)."; }

test_bad_command_before_the_last() {
	false
	true
}

test_good_at_leaving_a_mess() {
	dmsetup create lower --table "0 65536 linear $DATA 0"
	dmsetup create upper --table "0 65536 linear /dev/mapper/lower 0"
	mkfs.ext4 -q /dev/mapper/upper
	mount /dev/mapper/upper "$MNT"
	sleep 1000 >"$MNT/held open" &
	dmsetup suspend lower
	echo dirt >"$HUGE"
}

test_good_start_after_a_mess() {
	assert_eq "$(dmsetup ls)" 'No devices found'
	cmp -n 1M "$DATA" /dev/zero
	cmp -n 1M "$HUGE" /dev/zero
}

test_bad_kernel_warning() {
	echo '<4>WARNING: CPU: 0 PID: 1 at selftest' >/dev/kmsg
}

test_bad_hang() {
	dmsetup create stuck --table "0 8 linear $DATA 0"
	dmsetup suspend stuck
	dd if=/dev/mapper/stuck of=/dev/null iflag=direct
}

test_bad_panic() { echo c >/proc/sysrq-trigger; }

# die_at_breakpoint BYTE: as if that were in memory where the breakpoint was met.
die_at_breakpoint() {
	: >"$OUT/${FUNCNAME[1]}"
	echo '<0>Oops: int3: 0000 [#1]' >/dev/kmsg
	echo "<0>Code: 00 00 $1 <90> 48" >/dev/kmsg
	echo c >/proc/sysrq-trigger
}

has_died() { compgen -G "${OUT%/*}/boot*/${FUNCNAME[1]}" >/dev/null; }

test_good_after_stale_code() { has_died || die_at_breakpoint 66; }
test_bad_stale_code_twice() { die_at_breakpoint 66; }
test_bad_real_breakpoint() { has_died || die_at_breakpoint cc; }

test_good_in_a_new_guest() { assert_status 1 false; }
