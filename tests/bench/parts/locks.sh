# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Whether a lock or a thread limits the data path.

LOCK_SECONDS=6

# Sets TICKS[pid] to each kernel worker's CPU time.
worker_ticks() {
	local task line fields
	for task in /proc/[0-9]*; do
		read -r line <"$task/stat" || continue
		[[ $line == *' (kworker'* ]] || continue
		read -ra fields <<<"${line##*) }"
		TICKS[${task##*/}]=$((fields[11] + fields[12]))
	done 2>/dev/null
}

# busiest_worker COMMAND...: sets VALUE to its milliseconds on a CPU.
busiest_worker() {
	local -a TICKS=() before=()
	local pid
	worker_ticks
	for pid in "${!TICKS[@]}"; do before[pid]=${TICKS[pid]}; done
	"$@"
	worker_ticks
	VALUE=0
	for pid in "${!TICKS[@]}"; do
		VALUE=$((10 * (TICKS[pid] - ${before[pid]:-0}) > VALUE ? 10 * (TICKS[pid] - ${before[pid]:-0}) : VALUE))
	done
}

# Pairs the kernel's contention events by task, and prints the microseconds waited for the worst
# lock and for all, and the number of waits. A mutex reports its begin twice.
sum_waits() {
	# shellcheck disable=SC2016 # for awk
	busybox awk '{ for (i = 2; i < NF && $i !~ /^contention_/; i++); time = $(i - 1) * 1e6; key = $1 $(i + 1) }
		$i == "contention_begin:" && !(key in since) { since[key] = time }
		$i == "contention_end:" && key in since { waited[$(i + 1)] += time - since[key]; waits++; delete since[key] }
		END { for (lock in waited) { all += waited[lock]; if (waited[lock] > worst) worst = waited[lock] }
			printf "%d %d %d\n", worst, all, waits }'
}

bench_locks() {
	local tracing=/sys/kernel/tracing worst all waits cpu_us=$(($(nproc) * LOCK_SECONDS * 1000000))
	fast_volume profile flash
	io write --size 256M --depth 4 --flush
	busybox mount -t tracefs none $tracing
	echo 16384 >$tracing/buffer_size_kb
	echo mono >$tracing/trace_clock
	echo 1 >$tracing/events/lock/enable
	# Half of the space is new. The four writers share it, and so its pages, groups and streams.
	busiest_worker fio --name locks --filename "$VOLUME" --size 512M --direct 1 --ioengine libaio --thread \
		--numjobs 4 --iodepth 16 --rw randrw --rwmixread 30 --bs 4k --refill_buffers --randrepeat 0 \
		--dedupe_percentage 30 --runtime $LOCK_SECONDS --time_based --output /dev/null
	echo 0 >$tracing/events/lock/enable
	read -r worst all waits < <(sum_waits <$tracing/trace)
	busybox umount $tracing
	assert_gt "$waits" 0 'waits traced'
	figure '% of CPU time spent waiting for the most contended lock' $((100 * worst)) "$cpu_us" 2 '<=' 5
	figure 'The same for all locks of the kernel' $((100 * all)) "$cpu_us" 2 "$waits waits"
	figure '% of one CPU that the busiest worker takes' "$VALUE" $((10 * LOCK_SECONDS)) 0 '<=' 50
	stop_and_check
}
