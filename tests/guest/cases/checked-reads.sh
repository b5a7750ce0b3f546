# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Reads that are checked against stored fingerprints.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# decayed_volume [KEY VALUE]...: 4 MiB twice, of which block 300 is bad, and nothing cached.
decayed_volume() {
	make_volume "$@"
	io write --size 4M
	io write --offset 8M --size 4M
	restart_volume
	decay 300
}

test_a_long_read_on_a_hard_disk_finds_decay_and_a_backup_mends_all_sharers() {
	local content events
	make_volume
	io write --piece 1,300,1
	content=$(content_of 0)
	stop_volume
	decayed_volume
	events=$(dmsetup info -c --noheadings -o events v)
	io read --size 1M
	assert_counter read_blocks_checked eq 256
	assert_unreadable --offset 1M --size 1M
	assert_counter check_failures eq 1
	assert_counter bad_blocks eq 1
	dmsetup wait v "$events"
	assert_unreadable --offset $((8192 + 1200))K

	assert_fails send mend 300 "$PHYSICAL" "${content//[1-9]/0}"
	assert_fails send mend 301 "$PHYSICAL" "$content"
	send mend 300 "$PHYSICAL" "$content"
	assert_counter bad_blocks eq 0
	io read --size 4M
	io read --offset 8M --size 4M
	stop_and_check
}

test_a_short_read_is_checked_only_where_that_takes_no_request() {
	decayed_volume
	wait_until 20 counter_is samples_pending false
	io read --offset 4K --piece 1,1,1
	assert_counter read_blocks_checked eq 0
	io read --offset 1M --size 128K --any
	assert_unreadable --offset 1200K
}

test_bad_neighbours_are_not_served_from_the_read_cache() {
	decayed_volume
	decay 301 2
	io read --offset 1M --size 128K --any
	assert_unreadable --offset 1200K --size 12K
	assert_unreadable --offset 1208K
	assert_unreadable --offset 1204K
}

test_a_block_that_a_duplicate_found_bad_is_mended_only_with_its_last_content() {
	local old
	make_volume profile flash
	io write --size 4M
	old=$(content_of 0)
	restart_volume
	io write --size 2M --request 4K --scatter 4M --seed 3
	io write --seed 2
	decay 0
	io write --offset 8M --seed 2
	assert_counter bad_blocks eq 1
	assert_fails send mend 0 "$PHYSICAL" "$old"
	send mend 0 "$PHYSICAL" "$(content_of 2048)"
	io read --seed 2
}

test_on_checks_every_read_and_off_none() {
	decayed_volume profile flash
	assert_reply 'check_reads auto default off' get check_reads
	io read --size 4M --any
	set_live check_reads on
	io read --offset 512 --size 8K --any
	assert_counter read_blocks_checked eq 3
	assert_unreadable --offset $((300 * 4096 + 1024)) --size 512
}

test_decay_beside_an_overwrite_is_found() {
	decayed_volume
	io write --offset 16M --size 4M --seed 2
	restart_volume
	io write --offset 16M --size 2M --request 4K --scatter 3M --seed 3
	decay 5000
	assert_unreadable --offset 19M --size 1M
}

test_overwrites_and_a_reader_that_changes_its_buffer_raise_no_alarm() {
	local writer
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume check_reads on
	io write --size 2M
	dedup-workload write "$VOLUME" --size 1M --request 4K --scatter 2M --seed 2 --depth 4 --loop >/dev/null &
	writer=$!
	io read --size 2M --request 128K --depth 4 --any --scribble
	io read --size 2M --request 4K --depth 4 --any --scribble
	kill "$writer"
	wait "$writer"
	io write --size 64K --request 4K --scatter 2M --seed 3
	assert_counter read_blocks_checked gt 256
	cut_power data
	start_volume check_reads on
	io read --size 2M --any
	assert_counter check_failures eq 0
	assert_counter bad_blocks eq 0
}
