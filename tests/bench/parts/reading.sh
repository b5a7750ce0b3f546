# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What reads of packed data, and checked reads, cost the device.
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# read_afresh [OPTION OF io read]...: after a start. Sets what count_requests does.
read_afresh() {
	stop_volume
	start_volume "${VOLUME_SETTINGS[@]}"
	wait_until 60 counter_is samples_pending false
	echo 2 >"/sys/block/${DATA##*/}/queue/nomerges"
	mark_requests "$DATA"
	io read "$@"
	count_requests "$DATA"
}

# The metadata has a device of its own, so that only data is counted. The first packs fill a gap
# among the plain blocks, and one read spans its end.
bench_packs() {
	local shape shapes=('--request 1M' '--request 1M --depth 2' '--request 128K --depth 2' '--request 16K')
	local -A plain
	format_volume "$DATA" "$META" 4G
	start_volume compression on
	io write --size 64M --text
	for shape in "${shapes[@]}"; do
		# shellcheck disable=SC2086 # options
		read_afresh --size 64M --text $shape
		plain[$shape]=$READS
	done
	pack_regions 0 32
	for shape in "${shapes[@]}"; do
		# shellcheck disable=SC2086 # options
		read_afresh --size 64M --text $shape
		figure "Requests against plain data: $shape" "$READS" "${plain[$shape]}" 3 '<=' 1.02
		counter packs_decompressed
		figure 'Times that each pack is decompressed' "$VALUE" 512 3 '<=' 1
	done
	read_afresh --size 4M --request 4K --scatter 64M --any
	figure 'Requests for a random read of 4 KiB' "$READS" 1024 3 '<=' 1
}

# Each run begins with no page of the map or of the fingerprints cached.
bench_checks() {
	local value shape checked
	format_volume "$DATA" - 4G
	start_volume
	io write --size 256M --depth 4
	for shape in '--size 256M' '--size 32M --request 128K --scatter 256M' '--size 4M --request 4K --scatter 256M'; do
		echo " $shape"
		for value in off auto on; do
			VOLUME_SETTINGS=(profile hdd check_reads "$value")
			# shellcheck disable=SC2086 # options
			read_afresh --any $shape
			counter read_blocks_checked
			checked=$VALUE
			result requests
			figure "Device requests for each read, check_reads $value" "$READS" "$VALUE" 3 \
				"$checked blocks checked"
		done
	done
}
