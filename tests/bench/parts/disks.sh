# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# What a pool's snapshots and streams cost.
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

TRACING=/sys/kernel/tracing

# snapshot_under_load SEED whole|cut: takes a snapshot of v/a beside random writes. One that is cut ends
# soon after its pause. Sets PAUSE_US to that, and LONGEST_US and MEAN_US for the writes.
snapshot_under_load() {
	local command writer field
	counter write_requests
	fio --name=load --filename=/dev/mapper/v-a --direct=1 --bs=4K --rw=randwrite --norandommap \
		--random_generator=tausworthe64 --randrepeat=0 --randseed=$(($1 * 1009)) --refill_buffers \
		--thinktime=5ms --thread --time_based --runtime=3600 --output-format=terse --terse-version=3 \
		--output=terse &
	writer=$!
	wait_until 30 has_written $((VALUE + 5))
	: >$TRACING/trace
	start_clock
	dedupctl snapshot v/a@1 2>errors &
	command=$!
	if [[ $2 == cut ]]; then
		wait_until 60 busybox grep -q pause_ends $TRACING/trace
		kill $command
	fi
	wait $command || [[ $(<errors) == *Interrupted* ]] || fail "$(<errors)"
	read_clock
	kill $writer
	wait $writer || true
	IFS=';' read -ra field < <(busybox grep '^3;' terse)
	LONGEST_US=${field[79]} MEAN_US=${field[80]%.*}
	PAUSE_US=$(busybox awk '{ for (i = 1; i <= NF; i++) if ($i ~ /^[0-9.]+:$/) time = $i + 0 }
		/pause_begins/ { from = time } /pause_ends/ { printf "%d", (time - from) * 1e6; exit }' $TRACING/trace)
}

median() { printf '%s\n' "$@" | busybox sort -n | busybox sed -n "$((($# + 1) / 2))p"; }

# full_disk GIB: starts a pool in RAM, whose disk a maps a block of its own at every address.
full_disk() {
	modprobe brd rd_nr=1 rd_size=$((111 << 20))
	dmsetup create data --table "0 $((110 << 21)) linear /dev/ram0 0"
	dmsetup create meta --table "0 $((1 << 21)) linear /dev/ram0 $((110 << 21))"
	VOLUME_DEVICES=(/dev/mapper/data --metadata /dev/mapper/meta)
	dedup-make-map /dev/mapper/{data,meta} in-order "$1G" --pool
	start_pool --set profile=flash
	await_background
	assert_counter logical_blocks_mapped eq $((($1 << 18) + 2))
}

# It runs in the guest that counts instructions. Only one copy of the large map is let finish.
bench_pause() {
	local size round pauses waits means
	local -A pause longest
	busybox mount -t tracefs tracefs $TRACING
	printf '%s\n' 'p:pause_begins dm_suspend' 'r:pause_ends dm_resume' >$TRACING/kprobe_events
	echo 1 >$TRACING/events/kprobes/enable
	for size in 1 100; do
		pauses=() waits=() means=()
		full_disk $size
		for round in 1 2 3 4 5; do
			if ((size == 1 || round == 5)); then
				snapshot_under_load $round whole
				waits+=("$LONGEST_US") means+=("$MEAN_US")
				((round == 5)) || dedupctl disk remove v/a@1 --yes
			else
				snapshot_under_load $round cut
			fi
			pauses+=("$PAUSE_US")
		done
		pause[$size]=$(median "${pauses[@]}") longest[$size]=$(median "${waits[@]}")
		figure "Full $size GiB: ms suspended" "${pause[$size]}" 1000 1 "${pauses[*]} us"
		figure 'ms of the slowest write until the snapshot is durable' "${longest[$size]}" 1000 1 "${waits[*]} us"
		figure 'ms of the mean write meanwhile' "$(median "${means[@]}")" 1000 2
		figure 'Seconds that the command takes' "$MICROSECONDS" 1000000 1
		dedupctl stop v
		dmsetup remove data meta
		busybox rmmod brd
	done
	figure '100 GiB against 1 GiB: suspended' "${pause[100]}" "${pause[1]}" 2 '<=' 2
	figure 'The slowest write' "${longest[100]}" "${longest[1]}" 2 '<=' 2
	echo 0 >$TRACING/events/kprobes/enable
	: >$TRACING/kprobe_events
	busybox umount $TRACING
}

# Stopping writes what was put off, and the start's own reads must be over.
settle_pool() {
	dedupctl stop v
	start_pool
	await_background
}

# on_both COMMAND...: sets DATA_READ, DATA_WRITTEN and META_WRITTEN, in blocks.
on_both() {
	mark_requests "$DATA"
	mark_requests "$META"
	"$@"
	count_requests "$META"
	META_WRITTEN=$BLOCKS_WRITTEN
	count_requests "$DATA"
	DATA_READ=$BLOCKS_READ DATA_WRITTEN=$BLOCKS_WRITTEN
}

# 64 flushed writes to a device, each to a 2 MiB of its own.
write_each() {
	local i
	for ((i = 0; i < 64; i++)); do
		dedup-workload write "$1" --offset $((2 * i))M --seed $((100 + i)) --flush >/dev/null
	done
}

# first_write_figures LABEL DEVICE [BOUND]
first_write_figures() {
	on_both write_each "$2"
	figure "$1: data blocks written" "$DATA_WRITTEN" 64 2 ${3:+'<=' "$3"}
	figure "$1: data blocks read" "$DATA_READ" 64 2
	figure "$1: metadata blocks written" "$META_WRITTEN" 64 2
}

thin_first_writes() {
	modprobe dm-thin-pool
	dedup-workload zero "$META" >/dev/null
	# Its smallest chunk, and no zeroing.
	dmsetup create thin --table "0 $((1 << 21)) thin-pool $META $DATA 128 0 1 skip_block_zeroing"
	dmsetup message thin 0 create_thin 0
	dmsetup create origin --table "0 $((128 << 11)) thin /dev/mapper/thin 0"
	dedup-workload write /dev/mapper/origin --size 128M --flush >/dev/null
	dmsetup suspend origin
	dmsetup message thin 0 create_snap 1 0
	dmsetup resume origin
	first_write_figures 'The same on dm-thin' /dev/mapper/origin
}

# Sets PAGES to the map pages that `check` counts.
map_pages() {
	dedupctl stop v
	check_volume
	[[ $CHECKED =~ \"map_pages\":\ ([0-9]+) ]] && PAGES=${BASH_REMATCH[1]}
	start_pool
	await_background
}

# The table of disks is on the data device too, so its requests are taken off.
snapshot_figures() {
	local blocks
	counter blocks_written_in_place
	blocks=$VALUE
	on_both dedupctl "${@:2}" >/dev/null
	counter blocks_written_in_place
	figure "$1: data blocks written, but for the table's $((VALUE - blocks))" \
		$((DATA_WRITTEN - VALUE + blocks)) 1 0 '==' 0
	figure "$1: data blocks read, with the table's" "$DATA_READ" 1 0 '<=' 12
}

bench_disks() {
	local empty pages
	make_pool "$DATA" "$META"
	new_disk a --size 128M
	map_pages
	empty=$PAGES
	on_disk a write --size 128M
	map_pages
	pages=$PAGES
	snapshot_figures 'A snapshot' snapshot v/a@1
	snapshot_figures 'A disk from it' disk create v/b --from a@1
	map_pages
	# A source that lies beside the table shares one upper page with it.
	figure "Map pages for each, of the source's $((pages - empty)) and one" $((PAGES - pages)) 2 1 \
		'<=' $((pages - empty + 1))
	dedupctl disk remove v/b --yes
	dedupctl disk remove v/a@1 --yes
	map_pages
	map_pages
	figure 'Map pages left after their removal' $((PAGES - pages)) 1 0 '==' 0

	dedupctl snapshot v/a@1
	on_disk a write --size $((328 * 4))K --request 4K --scatter 128M --seed 2
	dedupctl snapshot v/a@2
	settle_pool
	on_both dedupctl send --since @1 v/a@2 >stream
	figure 'send --since, 328 scattered blocks: data blocks read' "$DATA_READ" 1 0 '<=' $((328 + 4))
	figure 'Its size against theirs' "$(busybox stat -c %s stream)" $((328 * 4096)) 3 '<=' 1.05
	first_write_figures 'A first write after a snapshot' /dev/mapper/v-a 1
	dedupctl stop v
	thin_first_writes
}

# add_disks FIRST LAST: ten at a time, a disk that holds a block and its nine snapshots.
add_disks() {
	local i
	for ((i = $1; i < $2; i += 10)); do
		new_disk d$i --size 1G
		on_disk d$i write --seed $((i + 1))
		dedupctl snapshot v/d$i@{1..9}
	done
}

# Sets LIST_US and START_US to the best of three.
time_list_and_start() {
	LIST_US=$((1 << 60)) START_US=$((1 << 60))
	for _ in 1 2 3; do
		dedupctl stop v
		start_clock
		dedupctl start v "$DATA"
		read_clock
		START_US=$((MICROSECONDS < START_US ? MICROSECONDS : START_US))
		start_clock
		dedupctl disk list v >/dev/null
		read_clock
		LIST_US=$((MICROSECONDS < LIST_US ? MICROSECONDS : LIST_US))
	done
}

bench_thousand() {
	local list start
	make_pool "$DATA" -
	add_disks 0 100
	time_list_and_start
	list=$LIST_US start=$START_US
	add_disks 100 1000
	time_list_and_start
	figure 'disk list, 100 disks and 900 snapshots against a tenth' $LIST_US $list 1 '<=' 15 \
		"$((LIST_US / 1000)) ms, $((list / 1000)) ms"
	figure 'A start' $START_US $start 1 '<=' 15 "$((START_US / 1000)) ms, $((start / 1000)) ms"
}

# count_job COUNT JOB PATTERN RUNS: each run goes once over the disk. The time is their median.
count_job() {
	local run field runs=() times=()
	for ((run = 0; run < $4; run++)); do runs+=("--name=$run" "--randseed=$((${#2} * 100 + run))" --stonewall); done
	mark_requests /dev/mapper/data
	fio --filename=/dev/mapper/v-a --direct=1 --ioengine=libaio --iodepth=32 --bs=4K --rw="$3" --randrepeat=0 \
		--refill_buffers --gtod_reduce=1 --thread --end_fsync=1 --output-format=terse --terse-version=3 \
		--output=terse "${runs[@]}"
	while IFS=';' read -ra field; do times+=($((field[8] + field[49]))); done <terse
	count_requests /dev/mapper/data
	cost[$1 $2 instructions]=$(median "${times[@]}") notes[$1 $2 instructions]="${times[*]} million"
	cost[$1 $2 blocks]=$((BLOCKS_READ + BLOCKS_WRITTEN)) notes[$1 $2 blocks]=$((BLOCKS_READ + BLOCKS_WRITTEN))
}

# with_snapshots COUNT: sets cost[COUNT JOB instructions|blocks] for a disk with so many. It runs in
# the guest that counts instructions.
with_snapshots() {
	local left
	modprobe brd rd_nr=1 rd_size=$((1 << 20))
	# A RAM disk counts no requests.
	add_layer data /dev/ram0
	make_pool /dev/mapper/data -
	new_disk a --size 32M
	on_disk a write --size 32M
	for ((left = $1; left > 0; left -= 50)); do
		# shellcheck disable=SC2046 # one word each
		dedupctl snapshot $(seq -f v/a@%g $((left > 50 ? left - 49 : 1)) $left)
	done
	settle_pool
	count_job "$1" read randread 3
	count_job "$1" shared randwrite 1
	count_job "$1" overwrite randwrite 3
	dedupctl stop v
	dmsetup remove data
	busybox rmmod brd
}

bench_hundred() {
	local job kind
	local -A cost notes
	# The first run waits for the host to supply fio's code.
	with_snapshots 1
	with_snapshots 1
	with_snapshots 100
	for job in read shared overwrite; do
		for kind in blocks instructions; do
			figure "100 snapshots against one, 4 KiB $job: $kind" "${cost[100 $job $kind]}" \
				"${cost[1 $job $kind]}" 3 '<=' 1.03 "${notes[100 $job $kind]}; ${notes[1 $job $kind]}"
		done
	done
}
