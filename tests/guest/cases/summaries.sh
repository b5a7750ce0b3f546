# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Leaves and counts that are known by their summaries. The least `memory` holds 150 whole pages.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

SPREAD=(--size 2400K --request 4K --scatter 64G --depth 16)

make_small_cache() {
	format_volume "$DATA" - 256G
	start_volume memory 4M lazy_delay_ms 600000 "$@"
}

# reads_no_metadata COMMAND...
reads_no_metadata() {
	local before
	counter metadata_blocks_read
	before=$VALUE
	"$@"
	assert_counter metadata_blocks_read le $((before + ${slack:-0}))
}

test_warm_reads_and_overwrites_read_no_metadata() {
	local near=(--size 2400K --request 4K --scatter 4G --depth 16)
	make_small_cache
	io write "${near[@]}"
	restart_volume
	wait_until 30 counter_is samples_pending false
	io read "${near[@]}"
	assert_counter metadata_blocks_read gt 400
	reads_no_metadata io read "${near[@]}"
	assert_counter read_requests_queued lt 700
	stop_and_check

	# An overwrite may read a page of fingerprints, but not if it records none.
	start_volume memory 4M policy off
	io read "${near[@]}"
	slack=3 reads_no_metadata io write "${near[@]}"
	assert_counter blocks_written_in_place eq 600
	stop_and_check
}

test_a_leaf_is_built_again_from_its_summary_to_be_changed() {
	local near=(--size 2400K --request 4K --scatter 4G --depth 16)
	make_small_cache policy off
	io write "${near[@]}" --flush
	io read "${near[@]}"
	slack=3 reads_no_metadata io discard --size 4G --flush
	assert_counter logical_blocks_mapped eq 0
	io read --size 8M --seed 0
	stop_and_check
}

# Each kind of change to a leaf that has left the cache, and of which a summary has stayed.
test_a_summary_does_not_outlive_a_change_to_its_leaf() {
	local at=$((128 << 18))
	make_small_cache policy off
	io write --offset 128G --size 32K
	io write --offset 129G --size 32K
	io write --offset 130G --size 4K --seed 2 --flush
	io read --offset 128G --size 32K
	io write "${SPREAD[@]}" --seed 3 --flush

	send move $at 1
	find_physical $((at + (1 << 18) + 1))
	send share $((at + 1)) "$PHYSICAL" 1
	send clone $((at + (2 << 18))) $((at + 2)) 1
	io discard --offset $(((at + 3) * 4096))
	# What has been freed is used again, or discarded below.
	send commit
	io write "${SPREAD[@]}" --seed 4 --flush
	dmsetup suspend v
	dmsetup resume v
	io read --offset 128G --piece 1,0,2
	io read --offset $(((at + 2) * 4096)) --seed 2
	io read --offset $(((at + 3) * 4096)) --seed 0
	io read --offset $(((at + 4) * 4096)) --piece 1,4,4
	stop_and_check
}

# The first overwrite finds that the group shares nothing, and the second finds a summary of counts.
test_a_block_that_has_become_shared_is_not_overwritten_in_place() {
	local block
	make_small_cache profile flash
	io write --offset 128G --size 16K --flush
	for block in 0 1 2; do
		io write --offset $(((128 << 30) + block * 4096)) --seed $((10 + block))
		dmsetup suspend v
		dmsetup resume v
		io write --offset $(((128 << 30) + 12288)) --seed $((30 + block))
		io read "${SPREAD[@]}" --seed 0

		io write --offset $((129 + block))G --seed $((10 + block))
		io write --offset $((139 + block))G --seed $((10 + block))
		io write --offset $(((128 << 30) + block * 4096)) --seed $((20 + block))
		io read --offset $((129 + block))G --seed $((10 + block))
	done
	assert_counter blocks_deduplicated eq 6
	assert_counter blocks_copied_on_write eq 3
	stop_and_check
}

# Links and overwrites race for the same few blocks, in a group that goes in and out of sharing.
test_links_and_overwrites_race_without_a_count_page() {
	make_small_cache profile flash commit_interval_ms 5 lazy_delay_ms 20
	io model --seed "${SEED:-1}" --size 64K --regions 4 --depth 16 --rounds 150
	assert_counter blocks_written_in_place gt 0
	assert_counter blocks_copied_on_write gt 0
	stop_and_check
}

test_summaries_borrow_memory_and_say_when_there_is_too_little() {
	local far=(--size 20M --request 4K --scatter 64T --depth 32) index
	format_volume "$DATA" - 64T --hash xxhash64
	start_volume memory 4M policy off icache_interval 16384 index_percent 80
	counter index_cache_bytes
	index=$VALUE
	io write "${far[@]}" --flush
	io read "${far[@]}"
	io read "${far[@]}"
	assert_counter index_cache_bytes lt "$index"
	assert_counter summary_bytes gt 1000000
	assert_counter summary_bytes lt 3000000
	assert_counter metadata_misses gt 1000

	set_live memory 32M
	io read "${far[@]}"
	reads_no_metadata io read "${far[@]}"
	stop_and_check
}

test_memory_follows_the_device_and_the_host() {
	local ram
	make_volume
	assert_counter memory eq auto
	assert_counter memory_bytes eq $((64 << 20))
	stop_volume

	read -r _ ram _ </proc/meminfo
	format_volume "$HUGE" - 4G
	start_volume
	assert_counter memory_bytes eq $(((ram >> 14 > 256 ? 256 : ram >> 14 < 64 ? 64 : ram >> 14) << 20))
	set_live memory 8M
	assert_counter memory_bytes eq $((8 << 20))
	set_live memory auto
	assert_counter memory_bytes ge $((64 << 20))
}

test_the_index_keeps_its_entries_through_a_resize_under_load() {
	local size writer
	make_volume profile flash
	io write --size 8M
	dedup-workload write "$VOLUME" --offset 1G --size 1M --request 4K --depth 8 --seed 2 --loop >/dev/null &
	writer=$!
	for size in 8 200 4 64; do set_live memory ${size}M; done
	kill $writer
	wait $writer
	mark_requests "$DATA"
	io write --offset 2G --size 8M --flush
	count_requests "$DATA"
	assert_lt "$BLOCKS_WRITTEN" 64
	assert_counter blocks_found_by_sample le 256
	stop_and_check
}
