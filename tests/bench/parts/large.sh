# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153,SC2154
# The guest's half of large.sh, which has built a map of $BUSY_GIB in $LAYOUT on these disks.

LARGE_DATA=/dev/vde LARGE_META=/dev/vdf
SCATTERED_WRITES=20000
loads=0

# use_large_disks hollow|real: a hollow data device stores nothing beyond its two labels.
use_large_disks() {
	VOLUME_DATA=$LARGE_DATA VOLUME_META=$LARGE_META VOLUME_SECTORS=$((BUSY_GIB << 21))
	[[ $1 == hollow ]] || return 0
	find_sectors $LARGE_DATA
	dmsetup create hollow <<-EOF
		0 65536 linear $LARGE_DATA 0
		65536 $((SECTORS - 65536)) zero
	EOF
	VOLUME_DATA=/dev/mapper/hollow
}

start_large() { start_volume profile flash ${MEMORY:+memory "$MEMORY"} "$@"; }

# The reads that follow a start would be counted with those of the requests.
await_background() {
	local key
	for key in recount_pending sweep_pending samples_pending; do
		wait_until 3600 counter_is $key false
	done
}

# load read|write [OPTION OF fio]...: 4 KiB requests at depth 32, each run at other places.
# Sets REQUESTS, MILLISECONDS and LONGEST_US.
load() {
	local field first=5
	[[ $1 == read ]] || first=46
	fio --name=load --filename="$VOLUME" --direct=1 --ioengine=libaio --iodepth=32 --bs=4K --thread \
		--rw="rand$1" --norandommap --random_generator=tausworthe64 --randrepeat=0 \
		--randseed=$((++loads * 1009)) --refill_buffers --end_fsync=1 --output-format=terse \
		--terse-version=3 --output=terse "${@:2}"
	IFS=';' read -ra field <terse
	REQUESTS=$((field[first] / 4)) MILLISECONDS=${field[first + 3]} LONGEST_US=${field[first + 33]}
	assert_gt "$REQUESTS" 0 "fio's requests"
}

# counted COMMAND...: sets what count_requests does, for both devices together, and MAP_READS,
# MAP_WRITTEN and FLUSHES for the metadata device alone.
counted() {
	local reads written
	mark_requests "$VOLUME_DATA"
	mark_requests "$VOLUME_META"
	"$@"
	count_requests "$VOLUME_DATA"
	reads=$READS written=$BLOCKS_WRITTEN
	count_requests "$VOLUME_META"
	MAP_READS=$READS MAP_WRITTEN=$BLOCKS_WRITTEN
	READS=$((READS + reads)) BLOCKS_WRITTEN=$((BLOCKS_WRITTEN + written))
}

save_counters() { dmsetup message v 0 stats >"$OUT/$part-$LAYOUT-$BUSY_GIB-${MEMORY:-auto}-$1.txt"; }

# Comes before the volume's start.
watch_memory() {
	local before peak=0 owner=$BASHPID
	fio --version >/dev/null
	kernel_memory
	before=$KIB
	: >watching
	while [[ -e watching && -d /proc/$owner ]]; do
		kernel_memory
		peak=$((KIB - before > peak ? KIB - before : peak))
		echo $peak
		pause 0.5
	done >peaks &
	watcher=$!
}

stop_watching() { rm watching && wait "$watcher"; }

memory_figure() {
	local peaks
	pause 0.6
	mapfile -t peaks <peaks
	counter memory_bytes
	figure "Peak MiB, with memory ${MEMORY:-auto} at $((VALUE >> 20))M" "${peaks[-1]}" 1024 1 \
		'<=' $(((VALUE >> 20) + 16))
}

read_every_leaf() { load read --rw=read:2044K --number_ios=$((BUSY_GIB * 512)); }

# warm_reads BOUND [OPTION OF fio]...
warm_reads() {
	counted load read --number_ios=20000 "${@:2}"
	save_counters reads
	figure 'Warm random read: requests' "$READS" "$REQUESTS" 3
	figure 'The same if the read cache had served none' $((REQUESTS + MAP_READS)) "$REQUESTS" 3 '<=' "$1"
	counter summary_bytes
	figure 'KiB of summaries for each GiB' "$VALUE" $((BUSY_GIB << 10)) 1
}

warm_overwrites_and_reads() {
	counted load write --number_ios=20000
	save_counters overwrites
	figure 'Warm random overwrite: blocks written' "$BLOCKS_WRITTEN" "$REQUESTS" 3 '<=' 1.05
	figure 'Warm random overwrite: reads' "$READS" "$REQUESTS" 3 '<' 0.005 "$READS in all"
	assert_counter blocks_written_new eq 0
	warm_reads 1.02
}

# Warming up takes most of the time, so it is done once, with the smaller memory.
bench_large_ordered() {
	local MEMORY=64M
	echo " $BUSY_GIB GiB in order, memory $MEMORY"
	use_large_disks hollow
	watch_memory
	start_clock
	start_large
	await_background
	read_clock
	figure 'Seconds until the fingerprints are sampled' "$MICROSECONDS" 1000000 1
	counted load read --number_ios=$((BUSY_GIB * 4))
	figure 'Random read with nothing cached: requests' "$READS" "$REQUESTS" 3 '<=' 2.05
	read_every_leaf
	counted load write --rw=write:131068K --number_ios=$((BUSY_GIB * 8))
	figure 'First overwrite in each group: blocks written' "$BLOCKS_WRITTEN" "$REQUESTS" 3
	warm_overwrites_and_reads
	memory_figure
	MEMORY=auto
	echo " then memory $MEMORY"
	set_live memory $MEMORY
	await_background
	warm_overwrites_and_reads
	memory_figure
	stop_watching
	stop_volume
}

bench_large_reads() {
	echo " $BUSY_GIB GiB, $LAYOUT"
	use_large_disks hollow
	watch_memory
	start_large
	await_background
	read_every_leaf
	if [[ $LAYOUT == sparse ]]; then
		warm_reads 1.02 --blockalign=1M
	else
		# The summaries get more than their first share of memory only as misses show the need.
		load read --number_ios=$((BUSY_GIB * 1024))
		warm_reads 1.05
	fi
	memory_figure
	stop_watching
	stop_volume
}

# The writes go round the groups, and each group's are neighbours, so that they change few pages.
overwrite_in_groups() {
	local i
	{
		printf '%s\n' 'fio version 2 iolog' "$VOLUME add" "$VOLUME open"
		for ((i = 0; i < 4000; i++)); do
			echo "$VOLUME write $(((i % $1 << 27) + ($2 << 24) + (i / $1 << 12))) 4096"
		done
		echo "$VOLUME close"
	} >writes
	load write --read_iolog=writes
	io flush
}

bench_large_groups() {
	local groups round=0
	echo " 4000 overwrites of shared blocks, in $BUSY_GIB GiB"
	use_large_disks hollow
	for groups in 16 64 170 1000 4000; do
		((groups <= BUSY_GIB * 4)) || break
		start_large
		await_background
		counted overwrite_in_groups $groups $((round++))
		save_counters $groups
		assert_counter blocks_copied_on_write eq 4000
		# A commit also comes whenever changed pages have filled their part of the cache.
		figure "$groups groups: flushes" "$FLUSHES" 1 0 '<=' $((4 + groups / 200))
		figure "$groups groups: metadata blocks written" "$MAP_WRITTEN" 1 0 '<=' $((2 * groups + 200))
		counted stop_volume
		figure "$groups groups: and by the stop" "$MAP_WRITTEN" 1 0
	done
}

# scattered_writes LABEL LEAST_SPEED [OPTION OF fio]...: sets SPEED.
scattered_writes() {
	counted load write --number_ios=$SCATTERED_WRITES "${@:3}"
	SPEED=$((REQUESTS * 1000 / MILLISECONDS))
	figure "$1: writes a second" "$SPEED" 1 0 ${2:+'>=' "$2"} \
		"$READS reads, $BLOCKS_WRITTEN blocks written"
	figure "$1: longest wait, ms" "$LONGEST_US" 1000 1
}

# scatter_case LABEL LEAST_SPEED GIB [KEY VALUE]...: the places are read first, to warm the caches.
scatter_case() {
	local places=(--size="$3G" --randseed=$((++loads)))
	start_large "${@:4}"
	await_background
	[[ $1 == First* ]] || load read --number_ios=$SCATTERED_WRITES "${places[@]}"
	scattered_writes "$1" "$2" "${places[@]}"
	save_counters "${1//[ ,]/_}"
	assert_counter blocks_written_in_place lt $((SCATTERED_WRITES / 10))
	stop_volume
}

# A run is shorter than the default lazy_delay_ms, so another has checkpoints fall into it.
# dm-vdo only journals such writes, so the bounds are parts of its speed that catch regressions.
bench_large_scatter() {
	local first shared
	read -r first shared <<<"$VDO_SPEEDS"
	echo " $SCATTERED_WRITES random writes over $BUSY_GIB GiB"
	use_large_disks real
	if [[ $LAYOUT == cloned ]]; then
		scatter_case 'Shared, in a 32nd' '' $(((BUSY_GIB + 31) / 32))
		scatter_case Shared "${shared:+$((shared / 5))}" "$BUSY_GIB"
		scatter_case 'Shared, with checkpoints' '' "$BUSY_GIB" lazy_delay_ms 500
	else
		format_volume $LARGE_DATA $LARGE_META "${BUSY_GIB}G" --hash "$HASH"
		scatter_case First "${first:+$((first / 3))}" "$BUSY_GIB"
		scatter_case 'First, with checkpoints' '' "$BUSY_GIB" lazy_delay_ms 500
	fi
}

# dm-vdo keeps its map among its data, and that cannot be built offline. So the blocks that it is
# to overwrite are first written as copies of one. It runs with its default cache, and with one that
# holds its whole map.
bench_large_vdo() {
	local cache first=0 shared=0
	echo " dm-vdo: $SCATTERED_WRITES random writes over $BUSY_GIB GiB"
	use_large_disks real
	modprobe dm-vdo
	find_sectors $LARGE_DATA
	for cache in 32768 $((32768 + BUSY_GIB * 324)); do
		"$VDOFORMAT" --force --logical-size="${BUSY_GIB}G" $LARGE_DATA >/dev/null
		dmsetup create v --table "0 $VOLUME_SECTORS vdo V4 $LARGE_DATA $((SECTORS / 8)) 4096 $cache 16380"
		wait_until 600 vdo_is_ready
		scattered_writes "Cache of $((cache / 256)) MiB, first" ''
		first=$((SPEED > first ? SPEED : first))
		load write --number_ios=$SCATTERED_WRITES --buffer_pattern=0x5a --randseed=7
		scattered_writes "Cache of $((cache / 256)) MiB, shared" '' --randseed=7
		shared=$((SPEED > shared ? SPEED : shared))
		stop_volume
	done
	echo "$first $shared" >"$OUT/vdo-speeds"
}

vdo_is_ready() { [[ $(dmsetup status v) == *' normal - online '* ]]; }

bench_large_recount() {
	echo " $BUSY_GIB GiB, $LAYOUT, with every group open"
	use_large_disks hollow
	watch_memory
	mark_requests "$VOLUME_META"
	start_clock
	start_large
	io read --any
	io write --offset 1G --flush
	read_clock
	figure 'Seconds to start, read and write durably' "$MICROSECONDS" 1000000 2 '<=' 1
	assert_counter recount_pending eq true
	load write --number_ios=1000 --iodepth=1 --size=1G
	figure 'Longest wait of 1000 writes meanwhile, ms' "$LONGEST_US" 1000 1
	wait_until 3600 counter_is recount_pending false
	read_clock
	count_requests "$VOLUME_META"
	save_counters recount
	figure 'Seconds until the recount has ended' "$MICROSECONDS" 1000000 1
	figure 'Times that it has read the map' "$BLOCKS_READ" $((BUSY_GIB * 513)) 2 '<=' 4
	assert_counter logical_blocks_mapped eq $((BUSY_GIB << 18))
	memory_figure
	stop_watching
	stop_volume
}

# change_memory_when_busy SIZE
change_memory_when_busy() {
	counter write_requests
	wait_until 60 has_written $((VALUE + 1000))
	set_live memory "$1"
	: >changed
}

has_written() { counter write_requests && ((VALUE >= $1)); }

bench_large_resize() {
	local memory
	use_large_disks hollow
	format_volume "$VOLUME_DATA" $LARGE_META 16G --hash "$HASH"
	start_large memory 256M index_percent 100
	load write --rw=write --bs=1M --iodepth=4 --size=6400M
	counter index_entries
	figure 'Index entries' "$VALUE" 1 0 '>=' 1600000
	for memory in 512M 256M 64M; do
		rm -f changed
		change_memory_when_busy $memory &
		load write --size=6400M --iodepth=1 --time_based --runtime=3
		[[ -e changed ]] || fail "the change to $memory outlasted the writes"
		wait $!
		save_counters $memory
		figure "Longest wait of a write during a change to $memory, ms" "$LONGEST_US" 1000 1 '<=' 100
	done
	stop_volume
}
