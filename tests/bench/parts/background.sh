# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The background pass. `policy off` leaves every duplicate to it.
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# offline_volume HASH PROFILE [KEY VALUE]...
offline_volume() {
	format_volume "$DATA" - 4G --hash "$1"
	start_volume policy off profile "$2" "${@:3}"
}

# exact_case FILE POLICY PROFILE
exact_case() {
	local distinct before shape=(--size 256M --distribution "$1")
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume policy "$2" profile "$3" memory 4M
	io write "${shape[@]}" --depth 4 --flush
	result distinct
	distinct=$VALUE
	counter data_blocks_used
	before=$VALUE
	optimize --all
	counter data_blocks_used
	figure "${1##*/}, policy $2: used less distinct blocks" "$VALUE - $distinct" 1 0 '==' 0 \
		"$distinct distinct of 65536; $before used before"
	io read "${shape[@]}" --depth 4
	stop_and_check
}

bench_exact() {
	local file
	[[ -n $DEDISBENCH ]] || { echo '  Skipped: set DEDISBENCH to a folder of dist_* files.' && return; }
	for file in "$DEDISBENCH"/dist_*; do
		exact_case "$file" off flash
		exact_case "$file" select hdd
	done
}

# Three sets of 32 MiB. In each, a fifth of the first 24 MiB repeats single blocks of that set.
# The last 8 MiB of each are the same.
write_three_sets() {
	local set
	for set in 0 1 2; do
		io write --offset $((set * 32))M --size 24M --duplicates 20 --seed $((set + 1))
		io write --offset $((set * 32 + 24))M --size 8M --seed 4 --flush
	done
}

# Set 2 is the one read in sequence, so that its place does not make it the first copy.
read_in_sequence() {
	mark_requests "$DATA"
	io read --offset 64M --size 32M --request 512K --any
	count_requests "$DATA"
}

# ranked_case LABEL [BOUND]: after the writes.
ranked_case() {
	local before at_once ranked
	counter data_blocks_used
	before=$VALUE
	read_in_sequence
	io read --offset 32M --size 32M --request 4K --scatter 32M --depth 8 --any
	optimize
	counter data_blocks_used
	at_once=$((before - VALUE))
	days_pass 13
	read_in_sequence
	days_pass 2
	optimize
	counter data_blocks_used
	ranked=$((before - VALUE))
	read_in_sequence
	figure "$1: sequential read requests, against dm-linear" "$READS" "$linear" 2 '<=' 1.05
	optimize --all
	counter data_blocks_used
	figure "$1: % of what --all saves, at once" "100 * $at_once" "$before - $VALUE" 1
	figure "$1: the same after 15 days" "100 * $ranked" "$before - $VALUE" 1 "${@:2}" \
		"$ranked of $((before - VALUE)) blocks"
	read_in_sequence
	figure "$1: those requests after --all" "$READS" "$linear" 2
	days_pass -15
	stop_and_check
}

bench_ranks() {
	local linear set
	start_linear
	read_in_sequence
	linear=$READS
	stop_volume
	offline_volume xxhash64 hdd settle_seconds 0
	write_three_sets
	# The pass leaves the sequential set's own repeats alone, and they are a sixth of the saving.
	ranked_case 'Repeats inside each set' '>=' 80

	# The same amounts, but all sets draw their single duplicates from one pool.
	offline_volume xxhash64 hdd settle_seconds 0
	for set in 0 1 2; do
		io write --offset $((set * 32))M --size 24M --seed $((set + 1))
		io write --offset $((set * 32))M --size $((1228 * 4))K --request 4K --scatter 24M --seed 5 --depth 8
		io write --offset $((set * 32 + 24))M --size 8M --seed 4 --flush
	done
	ranked_case 'Repeats across the sets' '>=' 90
}

# extents_case LABEL BOUND...: runs a pass, and reads each 64 KiB extent once with nothing cached.
extents_case() {
	local size=$((1500 * 64))K
	optimize
	restart_volume
	mark_requests "$DATA"
	io read --offset 32M --size $size --request 64K --scatter $size --any
	count_requests "$DATA"
	counter data_blocks_used
	figure "Requests for a 64 KiB read $1" "$READS" 1500 2 "${@:2}" "$VALUE blocks used"
}

# Stops the volume as its owner would, and starts it so many days later.
stop_for_days() {
	dedupctl stop v
	days_pass "$1"
	start_volume "${settings[@]}"
}

bench_warm() {
	local settings=(memory 8M index_percent 90 settle_seconds 0)
	fast_volume "${settings[@]}"
	dedup-packed speckled speckled >/dev/null
	dedup-packed play speckled "$VOLUME" 32
	extents_case 'after a pass' '<=' 1.1
	stop_for_days 3
	extents_case 'after a weekend and a restart' '<=' 1.1
	stop_for_days 13
	extents_case 'after 13 days unread' '<=' 1.1
	stop_for_days 15
	extents_case 'after 15 days unread' '>=' 2
	days_pass -31
	stop_and_check
}

# Sets READS to the requests below for reading all of the volume. The first read caches its map.
read_whole() {
	io read --size "$1" --request 512K --any
	mark_requests "$DATA"
	io read --size "$1" --request 512K --any
	count_requests "$DATA"
}

# aged_case FULL_PERCENT DUPLICATE_PERCENT
aged_case() {
	local label="$1% mapped, $2% copies" size=320M total used aged tidy moved fresh
	add_layer data "$DATA" 256
	format_volume /dev/mapper/data - $size
	start_volume settle_seconds 0
	counter data_blocks_total
	total=$VALUE
	io churn --size $size --keep $((total * 4096 * $1 / 100)) --total 2560M --duplicates "$2"
	counter data_blocks_used
	used=$VALUE
	dd if="$VOLUME" of="$SPARE" bs=1M iflag=direct oflag=direct status=none
	read_whole $size
	aged=$READS
	optimize
	reported moved_blocks
	moved=$VALUE
	read_whole $size
	tidy=$READS
	cmp -n $size "$VOLUME" "$SPARE"
	counter data_blocks_used
	figure "$label: % of the space that the pass spent" "100 * ($VALUE - $used)" "$total" 2 '<=' 2
	stop_and_check

	format_volume /dev/mapper/data - $size
	start_volume
	dd if="$SPARE" of="$VOLUME" bs=1M count=${size%M} iflag=direct oflag=direct conv=fsync status=none
	read_whole $size
	fresh=$READS
	stop_and_check
	dmsetup remove data
	figure "$label: read requests, against a fresh volume" "$aged" "$fresh" 2 "$aged against $fresh"
	figure "$label: the same after a pass" "$tidy" "$fresh" 2 '<=' 1.5
	figure "$label: blocks moved for each one stored" "$moved" "$used" 2 '<=' 3
}

bench_aged() {
	aged_case 60 0
	aged_case 80 25
}

# hotspot_load yes|no: sets copies[$1]. In each of 20 rounds, 400 hot blocks of 4096 get
# other duplicates, and so do 20 that are written only once; they settle; a pass runs.
hotspot_load() {
	local round
	configure "hotspot_avoidance = $1"
	offline_volume xxhash64 flash settle_seconds 3
	io write --size 16M --distinct 2048
	for ((round = 1; round <= 20; round++)); do
		io write --request 4K --scatter 14M --depth 8 --piece "1,$round,400"
		io write --offset $((14336 + round * 80))K --piece "1,$round,20" --flush
		pause 3
		optimize --config dedupd.conf
	done
	counter blocks_copied_on_write
	copies[$1]=$VALUE
	stop_and_check
}

bench_hotspots() {
	local -A copies
	local choice
	for choice in no yes; do
		hotspot_load $choice
	done
	figure '% fewer copies on write with hotspot avoidance' "100 * (${copies[no]} - ${copies[yes]})" \
		"${copies[no]}" 1 '>=' 80 "${copies[yes]} against ${copies[no]}"
}

# Adds the requests that fio makes in 12 s to total[$1].
foreground_slice() {
	local fields
	IFS=';' read -ra fields < <(fio --name foreground --filename "$VOLUME" --size 64M --direct 1 \
		--ioengine libaio --iodepth 8 --rw randrw --rwmixread 70 --bs 4k --ramp_time 1 --runtime 12 \
		--time_based --minimal)
	total[$1]=$((total[$1] + (fields[5] + fields[46]) / 4))
}

# The order of the slices cancels the host's drift. The backlog has to outlast the idle moments
# between them.
bench_neighbour() {
	local slice
	local -A total=([alone]=0 [beside]=0)
	offline_volume xxhash64 flash settle_seconds 0
	io write --size 1536M --distinct 200000 --depth 4 --flush
	for slice in alone beside beside alone alone beside beside alone beside alone alone beside; do
		if [[ $slice == beside ]]; then
			counter background_blocks_hashed
			start_daemon '# the defaults'
			wait_until 120 counter_reaches background_blocks_hashed $((VALUE + 1))
		fi
		foreground_slice $slice
		[[ $slice == alone ]] || stop_daemon
	done
	# The backlog has lasted.
	assert_counter background_blocks_hashed lt $((1536 * 256))
	figure '% of random I/O that fio loses to dedupd' \
		"100 * (${total[alone]} - ${total[beside]})" "${total[alone]}" 1 '<=' 5 \
		"${total[beside]} against ${total[alone]} requests; $VALUE blocks examined"
	stop_and_check
}

# The baseline reads and hashes all blocks, and reads and compares both copies of each duplicate.
bench_speed() {
	local pass baseline
	offline_volume sha256 flash
	io write --size 256M --depth 4
	io write --offset 256M --size 128M --seed 2 --depth 4
	io write --offset 384M --size 128M --seed 2 --depth 4 --flush
	restart_volume
	start_clock
	dd if="$VOLUME" bs=1M count=512 iflag=direct status=none | sha256sum >/dev/null
	cmp <(dd if="$VOLUME" bs=1M skip=256 count=128 iflag=direct status=none) \
		<(dd if="$VOLUME" bs=1M skip=384 count=128 iflag=direct status=none)
	read_clock
	baseline=$MICROSECONDS
	mark_requests "$DATA"
	start_clock
	optimize --all
	read_clock
	pass=$MICROSECONDS
	count_requests "$DATA"
	assert_reported shared_blocks eq 32768
	# The pass also keeps its index, which the baseline does not.
	figure 'Time of a pass over 512 MiB, against sha256sum and cmp' "$pass" "$baseline" 2 '<=' 1.5 \
		"$((pass / 1000)) ms against $((baseline / 1000)) ms"
	figure 'Blocks that it read, against theirs' "$BLOCKS_READ" '131072 + 2 * 32768' 3 '<=' 1.01
	mark_requests "$DATA"
	optimize --all
	count_requests "$DATA"
	figure 'Blocks that the next pass read' "$BLOCKS_READ" 1 0 '<=' 64
	stop_and_check
}

# run.sh has measured this natively.
bench_index() {
	local blocks elapsed cpu kib bytes peak parts budget first=''
	while read -r blocks elapsed cpu kib bytes peak parts budget; do
		if [[ $budget ]]; then
			figure "$blocks blocks with index_space ${budget}M: peak MiB on disk" "$peak" 1048576 1 \
				'<=' "$budget" "$parts parts, $cpu ms of CPU"
			continue
		fi
		: "${first:=$cpu / $blocks}"
		figure "$blocks blocks: CPU time per block, against the first" "$cpu / $blocks" "$first" 2 \
			'<=' 2 "$elapsed ms, $cpu ms of CPU, $((bytes / blocks)) bytes a block on disk"
		figure "$blocks blocks: peak memory in MiB" "$kib" 1024 0 '<' 256
	done <"$INDEX_TABLE"
}
