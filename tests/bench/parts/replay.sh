# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153,SC2154
# The parts of ../replay.sh, which has put the loads into $PACKED. With memory 4M, each load is
# several times what the index holds.

# describe_load LOAD: prints what it sends, and sets LOAD_BLOCKS and LOAD_DUPLICATES.
describe_load() {
	RESULT=$(<"$PACKED/$1.shape")
	echo " $1: $RESULT"
	result blocks_written
	LOAD_BLOCKS=$VALUE
	result duplicates
	LOAD_DUPLICATES=$VALUE
}

# replay_load LOAD SIZE KEY=VALUE[,KEY=VALUE]...: on a new volume. Sets what count_requests does, and
# REQUESTS to the reads and writes, up to the end of the stop. Sets SHARED, and NOTE for a figure.
replay_load() {
	local before after began=$SECONDS words setting
	local -A settings=([memory]=4M)
	IFS=, read -ra words <<<"$3"
	# What the disk's queue would merge depends on timing.
	echo none >"/sys/block/${DATA##*/}/queue/scheduler"
	echo 2 >"/sys/block/${DATA##*/}/queue/nomerges"
	busybox blkdiscard "$DATA"
	format_volume "$DATA" - "$2"
	for setting in "${words[@]}"; do settings[${setting%=*}]=${setting#*=}; done
	words=()
	for setting in "${!settings[@]}"; do words+=("$setting" "${settings[$setting]}"); done
	start_volume "${words[@]}"
	mark_requests "$DATA"
	read -ra before <"$FOUND/stat"
	dedup-packed play "$PACKED/$1" "$VOLUME" 32
	counter blocks_deduplicated
	SHARED=$VALUE
	dmsetup message v 0 stats >"$OUT/$part-$1-$3.txt"
	stop_volume
	count_requests "$DATA"
	read -ra after <"$FOUND/stat"
	# The disk counts a flush as a write too.
	REQUESTS=$((READS + after[4] - before[4] - FLUSHES))
	NOTE="$READS reads, $FLUSHES flushes, $((SHARED >> 8)) MiB shared, $((SECONDS - began)) s"
	check_volume
}

count_policy() {
	local memory=''
	[[ $1 != speckled ]] || memory=memory=8M,index_percent=90,
	replay_load "$1" 4G "profile=hdd,$memory$2"
	figure "Device requests: $2" "$REQUESTS" 1 0 "$NOTE"
}

# Sets REQUESTS to idedup's fewest.
count_best_idedup() {
	local threshold fewest=$((1 << 62))
	for threshold in 1 2 8 32 256; do
		count_policy "$1" "policy=idedup,threshold=$threshold"
		fewest=$((REQUESTS < fewest ? REQUESTS : fewest))
	done
	REQUESTS=$fewest
}

bench_replay_policies() {
	local load target best idedup
	# The aim is 1.03 or less. docs/performance.md says why five loads miss it.
	local -A most=([systems]=1.08 [builds]=1.1 [maildir]=1.08 [sqlite]=1.07 [mail]=1.32 [web-vm]=0.97 [homes]=0.98)
	for load in $POLICY_LOADS; do
		describe_load "$load"
		for target in $TARGETS; do count_policy "$load" "$target"; done
		[[ -z $TARGETS ]] || continue
		count_best_idedup "$load"
		best=$REQUESTS idedup=$REQUESTS
		for target in off full; do
			count_policy "$load" "policy=$target"
			best=$((REQUESTS < best ? REQUESTS : best))
		done
		count_policy "$load" policy=select
		figure "$load: select, as a multiple of the best other policy" "$REQUESTS" "$best" 3 '<=' "${most[$load]:-1.03}"
		[[ $load != speckled ]] || figure "$load: select, as a multiple of idedup" "$REQUESTS" "$idedup" 3 '<=' 0.7
	done
}

# A bare disk writes exactly the load's blocks.
bench_replay_persistence() {
	local load target bound
	local -A least_saved=([systems]=52 [builds]=43 [maildir]=35 [sqlite]=42)
	for load in $PERSISTENCE_LOADS; do
		describe_load "$load"
		for target in ${TARGETS:-persistence=weak persistence=strong}; do
			replay_load "$load" 4G "profile=flash,$target"
			bound=${least_saved[$load]:-}
			[[ -z $TARGETS ]] || bound=''
			figure "$load: % of a bare disk's blocks saved, $target" \
				"100 * ($LOAD_BLOCKS - $BLOCKS_WRITTEN)" "$LOAD_BLOCKS" 1 ${bound:+'>=' "$bound"} "$NOTE"
		done
	done
}

bench_replay_checks() {
	local load value stats reads
	for load in $PERSISTENCE_LOADS; do
		describe_load "$load"
		result blocks_read
		reads=$VALUE
		for value in ${TARGETS:-check_reads=off check_reads=auto check_reads=on}; do
			replay_load "$load" 4G "profile=hdd,$value"
			stats=$(<"$OUT/$part-$load-profile=hdd,$value.txt")
			[[ $stats =~ read_blocks_checked\ ([0-9]+) ]]
			figure "$load: % of the blocks read that are checked, $value" $((100 * BASH_REMATCH[1])) \
				"$reads" 1 "$REQUESTS requests, $NOTE"
		done
	done
}

# Each machine has one of the volume's 32 slices, and so is a stream.
bench_replay_machines() {
	local good target lru=index_admission=off,index_policy=lru
	local -A shared
	for good in $MIXES; do
		describe_load "mix$good"
		for target in ${TARGETS:-index_admission=on index_admission=off $lru $lru,policy=idedup,threshold=4}; do
			replay_load "mix$good" 128G "profile=hdd,$target"
			shared[$target]=$SHARED
			figure "% of duplicates found: $target" $((100 * SHARED)) "$LOAD_DUPLICATES" 1 \
				"$REQUESTS requests, $NOTE"
		done
		[[ -n $TARGETS ]] || figure "mix$good: found with admission, as a multiple of without" \
			"${shared[index_admission=on]}" "${shared[index_admission=off]}" 3 '>=' 0.99
	done
}
