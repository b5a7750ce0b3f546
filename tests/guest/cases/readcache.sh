# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The read cache, and its boundary with the index.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# Small requests in random order, which are the reads that fill the cache.
SPOTS=(--size 256K --request 4K --scatter 256K)

# warm OFFSET SEED: afterwards the cache must be serving the spots.
warm() {
	local hits
	io read --offset "$1" --seed "$2" "${SPOTS[@]}"
	io read --offset "$1" --seed "$2" "${SPOTS[@]}"
	counter read_cache_hits
	hits=$VALUE
	io read --offset "$1" --seed "$2" "${SPOTS[@]}"
	assert_counter read_cache_hits ge $((hits + 56))
}

test_sharers_share_one_cached_block() {
	make_volume
	io write "${SPOTS[@]}"
	io write --offset 1G "${SPOTS[@]}" --flush
	warm 0 1
	mark_requests "$DATA"
	io read --offset 1G "${SPOTS[@]}"
	count_requests "$DATA"
	assert_le "$READS" 8 'device reads'
	assert_counter read_cache_blocks le 64
}

test_on_flash_what_is_read_once_is_not_copied() {
	make_volume profile flash
	io write "${SPOTS[@]}"
	io read "${SPOTS[@]}"
	assert_counter read_cache_fills eq 0
	io read "${SPOTS[@]}"
	assert_counter read_cache_fills ge 56
	assert_counter read_ghost_hits eq 0
}

test_on_flash_a_set_that_does_not_fit_is_seldom_copied_and_the_next_one_is_cached() {
	local wide=(--offset 1G --size 4M --request 4K --scatter 4M) hits
	make_volume profile flash memory 4M index_percent 90
	io write "${SPOTS[@]}"
	io write "${wide[@]}"
	for _ in 1 2 3 4; do io read "${wide[@]}" --depth 8; done
	assert_counter read_ghost_hits ge 2048
	counter read_cache_hits
	hits=$VALUE
	assert_counter read_cache_fills le $((hits + 256))
	for _ in {1..48}; do io read --size 128K --request 4K --scatter 128K --any --depth 8; done
	counter read_cache_hits
	hits=$VALUE
	io read --size 128K --request 4K --scatter 128K --any
	assert_counter read_cache_hits ge $((hits + 24))
}

test_an_overwrite_or_a_discard_is_seen_at_once() {
	make_volume
	io write "${SPOTS[@]}"
	warm 0 1
	io write "${SPOTS[@]}" --seed 2
	assert_counter blocks_written_in_place eq 64
	warm 0 2
	io write --offset 1G "${SPOTS[@]}" --seed 2
	io write "${SPOTS[@]}" --seed 3
	assert_counter blocks_copied_on_write eq 64
	warm 0 3
	warm 1G 2
	io write --size 256K --request 512 --seed 4
	io read --size 256K --request 512 --seed 4
	io discard --offset 1G --size 256K
	io read --offset 1G "${SPOTS[@]}" --seed 0
	stop_and_check
}

# On a full volume, new data can only go where the cached blocks were.
fill_all_but_the_spots() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume when_full error "$@"
	io write "${SPOTS[@]}"
	io write --offset 1G --size 32M --request 64K --seed 9 --keep-going --flush
}

reuse_the_spots() {
	io discard --size 256K --flush
	io write "${SPOTS[@]}" --seed 2
	warm 0 2
	stop_and_check
}

test_a_reused_block_does_not_show_its_former_content() {
	fill_all_but_the_spots
	warm 0 1
	reuse_the_spots
}

test_nor_does_one_that_the_recount_freed() {
	fill_all_but_the_spots lazy_delay_ms 600000
	cut_power data
	set_layer data slow 100 0 0
	start_volume when_full error profile hdd
	io read "${SPOTS[@]}" --depth 64
	assert_counter read_cache_blocks ge 32
	io discard --size 256K --flush
	set_layer data healthy
	wait_for_recount
	reuse_the_spots
}

test_a_reader_that_changes_its_buffer_cannot_poison_the_cache() {
	local spots=(--size 2M --request 4K --scatter 2M)
	make_volume profile hdd
	io write "${spots[@]}"
	io read "${spots[@]}" --scribble --any
	io read "${spots[@]}"
	# A checked read that finds its buffer changed drops the cached copy, so only this tests the copies.
	restart_volume
	dmsetup message v 0 set check_reads off
	io read "${spots[@]}" --scribble --any
	assert_counter read_cache_blocks ge 480
	io read "${spots[@]}"
	assert_counter read_cache_hits ge 480
}

test_reads_racing_with_overwrites_leave_nothing_stale() {
	local seed reader
	make_volume profile hdd
	io write "${SPOTS[@]}"
	dedup-workload read "$VOLUME" "${SPOTS[@]}" --depth 16 --loop --any >/dev/null &
	reader=$!
	for seed in {2..9}; do
		io write "${SPOTS[@]}" --seed "$seed" --depth 4
		io read "${SPOTS[@]}" --seed "$seed"
	done
	kill $reader
	wait $reader
	assert_counter read_cache_fills gt 128
}

test_sequential_and_large_reads_pass_it_by() {
	make_volume
	io write --size 8M --flush
	io read --size 8M --request 16K
	io read --size 8M --request 256K --scatter 8M --any
	assert_counter read_cache_blocks le 8
	assert_counter read_requests_queued le 2
}

test_the_boundary_follows_the_load_unless_it_is_fixed() {
	local start reads=(mix --rounds 4000 --depth 4 --reader '0,4K,1,600')
	make_volume memory 4M icache_interval 128 index_percent 80
	io write --size 4M
	counter read_cache_bytes
	start=$VALUE
	io "${reads[@]}"
	assert_counter read_cache_bytes eq "$start"
	set_live index_percent auto
	io "${reads[@]}"
	assert_counter read_cache_bytes gt $((3 * start))
	start=$VALUE
	io mix --rounds 3000 --depth 4 --writer 1G,64K,1,2000
	assert_counter read_cache_bytes lt $((start * 2 / 3))
	assert_gt "$VALUE" 0 "the read cache's floor"
}

free_kib() {
	local text
	[[ $(</proc/meminfo) =~ MemFree:\ +([0-9]+) ]]
	VALUE=${BASH_REMATCH[1]} text=$(</proc/zoneinfo)
	while [[ $text =~ count:\ +([0-9]+)(.*) ]]; do
		VALUE=$((VALUE + 4 * BASH_REMATCH[1])) text=${BASH_REMATCH[2]}
	done
}

has_free_kib() { free_kib && ((VALUE >= $1)); }

test_lowering_memory_gives_the_cached_blocks_back() {
	local spots=(--size 32M --request 64K --scatter 32M)
	make_volume memory 64M index_percent 10 profile hdd
	io write "${spots[@]}"
	io read "${spots[@]}"
	assert_counter read_cache_blocks ge 7680
	free_kib
	set_live memory 4M
	wait_until 10 has_free_kib $((VALUE + 24 * 1024))
	assert_counter read_cache_blocks le 768
	io read "${spots[@]}"
}
