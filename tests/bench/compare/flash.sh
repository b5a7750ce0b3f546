# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2154
# The parts that run fio on $FLASH.

SPEED_JOBS=(sequential-write random-overwrite flushed-overwrite sequential-read random-read first-write)
declare -A iops requests read_tail write_tail job_title=(
	[sequential-write]='Sequential write, 1 MiB, depth 4'
	[random-overwrite]='Random overwrite, 4 KiB, depth 32'
	[flushed-overwrite]='Random overwrite, 4 KiB, each flushed'
	[sequential-read]='Sequential read after those, 1 MiB, depth 4'
	[random-read]='Random read, 4 KiB, depth 32'
	[first-write]='Random first write, 4 KiB, depth 32, half duplicates'
	[cold-read]='Random read, map pages not cached, depth 32'
	[flushed-first-write]='Scattered first write, each flushed'
)
SPEED_MIB=$((QUICK ? 8 : 256))
export RUNTIME=$((QUICK ? 1 : 3))

# run_fio FILE [OPTION]...: sets iops, requests (of 4 KiB) and the tails (in µs), by job.
run_fio() {
	local output field job
	output=$(DEVICE=$VOLUME fio --output-format=terse --terse-version=3 "${@:2}" \
		"$REPO/tests/bench/jobs/$1.fio") || fail "fio failed on $target: $output"
	while IFS=';' read -ra field; do
		[[ ${field[0]} == 3 ]] || continue
		job=${field[2]}
		iops[$job]=$((field[7] + field[48])) requests[$job]=$(((field[5] + field[46]) / 4))
		read_tail[$job]=${field[17]#*=} write_tail[$job]=${field[58]#*=}
	done <<<"$output"
}

# speed_jobs MIB LOGICAL_GIB
speed_jobs() {
	start_target "$FLASH" "$2" flash
	SIZE=$1M run_fio speed
	save_counters "$part-$1M"
	stop_target
}

measure_speed() {
	local job
	speed_jobs "$SPEED_MIB" 2
	for job in "${SPEED_JOBS[@]}"; do sample speed "${job_title[$job]}" "${iops[$job]}"; done
}

# speed_bound TARGET JOB FACTOR OTHER_TARGET
speed_bound() { record bound speed "${job_title[$2]}" "$1" '>=' "$3" "$4"; }

compare_speed() {
	record table speed linear "Speed on flash, $SPEED_MIB MiB" 'requests a second'
	speed_bound select sequential-write 2 vdo
	speed_bound select random-overwrite 0.8 linear
	speed_bound select random-overwrite 1 vdo
	speed_bound select flushed-overwrite 4 vdo
	speed_bound select sequential-read 0.9 linear
	speed_bound select random-read 0.9 linear
	speed_bound select first-write 0.8 linear
	speed_bound select first-write 1 vdo
	in_turn 5 'linear vdo select' measure_speed
}

measure_scale() {
	local job
	local -A small
	speed_jobs "$SPEED_MIB" 6
	for job in "${SPEED_JOBS[@]}"; do small[$job]=${iops[$job]}; done
	speed_jobs $((SPEED_MIB * 10)) 6
	for job in "${SPEED_JOBS[@]}"; do
		sample scale "${job_title[$job]}" $((100 * iops[$job] / (small[$job] ? small[$job] : 1)))
	done
}

compare_scale() {
	local job
	record table scale - "Speed with $((SPEED_MIB * 10)) MiB of data" "% of that with $SPEED_MIB MiB"
	for job in "${SPEED_JOBS[@]}"; do record bound scale "${job_title[$job]}" select '>=' 80 -; done
	# The default memory holds the whole map of both sizes, so a smaller one stands beside it.
	in_turn 2 'select select,memory=8M' measure_scale
}

# Sets DEVICE_REQUESTS to the reads, writes and flushes that $FLASH has completed.
count_device_requests() {
	local field
	read -ra field <"/sys/class/block/${FLASH##*/}/stat"
	DEVICE_REQUESTS=$((field[0] + field[4]))
}

scattered_job() {
	local before
	count_device_requests
	before=$DEVICE_REQUESTS
	run_fio scattered --section="$1"
	count_device_requests
	sample weak "${job_title[$1]}" "${iops[$1]}"
	sample weak-requests "${job_title[$1]}" "$((1000 * (DEVICE_REQUESTS - before) / requests[$1]))e-3"
}

measure_weak() {
	local -x COUNT=$((QUICK ? 256 : 4096))
	start_target "$FLASH" 1024 flash
	run_fio scattered --section=fill
	stop_target
	load_target
	scattered_job cold-read
	scattered_job flushed-first-write
	RUNTIME=$((RUNTIME * 2)) run_fio commits
	sample weak-tail Reads "${read_tail[steady-read]}e-3"
	sample weak-tail Writes "${write_tail[steady-write]}e-3"
	save_counters weak
	stop_target
}

compare_weak() {
	record table weak linear 'Requests scattered over 1 TiB (dm-linear: its device)' 'requests a second'
	record table weak-requests - 'What those cost the device' 'requests, flushes included, for each'
	record table weak-tail - 'Latency during commits, 99.9th percentile' ms
	in_turn 3 'linear vdo select' measure_weak
}
