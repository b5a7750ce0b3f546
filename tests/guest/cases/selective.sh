# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Which duplicates are shared inline: the policies, the threshold, streams, and old data.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

place=0 # in MiB

# write_pieces SHARED PIECE...: one write to a new place, of which that many blocks must be shared.
write_pieces() {
	local before piece options=(--offset $((++place))M)
	for piece in "${@:2}"; do options+=(--piece "$piece"); done
	counter blocks_deduplicated
	before=$VALUE
	io write "${options[@]}"
	assert_counter blocks_deduplicated eq $((before + $1))
	io read "${options[@]}"
}

# each_category POLICY SINGLE SHORT_RUN SHORT_RUNS MIXED: the blocks that it shares of each write.
each_category() {
	make_volume profile hdd policy "$1" threshold 4
	io write --size 256K
	write_pieces "$2" 1,0,1
	write_pieces "$3" 1,2,3
	write_pieces "$4" 1,8,3 2,0,1 1,12,2
	write_pieces "$5" 1,16,2 3,0,1 1,20,2 0,0,1 1,22,2 1,30,1
	if [[ $1 != off ]]; then
		assert_counter category_1_requests eq 2
		assert_counter category_2_requests eq 1
		assert_counter category_3_requests eq 1
		assert_counter blocks_declined eq $((16 - $2 - $3 - $4 - $5))
	fi
	stop_and_check
}

test_select_shares_whole_requests_and_long_runs() { each_category select 1 3 0 4; }
test_idedup_shares_only_long_runs() { each_category idedup 0 0 0 4; }
test_full_shares_everything_and_off_nothing() {
	each_category full 1 3 5 7
	each_category off 0 0 0 0
}

test_a_request_of_short_runs_is_stored_in_one_piece_and_found_there() {
	make_volume profile hdd policy select threshold 4
	io write --size 256K
	write_pieces 0 1,0,2 1,10,2 1,20,2
	assert_matches "$(dmsetup message v 0 map 256 6)" $'^256 [0-9]+ 6 1\nnext'
	write_pieces 6 1,0,2 1,10,2 1,20,2
	assert_counter write_requests_removed eq 1
}

# stream_counter NUMBER KEY: sets VALUE.
stream_counter() {
	local words
	local -A column=([reads]=5 [writes]=6 [shared]=8 [entries]=9 [locality]=10 [threshold]=11)
	while read -ra words; do
		[[ ${words[0]} != "$1" ]] || { VALUE=${words[${column[$2]}]} && return; }
	done <<<"$(dmsetup message v 0 streams)"
	fail "there is no stream $1"
}

# assert_stream NUMBER KEY eq|ne|lt|le|gt|ge EXPECTED
assert_stream() {
	stream_counter "$1" "$2"
	"assert_$3" "$VALUE" "$4" "$2 of stream $1"
}

mix() { io mix --depth 4 "$@"; }

test_the_automatic_threshold_is_1_on_flash() {
	make_volume profile flash policy select
	io write --size 256K
	write_pieces 2 1,0,1 2,0,1 1,9,1
	assert_stream 0 threshold eq 1
	set_live profile hdd
	write_pieces 0 1,20,1 3,0,1 1,29,1
	assert_contains "$(dedupctl get v threshold)" 'auto (per stream)'
}

test_each_stream_balances_its_own_threshold_on_hdd() {
	make_volume profile hdd policy select
	io write
	assert_stream 0 threshold eq 16
	# Both write duplicates in runs of 3. The first reads single blocks, and the second long runs.
	mix --rounds 6000 --writer 1G,12K,1,10 --reader 1088M,4K,1,100 --writer 2G,12K,1,10 --reader 2112M,128K,1,100
	assert_stream 8 threshold eq 2
	assert_stream 16 threshold ge 32
	io write --offset 3G --size 256K --seed 5
	place=1100 write_pieces 6 5,0,6 6,0,1
	place=2100 write_pieces 0 5,10,6 7,0,1
	set_live policy idedup
	place=1200 write_pieces 0 5,20,1
}

test_short_runs_are_shared_on_hdd_only_if_that_removes_the_write() {
	make_volume
	io write --size 256K
	mix --rounds 500 --writer 64M,4K,1,10
	write_pieces 3 1,0,1 1,9,1 1,20,1
	write_pieces 0 1,2,1 2,0,3 1,11,1 3,0,3
	# Once the stream reads as much as it writes, the pieces would cost more than the write.
	mix --rounds 500 --reader 0,16K,1,16
	write_pieces 0 1,4,1 1,13,1 1,24,1
	write_pieces 3 1,30,3
}

test_runs_that_must_be_compared_have_to_be_longer_on_hdd() {
	local hash proven
	for hash in auto xxhash64; do
		[[ $hash == auto ]] && proven=1 || proven=0
		format_volume "$DATA" - 4G --hash $hash
		start_volume
		io write --size 1M
		write_pieces $((proven * 32)) 1,0,32 2,0,1
		write_pieces $((proven * 3)) 1,40,1 1,42,1 1,44,1
		write_pieces 2 1,50,1 1,52,1
		write_pieces 64 1,100,64 3,0,1
		stop_and_check
	done
}

# overwrite_and_count WRITES OPTION...: sets RESULT, and asserts that many requests below.
overwrite_and_count() {
	local before after
	find_sysfs /dev/mapper/data
	read -ra before <"$FOUND/stat"
	io write "${@:2}"
	read -ra after <"$FOUND/stat"
	assert_eq $((after[4] - before[4])) "$1" 'the writes below'
	io read "${@:2}"
}

# The first 64 KiB are written in four parts, with other data between them.
make_fragments() {
	local i
	add_layer data "$DATA" 64
	format_volume /dev/mapper/data "$META" 4G
	start_volume when_full error "$@"
	for i in 0 1 2 3; do
		io write --offset $((16 * i))K --size 16K --seed $((10 + i))
		io write --offset $((1024 + 16 * i))K --size 16K --seed $((20 + i)) --flush
	done
}

test_an_overwrite_of_fragments_is_gathered_on_hdd_only() {
	make_fragments profile flash
	overwrite_and_count 4 --size 64K --seed 2
	set_live profile hdd
	overwrite_and_count 2 --size 32K --seed 3
	overwrite_and_count 1 --size 64K --seed 4
	assert_counter blocks_gathered eq 16
	assert_counter blocks_copied_on_write eq 0
	overwrite_and_count 1 --size 64K --seed 5
	assert_counter blocks_gathered eq 16
	# Blocks that have not changed are left out only at the ends.
	overwrite_and_count 1 --piece 5,0,2 --piece 6,0,1 --piece 5,3,10 --piece 7,0,1 --piece 5,14,2
	assert_counter blocks_deduplicated eq 4
	stop_and_check
}

test_a_full_volume_overwrites_fragments_in_place() {
	make_fragments
	io write --offset 1G --size 64M --seed 2 --keep-going --flush
	overwrite_and_count 4 --size 64K --seed 3
	assert_counter blocks_gathered eq 0
	stop_and_check
}

# Sets FOUND to the percentage of the slow stream's duplicates that the index knew.
crowd_a_stream() {
	local duplicates shared
	make_volume memory 4M index_percent 5 index_policy "$1"
	mix --rounds 12000 --writer 0,16K,1,0 --writer 1G,4K,1,1500
	result duplicates
	duplicates=$VALUE
	stream_counter 8 shared
	shared=$VALUE
	counter blocks_found_by_sample
	FOUND=$((100 * (shared - VALUE) / duplicates))
}

test_the_index_goes_to_the_stream_where_it_pays() {
	local policy plain
	crowd_a_stream lru
	plain=$FOUND
	stop_and_check
	for policy in tle tlc; do
		crowd_a_stream $policy
		assert_gt "$FOUND" $((plain + 15)) "the share that $policy finds"
		assert_stream 8 entries gt 1000
		[[ $policy != tle ]] || { assert_stream 0 locality le 5 && assert_stream 8 locality ge 60; }
		stop_and_check
	done
}

test_a_stream_of_unique_data_stays_out_of_a_full_index_until_it_repeats() {
	make_volume memory 4M index_percent 5
	mix --rounds 2000 --writer 0,64K,1,0 --writer 1G,16K,1,200
	assert_counter blocks_not_indexed gt 4000
	# Its fingerprints are stored all the same, so a copy is found.
	io write --offset 100M --size 2M --seed 2
	io write --offset 2G --size 2M --seed 2
	assert_stream 16 shared ge 500
	mix --rounds 2000 --seed 3 --writer 110M,4K,1,100
	assert_stream 0 shared ge 1000
	stop_and_check
	make_volume memory 4M index_percent 5 index_admission off
	mix --rounds 1200 --writer 0,64K,1,0 --writer 1G,16K,1,200
	assert_counter blocks_not_indexed eq 0
}

# shrink_and_regrow INDEX_SWAP: the index forgets 8 MiB, which its ghosts are then asked for.
shrink_and_regrow() {
	make_volume memory 4M index_percent 50 index_swap "$1"
	io write --size 8M --flush
	set_live index_percent 0
	set_live index_percent 50
	assert_counter index_entries le 100
	io write --offset 1G --size 8M
}

test_an_index_that_grows_again_gets_its_fingerprints_back() {
	shrink_and_regrow off
	assert_counter fingerprints_swapped_in eq 0
	stop_and_check
	shrink_and_regrow on
	assert_counter fingerprints_swapped_in gt 500
	# They are hints, so each was compared.
	counter blocks_deduplicated
	assert_counter blocks_compared ge "$VALUE"
	io read --offset 1G --size 8M
	stop_and_check
}

has_swapped_in() { counter fingerprints_swapped_in && ((VALUE > 100)); }

test_a_fingerprint_that_was_swapped_in_never_links_to_other_bytes() {
	make_volume memory 4M index_percent 50
	io write --size 2M --flush
	set_live index_percent 0
	set_live index_percent 50
	io write --offset 1G --piece 1,192,128
	wait_until 10 has_swapped_in
	# The hints outlive these blocks: some are overwritten in place, and the others are freed.
	io write --size 768K --seed 2
	io discard --offset 1280K --size 768K --flush
	io write --offset 2G --size 2M
	assert_counter compare_mismatches gt 0
	io read --offset 2G --size 2M
	io read --size 768K --seed 2
	stop_and_check
}

wait_for_samples() { wait_until 60 counter_is samples_pending false; }

test_old_data_is_found_after_a_restart_and_unique_data_reads_nothing() {
	local hash
	for hash in sha256 xxhash64; do
		format_volume "$DATA" - 4G --hash $hash
		start_volume profile hdd policy select memory 4M
		io write --size 8M
		restart_volume
		wait_for_samples
		io write --offset 1G --size 4M --seed 2
		assert_counter neighbourhoods_loaded eq 0
		assert_counter blocks_compared eq 0
		io write --offset 2G --size 8M --flush
		assert_counter blocks_found_by_sample ge 2000
		assert_counter blocks_compared ge "$VALUE"
		assert_counter data_blocks_used le $((3072 + 48))
		io read --offset 2G --size 8M
		stop_and_check
	done
}

test_old_data_is_found_once_the_index_has_forgotten_it() {
	make_volume profile hdd policy select memory 4M index_percent 1
	io write --size 32M
	io write --offset 1G --size 8M
	assert_counter blocks_found_by_sample ge 1900
	io read --offset 1G --size 8M
}

test_a_discarded_copy_does_not_hide_the_one_that_is_left() {
	make_volume policy idedup threshold 2
	io write --size 2M
	io write --offset 2M --size 4M --seed 2
	io write --offset 8M --size 2M --request 4K --flush
	assert_counter data_blocks_used eq 2048
	io discard --offset 8M --size 2M
	restart_volume
	wait_for_samples
	io write --offset 1G --size 2M
	assert_counter blocks_found_by_sample eq 512
}

# Leaves seed 1 in the first MiB, and its fingerprints among the neighbours but not in the index.
remember_old_data() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data "$META" 4G --hash "$1"
	start_volume discard_passdown off reserve released when_full error
	io write --size 1M
	restart_volume
	wait_for_samples
	io write --offset 3G --piece 1,255,1 --flush
	assert_counter blocks_found_by_sample eq 1
}

test_a_stale_fingerprint_never_links_to_a_freed_or_reused_block() {
	remember_old_data sha256
	# Freed blocks still hold the right bytes.
	io discard --size 1020K --flush
	io write --offset 1G --size 512K --flush
	assert_counter blocks_deduplicated eq 1
	# Filling the volume reuses them all.
	counter data_blocks_total
	io write --offset 2G --size $(((VALUE - 129) * 4096)) --seed 2 --keep-going --flush
	io read --offset 1G --size 512K
	io discard --offset 1G --size 512K --flush
	io write --offset 1G --piece 1,128,64 --flush
	assert_counter blocks_deduplicated eq 1
	io read --offset 1G --piece 1,128,64
	stop_and_check
}

test_a_stale_fingerprint_never_links_to_an_overwritten_block() {
	remember_old_data xxhash64
	# This seed gives the twins of seed 1: other bytes under the same fingerprints.
	local twins=(--offset 1G --size 256K --seed $((1 << 31 | 1)))
	io write "${twins[@]}"
	assert_counter compare_mismatches eq 64
	io write --offset 512K --size 256K --seed 2
	assert_counter blocks_written_in_place eq 64
	io write --offset 2G --piece 1,128,64
	io read "${twins[@]}"
	io read --offset 2G --piece 1,128,64
	io read --size 512K
	stop_and_check
}

delays_a_write() { [[ $(dmsetup status data) =~ delay\ [0-9]+\ [1-9] ]]; }

test_a_stale_fingerprint_never_links_to_a_block_being_written() {
	remember_old_data xxhash64
	# Reads overtake the overwrite, and so still find the old bytes.
	set_layer data slow 0 2500 0
	io write --size 256K --seed 2 &
	wait_until 30 delays_a_write
	io write --offset 1G --size 256K
	wait $!
	set_layer data healthy
	assert_counter blocks_written_in_place eq 64
	io read --offset 1G --size 256K
	io read --size 256K --seed 2
	stop_and_check
}
