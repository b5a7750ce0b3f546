# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153,SC2154
# iCache against fixed boundaries, on the RAID5 of array.sh. With memory 4M, the contents that are
# written and the blocks that are read would each fill four fifths of what the two caches share.

PHASE=$((QUICK ? 1000 : 20000)) CONTENTS=40000 HOT_BLOCKS=600
PHASE_WRITER=4K,1,$CONTENTS PHASE_READER=0,4K,1,$HOT_BLOCKS

# phase writes|reads|both: each goes on to new addresses.
phase() {
	local streams=()
	[[ $1 == reads ]] || streams+=(--writer "$((2048 + 256 * phases))M,$PHASE_WRITER")
	[[ $1 == writes ]] || streams+=(--reader "$PHASE_READER")
	dedup-workload mix "$VOLUME" --depth 16 --seed $((++phases)) --rounds "$PHASE" "${streams[@]}" --flush >/dev/null
}

# Sets DISK_REQUESTS to the reads and writes that the array's disks have completed.
count_disk_requests() {
	local disk field
	DISK_REQUESTS=0
	for disk in "${members[@]}"; do
		read -ra field <"/sys/class/block/${disk##*/}/stat"
		DISK_REQUESTS=$((DISK_REQUESTS + field[0] + field[4]))
	done
}

# timed_phases ROW PHASE...
timed_phases() {
	local kind began before
	count_disk_requests
	before=$DISK_REQUESTS began=${EPOCHREALTIME/./}
	start_time
	for kind in "${@:2}"; do phase "$kind"; done
	stop_time
	sample icache-time "$1" "$(((${EPOCHREALTIME/./} - began) / 1000))e-3"
	count_disk_requests
	sample icache "$1" $((DISK_REQUESTS - before))
}

# steady_phase ROW PHASE: after the same in no time.
steady_phase() {
	phase "$2"
	timed_phases "$@"
}

measure_icache() {
	local phases=0
	stop_time
	start_target "/dev/$md" 16 hdd,memory=4M
	dedup-workload write "$VOLUME" --size $((HOT_BLOCKS * 4))K >/dev/null
	# With seed 0, a first stream that does not repeat has the contents of one that does.
	dedup-workload mix "$VOLUME" --seed 0 --rounds $((CONTENTS / 64)) --writer 1G,256K,1,0 --flush >/dev/null
	steady_phase 'Only writes' writes
	steady_phase 'Both at once' both
	steady_phase 'Only reads' reads
	# A short phase of writes ends before it has seen half of the contents again.
	timed_phases 'In turn, short phases' writes reads
	PHASE=$((3 * PHASE)) timed_phases 'In turn, long phases' writes reads
	save_counters icache
	stop_target
}

compare_icache() {
	local percent targets='select select,index_swap=off'
	record table icache - 'Requests to the disks of a RAID5, with memory 4M' requests
	record table icache-time - 'How long those loads take, at depth 16' s
	# The best fixed boundary costs next to nothing on these, so a ratio would say little.
	record bound icache 'Only writes' select '<=' 1500 -
	record bound icache 'Only reads' select '<=' 200 -
	for percent in 5 25 50 75 95; do
		targets+=" select,index_percent=$percent"
		# A moving boundary loses on these two, and docs/performance.md says why.
		record bound icache 'Both at once' select '<=' 1.2 "select,index_percent=$percent"
		record bound icache 'In turn, short phases' select '<=' 1.35 "select,index_percent=$percent"
		record bound icache 'In turn, long phases' select '<=' 0.75 "select,index_percent=$percent"
	done
	record bound icache 'In turn, long phases' select '<' 1 select,index_swap=off
	start_array $((QUICK ? 6144 : 10240)) --assume-clean
	in_turn 1 "$targets" measure_icache
	stop_array
}
