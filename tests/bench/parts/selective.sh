# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What a little memory finds.

mix() { io mix --depth 8 "$@"; }

# copy_old_data DEVICE GIB PROFILE [BOUND]...: the copy starts at once, without waiting for samples.
copy_old_data() {
	local found
	format_volume "$1" - 64G
	start_volume policy select profile "$3" memory 4M
	io write --size "$2G" --depth 2
	restart_volume
	io write --offset 32G --size "$2G" --depth 2 --flush
	counter blocks_deduplicated
	found=$VALUE
	counter neighbourhoods_loaded
	figure "% of a copy of $2 GiB found after a restart, memory 4M, $3" $((100 * found)) \
		$(($2 << 18)) 1 "${@:4}" "$VALUE fingerprint pages loaded"
	io read --offset 32G --size "$2G" --depth 2
	stop_and_check
}

bench_age() {
	copy_old_data "$DATA" 1 hdd '>=' 90
	copy_old_data "$DATA" 1 flash '>=' 90
}

bench_age10() {
	copy_old_data "$HUGE" 10 hdd
}

bench_sampling() {
	busybox cat "$SAMPLING_TABLE"
}

# alternate INDEX_PERCENT: sets VALUE to the reads and writes sent below. The contents written and the
# blocks read would each fill about 80% of the budget.
alternate() {
	local cycle before after
	format_volume /dev/mapper/data - 64G
	start_volume policy select profile hdd memory 4M index_percent "$1" index_swap off
	io write --size $((600 * 4))K --flush
	find_sysfs /dev/mapper/data
	read -ra before <"$FOUND/stat"
	for cycle in 1 2; do
		mix --seed $cycle --rounds 60000 --writer ${cycle}G,4K,1,40000 --flush
		mix --seed $cycle --rounds 60000 --reader 0,4K,1,600
	done
	read -ra after <"$FOUND/stat"
	stop_and_check
	VALUE=$((after[0] + after[4] - before[0] - before[4]))
}

bench_icache() {
	local percent best=$((1 << 62))
	# A disk's own statistics would count merged requests as one.
	add_layer data "$DATA"
	for percent in 20 50 80; do
		alternate $percent
		figure "Device requests, writing and reading in turn: index_percent $percent" "$VALUE" 1 0
		best=$((VALUE < best ? VALUE : best))
	done
	alternate auto
	figure 'The same with iCache' "$VALUE" 1 0 '<' $best
}

bench_boundary() {
	local profile memory index budget blocks
	for profile in hdd flash; do
		for memory in 4M 64M; do
			fast_volume policy select profile $profile memory $memory
			counter index_cache_bytes
			index=$VALUE
			counter read_cache_bytes
			budget=$((index + VALUE)) blocks=$((budget * 8 / 10 / 4096))
			io write --size $((blocks * 4))K --flush
			mix --rounds 60000 --reader 0,4K,1,$blocks
			counter index_cache_bytes
			figure "% of the budget that 60,000 reads move, memory $memory, $profile" \
				$((100 * (index - VALUE))) $budget 1 '>=' 30
			stop_and_check
		done
	done
}

# find_duplicates 'SETTINGS' OPTION OF mix...: sets SHARED, DUPLICATES, and NOTE for the figure.
find_duplicates() {
	local settings start
	read -ra settings <<<"$1"
	fast_volume profile hdd memory 4M index_percent 50 index_admission off "${settings[@]}"
	for start in ${RANGES:-}; do dedupctl range v add "$start" "$start" 2G; done
	mix "${@:2}" --flush
	result duplicates
	DUPLICATES=$VALUE
	counter blocks_deduplicated
	SHARED=$VALUE
	counter blocks_found_by_sample
	NOTE="$((100 * (SHARED - VALUE) / DUPLICATES))% by the index alone"
	stop_and_check
}

bench_streams() {
	local policy bound load=(--rounds 160000 --writer '0,16K,1,0' --writer '3G,4K,1,20000')
	local -A shared
	for policy in tle lru tlc; do
		find_duplicates "policy select index_policy $policy" "${load[@]}"
		shared[$policy]=$SHARED bound=()
		[[ $policy != tle ]] || bound=('>=' 85)
		figure "% of duplicates found beside a fast unique stream: $policy" $((100 * SHARED)) \
			"$DUPLICATES" 1 "${bound[@]}" "$NOTE"
	done
	figure 'Duplicates that tle finds beyond lru' $((shared[tle] - shared[lru])) 1 0 '>=' 0
	RANGES='0 2G' find_duplicates 'policy select index_policy tle' "${load[@]}"
	figure 'tle with a range for each writer' $((100 * SHARED)) "$DUPLICATES" 1 "$NOTE"
}

# Each stream has a slice, and writes 1,200 requests of 1, 2, 4 or 8 blocks. One with good locality
# draws them from 400 contents; the others never repeat.
bench_mixes() {
	local good stream writers name
	local -A settings=([tle]='policy select index_policy tle' [lru]='policy select index_policy lru'
		[idedup]='policy idedup index_policy lru threshold 4')
	for good in 24 16 8; do
		writers=()
		for stream in {0..31}; do
			writers+=(--writer "$((stream * 128))M,$((4 << stream % 4))K,1,$((stream < good ? 400 : 0))")
		done
		for name in tle lru idedup; do
			find_duplicates "${settings[$name]}" --rounds 38400 "${writers[@]}"
			figure "% of duplicates found, $good streams repeating to $((32 - good)) unique: $name" \
				$((100 * SHARED)) "$DUPLICATES" 1 "$NOTE"
		done
	done
}
