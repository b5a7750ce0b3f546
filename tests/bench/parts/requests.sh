# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What requests cost the device, as its own statistics count them.

# step NAME COMMAND...: stores the device's counts as cost[$target NAME reads|blocks|flushes].
step() {
	mark_requests "$DATA"
	"${@:2}"
	count_requests "$DATA"
	cost[$target $1 reads]=$READS cost[$target $1 blocks]=$BLOCKS_WRITTEN
	cost[$target $1 flushes]=$FLUSHES
}

overwrite_a_quarter_and_read() {
	io write --size 32M --request 4K --scatter 128M --seed 3 --flush
	io read --size 128M --request 512K --any
}

cost_steps() {
	step fill io write --size 128M --flush
	step overwrite io write --size 4M --request 4K --scatter 128M --seed 2 --flush-each
	step read overwrite_a_quarter_and_read
	step copy io write --offset 256M --size 16M --request 4K --seed 3 --flush
	step first io write --offset 512M --size 4M --request 4K --scatter 16M --seed 4 \
		--duplicates 50 --flush-each
	step stop stop_volume
}

# cost_figure LABEL 'STEP COUNT' PER BOUND
cost_figure() {
	local decimals=$(($3 == 1 ? 0 : 3)) linear
	linear=$(busybox awk "BEGIN { printf \"%.${decimals}f\", ${cost[linear $2]} / $3 }")
	figure "$1" "${cost[$target $2]}" "$3" "$decimals" '<=' "$4" "dm-linear $linear"
}

start_linear() { dmsetup create v --table "0 $((2 << 21)) linear $DATA 0"; }

# costs_with PROFILE HASH READS_FOR_COPIES
costs_with() {
	echo " profile $1, hash $2"
	format_volume "$DATA" - 2G --hash "$2"
	# The long delay keeps a slow host from moving the lazy metadata out of the last step.
	start_volume profile "$1" lazy_delay_ms 300000
	cost_steps
	check_volume
	cost_figure 'Fill 128 MiB: blocks written per block' 'fill blocks' 32768 1.02
	cost_figure 'Flushed overwrites: blocks per write' 'overwrite blocks' 1024 1.05
	cost_figure 'Flushed overwrites: flushes per write' 'overwrite flushes' 1024 1.05
	cost_figure 'Overwrite a quarter, read it all: read requests' 'read reads' 1 320
	cost_figure '4096 copies of recent blocks: read requests' 'copy reads' 1 "$3"
	cost_figure '4096 copies of recent blocks: blocks written' 'copy blocks' 1 64
	cost_figure '4096 copies of recent blocks: flushes' 'copy flushes' 1 10
	cost_figure 'Flushed first writes, half duplicates: blocks per write' 'first blocks' 1024 1.55
	cost_figure 'Flushed first writes, half duplicates: flushes per write' 'first flushes' 1024 1.6
	cost_figure 'Stop: blocks written' 'stop blocks' 1 512
}

bench_costs() {
	local target=linear
	local -A cost
	start_linear
	cost_steps
	target=dedup
	# On flash the default hash proves each match by a read.
	costs_with flash auto $((4096 + 8))
	costs_with hdd auto 8
	costs_with flash sha256 8
}

# Counts up to the end of the stop, so that metadata that was only put off is not taken for saved.
first_writes() {
	mark_requests "$DATA"
	io write --size $((writes * 4096)) --request 4K --depth "$depth" "${places[@]}" --flush "$@"
	[[ -z ${SYSFS:-} ]] || counter commits_anticipated
	stop_volume
	count_requests "$DATA"
}

# merging_case DUPLICATES LAZY_DELAY_MS ANTICIPATION_US
merging_case() {
	local label="$1% duplicates, lazy_delay_ms $2, anticipation_us $3" bound=()
	local -A least_saved=([25]=15 [50]=33 [75]=51)
	format_volume "$DATA" - 2G
	start_volume profile flash policy full persistence "$persistence" \
		lazy_delay_ms "$2" anticipation_us "$3"
	first_writes --duplicates "$1"
	case "$order $2 $3 $persistence $depth $1" in
	'sequential 30000 1000 weak '*) bound=('>=' $(($1 - 3))) ;;
	'sequential 30000 1000 strong 32 '[1-9]*) bound=('>=' "${least_saved[$1]}") ;;
	'sequential 30000 1000 strong 1 50')
		figure "$label: blocks/write" "$BLOCKS_WRITTEN" "$writes" 3 '<=' 1.55
		figure "$label: flushes/write" "$FLUSHES" "$writes" 3 '<=' 1.6
		figure "$label: waits" "$VALUE" 1 0 '==' 0
		;;
	esac
	figure "$label" "100 * ($linear - $BLOCKS_WRITTEN)" "$linear" 1 "${bound[@]}" "$FLUSHES flushes"
}

merging_cases() {
	local writes=4096 places=() fua=() linear share lazy anticipation SYSFS=''
	[[ $order == sequential ]] || places=(--scatter 256M)
	[[ $persistence == weak ]] || fua=(--fua) writes=$((depth == 1 ? 1024 : 2048))
	start_linear
	first_writes "${fua[@]}"
	linear=$BLOCKS_WRITTEN
	echo " $writes $order writes, $persistence, depth $depth: % saved of dm-linear's" \
		"$linear blocks ($FLUSHES flushes)"
	for share in 0 25 50 75; do
		for lazy in 30000 0; do
			for anticipation in 1000 0; do
				merging_case "$share" "$lazy" "$anticipation"
			done
		done
	done
}

# dm-vdo writes 2.0 blocks for each of these.
bench_durable() {
	local writes depth=32 places=(--scatter 1G) profile
	for profile in flash hdd; do
		for writes in 2048 16384; do
			format_volume "$DATA" - 2G
			start_volume profile $profile
			first_writes --fua
			figure "$writes FUA first writes over 1 GiB, depth 32, $profile: blocks/write" \
				"$BLOCKS_WRITTEN" "$writes" 3 '<' 2 "$FLUSHES flushes"
		done
	done
}

bench_merging() {
	local order persistence depth
	for order in sequential scattered; do
		for persistence in weak strong; do
			for depth in 1 32; do
				merging_cases
			done
		done
	done
}
