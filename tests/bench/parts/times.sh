# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Times. Emulation inflates them, and a busy host makes them vary.

empty_discard() {
	format_volume "$DATA" - 400G
	start_volume profile flash policy full
	io write --size 256K --request 4K --scatter 400G --flush
	io discard --size 400G --flush
	assert_counter logical_blocks_mapped eq 0
	result elapsed_us
	figure 'Seconds to discard a nearly empty 400 GiB' "$VALUE" 1000000 2 '<' 2
	stop_and_check
}

# reads_during COMMAND...: sets RESULT to the figures of random reads of the first 64 MiB.
reads_during() {
	dedup-workload read "$VOLUME" --size 64M --request 4K --scatter 64M --any --loop >reader &
	"$@"
	kill $!
	wait $!
	RESULT=$(<reader)
}

trim_everything_else() {
	io discard --offset 64M --size $(((64 << 30) - (64 << 20))) --flush
	result elapsed_us
	trim_time=$VALUE
}

bench_trim() {
	local quiet key trim_time
	empty_discard
	format_volume "$DATA" - 64G
	start_volume profile flash policy full
	io write --size 3G --depth 4
	io write --offset 4G --size 32M --request 4K --scatter 60G --depth 32 --seed 2 --flush
	restart_volume
	io read --size 64M
	reads_during pause 3
	quiet=$RESULT
	reads_during trim_everything_else
	assert_counter data_blocks_used eq 16384
	figure 'Seconds to discard 3 GiB and 8192 scattered blocks' "$trim_time" 1000000 2
	for key in mean median p99; do
		latency_figure "$key" "$quiet"
	done
	stop_and_check
}

# latency_figure mean|median|p99 RESULT_WHEN_QUIET
latency_figure() {
	local during bound=('<=' 2)
	result "$1_us"
	during=$VALUE
	RESULT=$2 result "$1_us"
	[[ $1 != p99 ]] || bound=()
	figure "Read latency meanwhile, $1, against none" "$during" "$VALUE" 2 "${bound[@]}" \
		"$during us against $VALUE us"
}

# crash_and_serve LABEL DEVICE LOGICAL DENSE SCATTERED
crash_and_serve() {
	add_layer data "$2"
	format_volume /dev/mapper/data - "$3"
	start_volume profile flash policy full lazy_delay_ms 3600000
	io write --size "$4" --depth 4
	io write --offset "$4" --size "$5" --request 4K --scatter $((VOLUME_SECTORS * 256)) --depth 32 \
		--seed 2 --flush
	cut_power data
	start_clock
	start_volume profile flash policy full
	io read
	io write --offset $((VOLUME_SECTORS * 512 - 4096)) --seed 3 --flush
	read_clock
	figure "Seconds to start, read and write durably: $1" "$MICROSECONDS" 1000000 2 '<=' 1
	wait_for_recount
	read_clock
	figure "Seconds until the recount has ended: $1" "$MICROSECONDS" 1000000 2
	stop_and_check
	dmsetup remove data
}

bench_recovery() {
	crash_and_serve '1 GiB' "$SPARE" 1G 64M 1M
	crash_and_serve '1 TiB' "$HUGE" 1T 2G 128M
}
