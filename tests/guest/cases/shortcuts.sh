# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The quick ways through the target, and where they must give way to the slow ones.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# layered_volume [OPTION OF dedupctl format]...
layered_volume() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G "$@"
	start_volume commit_interval_ms 3600000 lazy_delay_ms 3600000
	io write --size 1M --flush
}

test_a_flush_commits_only_if_the_map_has_changed() {
	layered_volume
	mark_requests "$DATA"
	io flush
	io write --size 64K --request 4K --seed 2 --flush-each
	count_requests "$DATA"
	assert_eq "$FLUSHES $BLOCKS_WRITTEN" '16 16' 'flushes and blocks'
	assert_counter commits eq 1
	io write --offset 1M --seed 2 --flush
	assert_counter commits eq 2
	stop_and_check
}

# An entry that is published while the flush is on its way must not be committed on the strength
# of a second flush that succeeds.
has_flushed_since() { counter device_flushes && ((VALUE > $1)); }

test_a_flush_that_fails_without_a_commit_ends_writing_and_stops_the_next() {
	local flusher
	layered_volume
	io write --seed 2
	add_broken_twin data
	dmsetup load data --table \
		"0 ${layer_sectors[data]} delay $DATA 0 0 $DATA 0 0 /dev/mapper/data-broken 0 4000"
	dmsetup resume --nolockfs data
	counter device_flushes
	local flushes=$VALUE
	counter metadata_blocks_written
	local written=$VALUE
	assert_fails io flush &
	flusher=$!
	wait_until 60 has_flushed_since "$flushes"
	assert_fails io write --offset 1M --seed 3 --fua
	wait $flusher
	assert_counter mode eq ro
	# Any further flush must have been for a write of the page of incidents.
	counter device_flushes
	assert_counter metadata_blocks_written ge $((written + VALUE - flushes - 1))
	io read --offset 1M --seed 0
	set_layer data healthy
	stop_volume
	check_volume
}

test_concurrent_copies_are_stored_once_and_compared_in_memory() {
	layered_volume --hash xxhash64
	set_layer data slow 0 1000 0
	# Neighbours are merged, and a longer write gets only the block that it waited for from memory.
	io write --offset 16M --size 128K --request 4K --scatter 16M --depth 32 --distinct 4 --seed 4 --flush
	assert_counter blocks_compared eq 0
	io write --offset 1M --size 128K --request 4K --depth 32 --distinct 4 --seed 2 --flush
	assert_counter data_blocks_used eq 264
	# Those copies in memory must go with their blocks.
	set_layer data healthy
	io discard --offset 1040K --size 112K --flush
	io write --offset 1M --size 16K --seed 3
	io read --offset 1M --size 16K --request 4K --seed 3
	stop_and_check
}

# After a restart each page that a short write needs is missing, at one step or another.
test_short_writes_that_have_to_wait_lose_no_duplicate_and_no_reference() {
	local request shape
	for request in 4K 12K 32K; do
		format_volume "$DATA" - 4G
		start_volume profile flash
		shape=(--size 1536K --request "$request" --depth 16 --distinct 50)
		io write "${shape[@]}" --scatter 48M
		restart_volume
		wait_until 60 counter_is samples_pending false
		io write "${shape[@]}" --scatter 48M --offset 1G --flush
		assert_counter data_blocks_used eq 50
		restart_volume
		io write "${shape[@]}" --scatter 48M --offset 2G --seed 2 --flush
		assert_counter data_blocks_used eq 100
		io read "${shape[@]}" --scatter 48M --offset 1G
		io read "${shape[@]}" --scatter 48M --offset 2G --seed 2
		stop_and_check
	done
}

# The module warns if a step of a clone crosses a leaf, which its lock would not cover.
test_clones_cross_leaves_and_holes_at_any_offset() {
	local base=262144 skew
	make_volume
	io write --offset 1200K --size 3M
	for skew in 0 1 255 400 511; do
		dedupctl clone v 1200K $(((base + skew) * 4))K 3M
		io read --offset $(((base + skew) * 4))K --size 3M
		dedupctl clone v $(((3 << 20) + skew * 4))K $(((base + skew) * 4))K 3M --force
		io read --offset $(((base + skew) * 4))K --size 3M --seed 0
		base=$((base == 262144 ? 524288 : base + 2048))
	done
	assert_counter logical_blocks_mapped eq 768
	stop_and_check
}

soak_a_large_trim_goes_in_rounds_only_beside_other_requests() {
	local reader commits
	format_volume "$DATA" - 64G
	start_volume commit_interval_ms 3600000 discard_passdown off
	io write --size 4M
	for reader in no yes; do
		fill_by_cloning
		# For two seconds after a flush, a trim makes way for the next.
		pause 2.5
		counter commits
		commits=$VALUE
		if [[ $reader == yes ]]; then
			dedup-workload read "$VOLUME" --size 4M --loop >/dev/null &
			counter read_requests
			wait_until 60 counter_differs read_requests "$VALUE"
		fi
		io discard --offset 4M --size 1020M --flush
		assert_counter logical_blocks_mapped eq 1024
		counter commits
		if [[ $reader == yes ]]; then
			assert_ge $((VALUE - commits)) 4 commits
		else
			assert_le $((VALUE - commits)) 2 commits
		fi
	done
	kill $!
	wait $!
	stop_and_check
}

counter_differs() { ! counter_is "$@"; }

fill_by_cloning() {
	local size
	for ((size = 4; size < 1024; size *= 2)); do dedupctl clone v 0 ${size}M ${size}M; done
}
