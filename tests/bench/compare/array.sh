# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153,SC2154
# The parts that run the synthetic workloads on an md RAID5 of the four disks in $ARRAY.

read -ra members <<<"$ARRAY"
md='' load=''
# The most that each may take of dm-linear's time. These are POD's results where we reach them.
# Emulated hashing holds mail back, and homes has too few duplicates to speed a rebuild as much.
declare -A response_bound=([web-vm]=0.461 [homes]=0.788 [mail]=0.16 [unique]=1.05)
declare -A rebuild_bound=([web-vm]=0.71 [homes]=0.9 [mail]=0.71)
# Requests a second. These are only where the search for 60% busy begins.
declare -A rate=([web-vm]=130 [homes]=125 [mail]=100 [unique]=130)
# Whole cycles of the generator's write and read phases.
REQUESTS=$((QUICK ? 200 : 1000)) WARM_UP=$((QUICK ? 200 : 2000))

# The modelled disks take no time while this file exists.
stop_time() { ((!MODELLED)) || : >"$OUT/free"; }
start_time() { ((!MODELLED)) || rm -f "$OUT/free"; }

# start_array MEMBER_MIB [OPTION OF mdadm]...
start_array() {
	local number=100
	while [[ -e /sys/block/md$number ]]; do ((++number)); done
	stop_time
	modprobe raid456
	mdadm --create "/dev/md$number" --run --quiet --level=5 --raid-devices=4 --chunk=64K \
		--bitmap=none --data-offset=1M --size="$1M" "${@:2}" "${members[@]}" 2>"$OUT/mdadm.log" ||
		fail "cannot make the array: $(<"$OUT/mdadm.log")"
	md=md$number
	wait_for_rebuild
}

stop_array() {
	[[ -n $md ]] || return 0
	[[ -z $load ]] || { kill "$load" && wait "$load"; } || true
	stop_time
	stop_target
	mdadm --stop --quiet "/dev/$md"
	md='' load=''
	mdadm --zero-superblock "${members[@]}"
}

wait_for_rebuild() {
	local missing
	while read -r missing <"/sys/block/$md/md/degraded" && ((missing)); do
		[[ -z $load ]] || kill -0 "$load" || fail "the workload ended before the rebuild"
		# A builtin pause, since starting sleep would take CPU from an emulated guest.
		read -rt 0.05 -u "$silent" || true
	done
}

# Sets `command` to the dedupbench run of $workload, and runs its set-up on a new $target.
prepare_workload() {
	stop_time
	# A run is shorter than the default delay, which would put our metadata writes off beyond it.
	start_target "/dev/$md" "$span_gib" 'hdd,lazy_delay_ms=5000'
	command=(dedupbench synthetic "$workload" "$VOLUME" --yes --json --size "${span_gib}G"
		--seed "$round" --warm-up "$WARM_UP" --requests "$1" --rate "${rate[$workload]}")
	"${command[@]}" --only set-up >/dev/null
	# Writes what the set-up has put off.
	[[ $table != *' dedup '* ]] || { dmsetup suspend "$NAME" && dmsetup resume "$NAME"; }
	command+=(--only measure)
}

# Sets `figure` to: the mean response time of all, reads and writes, the 99th percentile,
# the disks' mean busy share, and their requests for each of the workload's.
run_workload() {
	local result=$OUT/counters/$part-$workload-$target-$round.json
	prepare_workload "$REQUESTS"
	start_time
	"${command[@]}" >"$result"
	stop_time
	save_counters "$part-$workload"
	stop_target
	read -ra figure < <(jq -r '[.latency | .all.mean_ms, .read.mean_ms, .write.mean_ms, .all.p99_ms] +
		[([.disks[].busy_percent] | add / length), ([.disks[] | .reads + .writes] | add) / .latency.all.requests] |
		map(. * 100 | round / 100) | @tsv' "$result")
}

# Finds the rate at which the bare array is 60% busy. Queues make disks more efficient, so the
# busy share grows more slowly than the rate, and each step goes a third further.
calibrate() {
	local target=linear round=1 try busy
	for try in 1 2 3 4 5; do
		run_workload
		printf -v busy %.0f "${figure[4]}"
		echo "$workload at ${rate[$workload]} requests a second: $busy% busy"
		if ((QUICK || try == 5 || (busy >= 58 && busy <= 62))); then break; fi
		busy=$((busy < 15 ? 15 : busy))
		rate[$workload]=$((rate[$workload] * (240 - busy) / (3 * busy) + 1))
	done
	record note "The $part part runs $workload at ${rate[$workload]} requests a second."
}

measure_response() {
	local i tables=(response response-read response-write response-tail response-busy response-requests)
	run_workload
	for i in "${!tables[@]}"; do sample "${tables[i]}" "$workload" "${figure[i]}"; done
}

compare_response() {
	local workload span_gib=16 figure command targets other
	record table response linear 'Mean response time on RAID5, synthetic workloads' ms
	# Only the first is deduplication's. The second includes the read cache and the dense layout.
	for other in off linear; do record cut response select "$other"; done
	record table response-read - 'Of the reads' ms
	record table response-write - 'Of the writes' ms
	record table response-tail - 'The 99th percentile' ms
	record table response-busy - 'How busy the disks were' %
	record table response-requests - 'What the disks were sent' "requests for each of the workload's"
	# The parity is never read back, so it need not be right.
	start_array $((QUICK ? 6144 : 10240)) --assume-clean
	for workload in ${WORKLOADS:-web-vm homes mail unique}; do
		record bound response "$workload" select '<=' "${response_bound[$workload]}" linear
		targets='linear vdo off select'
		if [[ $workload != unique ]]; then
			targets='linear vdo off idedup full select select,index_percent=50'
			for other in idedup vdo; do record bound response "$workload" select '<' 1 "$other"; done
		fi
		calibrate
		in_turn 3 "$targets" measure_response "$workload"
	done
	stop_array
}

# Replaces the last disk, and sets MILLISECONDS to the time until the array is whole again.
rebuild() {
	local disk=${members[3]} began
	stop_time
	mdadm --quiet "/dev/$md" --fail "$disk"
	mdadm "/dev/$md" --remove "$disk" 2>"$OUT/mdadm.log" || fail "$(<"$OUT/mdadm.log")"
	mdadm --zero-superblock "$disk"
	# Frozen, so that the rebuild begins with the workload under way.
	echo frozen >"/sys/block/$md/md/sync_action"
	mdadm --quiet "/dev/$md" --add "$disk"
	start_time
	if (($#)); then
		"$@" >"$OUT/counters/$part-$workload-$target-$round.json" &
		load=$!
		wait_for_requests
	fi
	began=${EPOCHREALTIME/./}
	echo idle >"/sys/block/$md/md/sync_action"
	wait_for_rebuild
	MILLISECONDS=$(((${EPOCHREALTIME/./} - began) / 1000))
	[[ -z $load ]] || { kill "$load" && wait "$load"; } || fail "the workload failed during the rebuild"
	load=''
	stop_time
}

# dedupbench makes its requests first, and opens its ring when it begins to send them.
wait_for_requests() {
	until [[ $(ls -l "/proc/$load/fd" 2>&1) == *io_uring* ]]; do
		kill -0 "$load" || fail "the workload did not start"
		read -rt 0.2 -u "$silent" || true
	done
}

measure_rebuild() {
	prepare_workload $((rate[$workload] * 600))
	rebuild "${command[@]}"
	stop_target
	sample rebuild "$workload" "${MILLISECONDS}e-3"
}

compare_rebuild() {
	local workload span_gib=1 figure command member_mib=384
	# dm-vdo refuses less than 3 GB.
	[[ " $TARGETS " != *' vdo '* ]] || member_mib=1200
	record table rebuild linear "Rebuilding a RAID5 disk of $member_mib MiB, synthetic workloads" s
	start_array "$member_mib"
	# POD's floor of 10 MB/s.
	echo 10000 >"/sys/block/$md/md/sync_speed_min"
	rebuild
	record note "With no workload, the rebuild takes $MILLISECONDS ms."
	for workload in ${WORKLOADS:-web-vm homes mail}; do
		[[ $workload == unique ]] ||
			record bound rebuild "$workload" select '<=' "${rebuild_bound[$workload]}" linear
		calibrate
		in_turn 2 'linear select' measure_rebuild "$workload"
	done
	stop_array
}
