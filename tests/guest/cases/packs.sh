# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The module's side of compression. A pack of 32 blocks of --text takes 8.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# packed_volume MIB [KEY VALUE]...
packed_volume() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume compression on "${@:2}"
	io write --size "$1M" --text
	pack_regions 0 $(($1 / 2))
}

# find_head LOGICAL: sets HEAD to the first block of its pack, and PHYSICAL to its address.
find_head() {
	find_physical "$1"
	assert_gt "$PHYSICAL" $((1 << 49)) 'a packed address'
	HEAD=$((PHYSICAL >> 5 & (1 << 44) - 1))
}

assert_space() {
	local key figures=()
	io flush
	for key in data_blocks_used data_blocks_saved compression_blocks_saved; do
		counter $key
		figures+=("$VALUE")
	done
	assert_eq "${figures[*]}" "$*" 'blocks used, saved by sharing and saved by compression'
}

test_packed_blocks_are_read_written_shared_and_freed() {
	packed_volume 2
	assert_eq "$REPLY" '512 128 0 0'
	assert_space 128 0 384
	mark_requests "$DATA"
	io read --size 2M --text
	count_requests "$DATA"
	assert_eq "$READS" 2 'requests for two long reads'
	assert_counter packs_decompressed eq 16
	io read --size 64K --request 1536 --text

	# A part of a block, a whole one, and all of one pack.
	io write --offset 512 --size 512 --seed 2
	io write --offset 4K --seed 3
	io discard --offset 128K --size 128K
	assert_space 122 0 358
	io read --size 512 --text
	io read --offset 512 --size 512 --seed 2
	io read --offset 8K --piece 1,2,30 --text
	send clone 64 1024 448
	assert_space 122 448 358

	restart_volume
	wait_until 20 counter_is samples_pending false
	io write --offset 8M --piece 1,70,400 --text
	assert_counter blocks_deduplicated ge 390
	io read --offset 8M --piece 1,70,400 --text
	cut_power data
	start_volume
	wait_for_recount
	io read --offset 4M --piece 1,64,448 --text
	assert_counter pack_blocks eq 120
	assert_fails send unpacked
	io discard --size 16M
	send unpacked
	assert_counter packs_feature eq false
	assert_space 0 0 0
	stop_and_check
}

test_what_does_not_gain_and_what_is_protected_stays() {
	make_volume compression on
	dedupctl range v add secret 2M 2M --protect
	io write --size 2M
	io write --offset 2M --size 2M --text
	pack_regions 0
	assert_eq "$REPLY" '0 0 512 0'
	pack_regions 1
	assert_eq "$REPLY" '0 0 0 0'
	assert_counter packs_feature eq false
	assert_fails pack_regions 2048
	set_live compression off
	assert_fails pack_regions 0
	io write --size 2M --text --seed 2
	assert_reply '4 2 0 0' pack 0 "f$(printf %063d 0)" "$(printf %064d 0)" try
	assert_counter packs_feature eq false
}

# With all its blocks referenced once, a pack has more references than blocks; with few, it has fewer.
test_a_pack_does_not_hide_that_a_plain_block_is_shared() {
	packed_volume 2 profile flash
	io discard --offset 28K --size 2020K
	io write --offset 4M --seed 2
	io write --offset 5M --seed 2 --flush
	assert_counter data_blocks_used eq 9
	assert_counter logical_blocks_mapped eq 9
	io write --offset 4M --seed 3
	io read --offset 5M --seed 2
}

test_a_write_of_a_packs_own_bytes_is_not_linked_to_it() {
	packed_volume 2 profile flash
	find_head 0
	busybox dd if="$DATA" of="$VOLUME" bs=4096 skip="$HEAD" seek=1024 count=2 iflag=direct oflag=direct status=none
	assert_reply dd share 1024 "$HEAD" 2
	assert_reply d share 40 $((PHYSICAL + (1 << 49))) 1
	assert_reply d share 40 $((PHYSICAL + 32)) 1
	assert_reply d share 40 $((1 << 62)) 1
	stop_and_check
}

test_a_pack_that_takes_the_place_of_another_is_not_mistaken_for_it() {
	local -A seen=()
	local seed
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume compression on when_full error
	io write --offset 1G --size 26M
	for seed in {2..20}; do
		io write --size 2M --seed "$seed" --text
		pack_regions 0
		io read --size 64K --seed "$seed" --text
		find_head 0
		[[ -z ${seen[$HEAD]:-} ]] || return 0
		seen[$HEAD]=1
		io discard --size 2M --flush
	done
	fail 'no pack took the place of another'
}

test_a_damaged_pack_fails_only_its_own_blocks_and_can_be_mended() {
	local content
	packed_volume 2
	content=$(content_of 33)
	restart_volume
	find_head 33
	dedup-workload write "$DATA" --offset $(((HEAD + 3) * 4096)) --size 512 --seed 9 >/dev/null
	assert_unreadable --size 1M
	assert_unreadable --offset 252K
	assert_fails dedup-workload write "$VOLUME" --offset 128K --size 512
	io read --size 128K --text
	io read --offset 256K --piece 1,64,448 --text
	assert_reply "$HEAD 1 differs,next 0" damage 0
	assert_reply "$HEAD differs,blocks 128 0 0,next 262144" scrub 0 262144
	assert_counter check_failures ge 3
	pack_regions 0
	assert_eq "$REPLY" '480 120 0 0'

	assert_fails send mend 34 $((PHYSICAL + 1)) "$content"
	assert_fails send mend 34 "$PHYSICAL" "$content"
	send mend 33 "$PHYSICAL" "$content"
	io read --offset 132K --piece 1,33,1 --text
	io discard --offset 128K --size 128K --flush
	assert_counter bad_blocks eq 0
	stop_and_check
}

soak_a_kept_copy_of_a_pack_does_not_hide_its_decay_from_a_duplicate() {
	packed_volume 2 profile flash
	io read --text
	find_head 0
	dedup-workload write "$DATA" --offset $(((HEAD + 3) * 4096)) --size 512 --seed 9 >/dev/null
	pause 31
	io write --offset 8M --size 16K --text
	assert_counter bad_blocks eq 1
	stop_volume
	start_volume
	io read --offset 8M --size 16K --text
}

test_a_decayed_block_gets_no_fresh_checksum() {
	make_volume compression on
	io write --size 2M --text --flush
	decay 40
	pack_regions 0
	assert_matches "$REPLY" '^511 '
	assert_unreadable --offset 160K
	io read --offset 164K --piece 1,41,471 --text
}

test_a_full_volume_packs_and_so_makes_room() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume compression on when_full error
	io write --size 32M --text --request 64K --keep-going --flush
	assert_counter mode eq out_of_space
	pack_regions 0 4
	assert_eq "$REPLY" '512 128 0 0'
	io write --offset 1G --size 4M --seed 2 --flush
	io read --size 8M --text
	stop_and_check
}

test_a_failed_write_of_a_pack_loses_and_leaks_nothing() {
	packed_volume 2
	io write --offset 2M --size 2M --seed 2 --text --flush
	set_layer data failing writes
	assert_fails pack_regions 1
	set_layer data healthy
	io read --offset 2M --size 2M --seed 2 --text
	stop_volume
	start_volume
	io read --offset 2M --size 2M --seed 2 --text
	stop_and_check
}

test_many_readers_share_the_few_slots() {
	packed_volume 16 memory 4M
	dedup-workload read "$VOLUME" --size 16M --depth 8 --text >/dev/null &
	io read --size 16M --request 12K --depth 64 --text
	wait $!
}
