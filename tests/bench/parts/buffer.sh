# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# dm-cache as an SSD buffer, below a volume and above it.

BUFFER_IMAGES=8 BUFFER_IMAGE_BLOCKS=512 BUFFER_READS=6000

# add_buffer ORIGIN: /dev/mapper/buffer caches it in 4 MiB of $SPARE, in chunks of 32 KiB.
add_buffer() {
	busybox blkdiscard -l 8388608 "$SPARE"
	find_sectors "$1"
	dmsetup create --concise "buffer-meta,,,,0 16384 linear $SPARE 0;buffer-ssd,,,,0 8192 linear $SPARE 16384"
	dmsetup create buffer --table \
		"0 $SECTORS cache /dev/mapper/buffer-meta /dev/mapper/buffer-ssd $1 64 1 writethrough smq 0"
}

# buffer_hits below|above COMMON_PERCENT: sets HITS and MISSES for reads once the buffer is warm.
buffer_hits() {
	local top=$VOLUME common=$((BUFFER_IMAGE_BLOCKS * $2 / 100)) i readers=() warm end
	# Formatting through so small a cache would leave the probes for signatures in a third of it.
	format_volume "$DATA" "$META" 1G
	if [[ $1 == below ]]; then
		add_buffer "$DATA"
		VOLUME_DATA=/dev/mapper/buffer
	fi
	# With no read cache, every read reaches the buffer in both places.
	start_volume profile flash policy full index_percent 100
	if [[ $1 == above ]]; then
		add_buffer "$VOLUME"
		top=/dev/mapper/buffer
	fi
	for ((i = 0; i < BUFFER_IMAGES; i++)); do
		dedup-workload write "$top" --offset $((i * 64))M --flush \
			--piece "1,0,$common" --piece "$((i + 2)),0,$((BUFFER_IMAGE_BLOCKS - common))" >/dev/null
		readers+=(--reader "$((i * 64))M,4K,1,$BUFFER_IMAGE_BLOCKS")
	done
	dedup-workload mix "$top" "${readers[@]}" --rounds $BUFFER_READS --depth 8 --seed 1 >/dev/null
	read -ra warm <<<"$(dmsetup status buffer)"
	dedup-workload mix "$top" "${readers[@]}" --rounds $((BUFFER_READS / 2)) --depth 8 --seed 2 >/dev/null
	read -ra end <<<"$(dmsetup status buffer)"
	HITS=$((end[7] - warm[7])) MISSES=$((end[8] - warm[8]))
	assert_counter read_cache_hits eq 0
	remove_devices
}

bench_buffer() {
	local common place
	local -A hits
	modprobe -a dm-cache dm-cache-smq
	for common in 0 50 90; do
		for place in above below; do
			buffer_hits $place $common
			figure "Hits with $common% in common, dm-cache $place, %" $((100 * HITS)) $((HITS + MISSES)) 1 \
				"of $((HITS + MISSES)) reads"
			hits[$place]=$HITS
		done
		figure "Hits below, as a multiple of those above" "${hits[below]}" "${hits[above]}" 2 '>=' 0.9
	done
}
