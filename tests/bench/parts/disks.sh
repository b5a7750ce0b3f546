# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# What a pool's snapshots and streams cost.
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

# fill_by_cloning DISK MIB: repeats its first 16 MiB, so that its map is that of a full disk.
fill_by_cloning() {
	local start filled=4096 count end=$(($2 * 256))
	on_disk "$1" write --size 16M
	describe "$1" start
	start=$((VALUE / 4096))
	while ((filled < end)); do
		count=$((filled < end - filled ? filled : end - filled))
		read -r _ count < <(dmsetup message v 0 clone $start $((start + filled)) $count)
		filled=$((filled + count))
	done
	dmsetup message v 0 commit
}

# snapshot_under_load DISK: sets PAUSE_US to the median time for which the disk is suspended, and
# LONGEST_US to that of the slowest of the random writes that go on until the copy has begun.
snapshot_under_load() {
	local round command writer field pauses=() waits=() tracing=/sys/kernel/tracing
	for round in 1 2 3 4 5; do
		fio --name=load --filename="/dev/mapper/v-$1" --direct=1 --bs=4K --rw=randwrite --norandommap \
			--random_generator=tausworthe64 --randseed=$round --refill_buffers --thinktime=5ms --thread \
			--time_based --runtime=4 --output-format=terse --terse-version=3 --output=terse &
		writer=$!
		counter write_requests
		wait_until 30 has_written $((VALUE + 5))
		: >$tracing/trace
		dedupctl snapshot "v/$1@$round" 2>/dev/null &
		command=$!
		wait $writer
		# The rest of a large copy would hold up no write any longer, and takes minutes.
		kill $command 2>/dev/null || true
		wait $command || true
		IFS=';' read -ra field <terse
		waits+=("${field[79]}")
		pauses+=("$(busybox awk '{ time = $(NF - 2) } /pause_begins/ { from = time }
			/pause_ends/ { printf "%d", (time - from) * 1e6; exit }' $tracing/trace)")
	done
	PAUSE_US=$(printf '%s\n' "${pauses[@]}" | busybox sort -n | busybox sed -n 3p)
	LONGEST_US=$(printf '%s\n' "${waits[@]}" | busybox sort -n | busybox sed -n 3p)
}

bench_pause() {
	local tracing=/sys/kernel/tracing small_pause small_wait
	busybox mount -t tracefs tracefs $tracing
	printf '%s\n' 'p:pause_begins dm_suspend' 'r:pause_ends dm_resume' >$tracing/kprobe_events
	echo 1 >$tracing/events/kprobes/enable
	make_pool "$DATA" -
	new_disk small --size 1G
	fill_by_cloning small 1024
	snapshot_under_load small
	small_pause=$PAUSE_US small_wait=$LONGEST_US
	new_disk large --size 100G
	fill_by_cloning large 102400
	snapshot_under_load large
	figure 'Full 1 GiB: ms suspended, median of 5' "$small_pause" 1000 1
	figure 'Full 100 GiB: ms suspended' "$PAUSE_US" 1000 1
	figure 'The second against the first' "$PAUSE_US" "$small_pause" 2 '<=' 2
	figure 'Full 1 GiB: ms of the slowest write' "$small_wait" 1000 1
	figure 'Full 100 GiB: ms of the slowest write' "$LONGEST_US" 1000 1
	figure 'The second against the first' "$LONGEST_US" "$small_wait" 2 '<=' 2
	echo 0 >$tracing/events/kprobes/enable
	: >$tracing/kprobe_events
	busybox umount $tracing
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

# with_snapshots COUNT: sets cost[COUNT JOB instructions|blocks] for a disk with so many. It runs in
# the guest that counts instructions.
with_snapshots() {
	local job field left
	modprobe brd rd_nr=1 rd_size=$((1 << 20))
	make_pool /dev/ram0 -
	new_disk a --size 32M
	on_disk a write --size 32M
	for ((left = $1; left > 0; left -= 50)); do
		# shellcheck disable=SC2046 # one word each
		dedupctl snapshot $(seq -f v/a@%g $((left > 50 ? left - 49 : 1)) $left)
	done
	settle_pool
	for job in read:randread shared:randwrite overwrite:randwrite; do
		mark_requests /dev/ram0
		fio --name=load --filename=/dev/mapper/v-a --direct=1 --ioengine=libaio --iodepth=32 --bs=4K \
			--rw="${job#*:}" --randseed=${#job} --refill_buffers --gtod_reduce=1 --thread --end_fsync=1 \
			--output-format=terse --terse-version=3 --output=terse
		IFS=';' read -ra field <terse
		cost[$1 ${job%:*} instructions]=$((field[8] + field[49]))
		count_requests /dev/ram0
		cost[$1 ${job%:*} blocks]=$((BLOCKS_READ + BLOCKS_WRITTEN))
	done
	dedupctl stop v
	busybox rmmod brd
}

bench_hundred() {
	local job kind
	local -A cost
	# The first run waits for the host to supply fio's code.
	with_snapshots 1
	with_snapshots 1
	with_snapshots 100
	for job in read shared overwrite; do
		for kind in blocks instructions; do
			figure "100 snapshots against one, 4 KiB $job: $kind" "${cost[100 $job $kind]}" \
				"${cost[1 $job $kind]}" 3 '<=' 1.03
		done
	done
}
