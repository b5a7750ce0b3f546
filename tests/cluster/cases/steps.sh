# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Stops a's pass before one step after another, lets something fail, and has b do its worst
# meanwhile. One pass gains: it takes a grant, offers and holds. The next sheds: it releases,
# unpins and returns a grant.

declare -A STEPS_SEEN
TRAP_OPTIONS=() PASS=(dedupctl optimize a)

# interrupt STEP FAULT SEED...: b takes those pieces during the fault. Sets EVENT.
interrupt() {
	local seeds=("${@:3}")
	[[ $2 != restore_etcd ]] || save_snapshot
	EVENT=$(on a run_to_step "$1" env "${TRAP_OPTIONS[@]}" "${PASS[@]}")
	echo "step $1 of ${FUNCNAME[1]}: $EVENT"
	STEPS_SEEN[$EVENT]=1
	if [[ $EVENT == exit* ]]; then
		assert_eq "$EVENT" 'exit 0' 'a pass that was left alone'
		meanwhile
	else
		"$2"
	fi
	assert_intact
	settle
}

meanwhile() {
	put b "${seeds[@]}"
	pass b
}

# gain STEP FAULT: b drops a piece that a is about to hold, and wants one that it is about to offer.
gain() {
	put b 0 0 "${ROUND}3" "${ROUND}4"
	pass b
	put a "$ROUND"{1..4}
	on a set_now a cluster_free 300M
	interrupt "$@" "${ROUND}1" 0 0 "${ROUND}4"
}

# shed STEP FAULT: b wants a piece that a is about to unpin, and drops one that it is about to release.
shed() {
	put a 0
	on a set_now a cluster_free 128M
	interrupt "$@" "${ROUND}1" "${ROUND}2"
}

empty_the_cluster() {
	put b 0
	settle b a
	assert_nothing_leaked
}

# sweep FAULT
sweep() {
	local name gained
	form_cluster 3 a b
	for ROUND in ${STEPS:-$(seq 500)}; do
		gain "$ROUND" "$1"
		gained=$EVENT
		shed "$ROUND" "$1"
		empty_the_cluster
		[[ $gained != exit* || $EVENT != exit* ]] || break
	done
	[[ -n ${STEPS:-} ]] || for name in 'etcd write' slot 'grant own' pin hold share release unpin 'grant foreign'; do
		assert_eq "${STEPS_SEEN[$name]:-0}" 1 "whether a pass was stopped before '$name'"
	done
	assert_sound
}

# For a pass that lives on. To one that dies, a read is no different from the step after it.
sweep_with_reads() {
	TRAP_OPTIONS=(TRAP_READS=1)
	sweep "$1"
}

# A pass may give up when etcd fails under it, but it must not crash.
let_it_finish() { assert_matches "$(on a give_order "$1")" '^exit [01]$' 'the pass'; }

kill_the_tool() {
	assert_eq "$(on a give_order kill)" 'exit 137' 'the pass'
	meanwhile
}

kill_the_host() {
	local free
	free=$(figures a cluster_free)
	kill_host a
	meanwhile
	boot_hosts a
	start_member a
	on a set_now a cluster_free "$free"
}

kill_the_leader() {
	wait_until 60 find_leader
	kill_servers "$LEADER"
	let_it_finish go
	start_servers "$LEADER"
	meanwhile
}

lose_the_reply() {
	let_it_finish lose
	meanwhile
}

pause_the_host() {
	pause_host a
	meanwhile
	wake_host a
	assert_eq "$(on a give_order go)" 'exit 0' 'the pass'
}

# It wakes in another era, with what it has read in the last.
wipe_etcd_under_a_paused_host() {
	pause_host a
	new_etcd 3
	meanwhile
	wake_host a
	let_it_finish go
}

# To before the pass began, which by then may have confirmed what etcd no longer has.
restore_etcd() {
	restore_snapshot
	meanwhile
	let_it_finish go
}

test_a_pass_is_killed_before_a_hold_and_before_an_unpin() {
	form_cluster 1 a b
	ROUND=1
	gain hold kill_the_tool
	assert_eq "$EVENT" hold 'the step'
	shed unpin kill_the_tool
	assert_eq "$EVENT" unpin 'the step'
	empty_the_cluster
	assert_sound
}

# Its threads take their steps in no fixed order, so these go by name.
soak_the_daemon_is_killed_before_each_kind_of_step() {
	local steps
	form_cluster 3 a b
	on a write_lines dedupd.conf 'interval_seconds = 1' 'busy_percent = 100'
	ROUND=0 PASS=(dedupd --config dedupd.conf)
	for steps in 'etcd write,etcd write' slot,slot 'grant own,grant foreign' pin,unpin hold,release share,commit; do
		((++ROUND))
		gain "${steps%,*}" kill_the_tool
		shed "${steps#*,}" kill_the_tool
		empty_the_cluster
	done
	assert_sound
}

soak_the_tool_is_killed_at_every_step() { sweep kill_the_tool; }
soak_the_host_is_killed_at_every_step() { sweep kill_the_host; }
soak_the_leader_is_killed_at_every_step() { sweep_with_reads kill_the_leader; }
soak_a_reply_is_lost_at_every_step() { sweep lose_the_reply; }
soak_the_host_is_paused_at_every_step() { sweep_with_reads pause_the_host; }
soak_etcd_is_wiped_at_every_step() { sweep_with_reads wipe_etcd_under_a_paused_host; }
soak_etcd_is_restored_at_every_step() { sweep_with_reads restore_etcd; }
