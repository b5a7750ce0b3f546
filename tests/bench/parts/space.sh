# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# Space on the device and in memory.

# Sets VALUE to the blocks of data and metadata in use.
space_used() {
	local data
	counter data_blocks_used
	data=$VALUE
	counter metadata_blocks_used
	VALUE=$((VALUE + data))
}

second_copy() {
	local copy used=()
	format_volume "$DATA" - 4G
	start_volume profile flash
	mkfs.ext4 -q -E lazy_itable_init=0 "$VOLUME"
	mount -t ext4 "$VOLUME" "$MNT"
	for copy in none first second; do
		busybox mkdir "$MNT/$copy"
		[[ $copy == none ]] || tar -C "$MNT/$copy" -b 2048 --warning=no-timestamp -xf "$TREE_ARCHIVE"
		# Suspending freezes ext4, which empties its journal into place.
		dmsetup suspend v
		space_used
		used+=("$VALUE")
		dmsetup resume v
	done
	busybox umount "$MNT"
	stop_and_check
	figure 'Second copy of a source tree on ext4, % of the first' \
		$((100 * (used[2] - used[1]))) $((used[1] - used[0])) 1 '<=' 10 \
		"the first: $(((used[1] - used[0]) / 256)) MiB"
}

bench_space() {
	second_copy

	format_volume "$DATA" - 4G
	start_volume profile flash
	io write --size $((70000 * 4096)) --distinct 1 --depth 2 --flush
	assert_counter logical_blocks_mapped eq 70000
	counter data_blocks_used
	figure 'Blocks used by 70,000 copies of one' "$VALUE" 1 0 '==' 1
	stop_and_check

	fast_volume profile flash
	io write --size 1G --depth 2
	restart_volume
	counter metadata_blocks_used
	figure 'Metadata, % of 1 GiB written densely' $((100 * VALUE)) 262144 3 '<=' 0.75
}

bench_traces() {
	local trace distinct
	# The well-known excerpts have known results, which also check the trace reader.
	local -A known=([web-vm-sample]=828 [homes-sample.1]=767 [mail-01-sample]=10)
	if [[ -z $FIU_TRACES ]]; then
		echo '  skipped: set FIU_TRACES to a folder of *.blkparse files'
		return
	fi
	for trace in "$FIU_TRACES"/*.blkparse; do
		format_volume "$DATA" - 4P
		start_volume profile flash
		RESULT=$(dedup-workload replay "$trace" "$VOLUME")
		result mapped
		assert_counter logical_blocks_mapped eq "$VALUE"
		result distinct
		trace=${trace##*/}
		distinct=${known[${trace%.blkparse}]:-$VALUE}
		counter data_blocks_used
		figure "Blocks used after $trace" "$VALUE" 1 0 '==' "$distinct"
		stop_and_check
	done
}

# Sets KIB to the memory that is neither free nor files' nor processes'.
kernel_memory() {
	local text key
	text=$'\n'$(</proc/meminfo) KIB=0
	for key in MemTotal MemFree Buffers Cached AnonPages; do
		[[ $text =~ $'\n'$key:\ +([0-9]+) ]]
		KIB=$((KIB ? KIB - BASH_REMATCH[1] : BASH_REMATCH[1]))
	done
	# Pages on the per-CPU lists are free too.
	text=$(</proc/zoneinfo)
	while [[ $text =~ count:\ +([0-9]+)(.*) ]]; do
		KIB=$((KIB - 4 * BASH_REMATCH[1])) text=${BASH_REMATCH[2]}
	done
}

pack_and_read() {
	io write --offset 256G --size 64M --seed 3 --text
	pack_regions $((256 << 9)) 32
	io read --offset 256G --size 64M --seed 3 --text --depth 8
}

# peak_memory LABEL DEVICE MEMORY_MIB DENSE_SIZE [packs]
peak_memory() {
	local before peak=0
	format_volume "$2" - 1T
	echo 3 >/proc/sys/vm/drop_caches
	dmsetup version >/dev/null
	kernel_memory
	before=$KIB
	start_volume profile flash memory "$3M" ${5:+compression on}
	{
		[[ -z ${5:-} ]] || pack_and_read &
		io write --size "$4" --depth 8
		io write --offset 512G --size 32M --request 4K --scatter 64G --depth 32 --seed 2 --flush
		wait
		io discard --size 1T --flush
	} &
	while kill -0 $! 2>/dev/null; do
		kernel_memory
		peak=$((KIB - before > peak ? KIB - before : peak))
		pause 0.2
	done
	wait $!
	stop_and_check
	figure "Peak MiB on $1, memory $3M, $4 written" "$peak" 1024 1 '<=' $(($3 + 16))
}

bench_memory() {
	peak_memory '1 GiB' "$SPARE" 4 768M
	peak_memory '1 GiB' "$SPARE" 64 768M
	peak_memory '1 GiB, with packs' "$SPARE" 4 768M packs
	peak_memory '1 TiB' "$HUGE" 4 768M
	peak_memory '1 TiB' "$HUGE" 64 3584M
}
