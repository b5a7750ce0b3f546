# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Devices that fail.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

FLUSHED=(--size 1M --distinct 128)

# faulty_volume DEVICES [KEY VALUE]...: holds FLUSHED, over the layers 'data' and maybe 'meta'.
faulty_volume() {
	local meta=-
	add_layer data "$DATA"
	if (($1 == 2)); then
		add_layer meta "$META"
		meta=/dev/mapper/meta
	fi
	format_volume /dev/mapper/data "$meta" 4G
	start_volume commit_interval_ms 3600000 lazy_delay_ms 3600000 "${@:2}"
	io write "${FLUSHED[@]}" --flush
}

assert_io_error() {
	assert_fails io "$@"
	assert_contains "$OUTPUT" 'Input/output error'
}

test_a_failed_data_read_fails_only_that_request() {
	faulty_volume 2
	restart_volume
	set_layer data failing reads
	assert_io_error read
	assert_io_error write --offset 512 --size 512 --seed 2
	io read --offset 1M --seed 0
	io write --offset 2M --seed 3
	assert_counter io_errors ge 2
	set_layer data healthy
	io read "${FLUSHED[@]}" --flush
	assert_counter mode eq rw
	stop_and_check
}

test_a_match_that_cannot_be_compared_is_not_shared() {
	faulty_volume 2 verify always
	set_layer data failing reads
	io write --offset 2M "${FLUSHED[@]}" --flush
	assert_counter data_blocks_used ge 256
	set_layer data healthy
	io read --offset 2M "${FLUSHED[@]}"
	stop_and_check
}

test_a_failed_data_write_publishes_no_entry_and_no_fingerprint() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$META" 4G
	start_volume
	io write --size 64K --flush
	set_layer data failing writes
	assert_io_error write --size 64K --seed 2
	assert_io_error write --offset 1M --size 64K --seed 3
	set_layer data healthy
	assert_counter mode eq rw
	io read --size 64K --or 2
	io read --offset 1M --size 64K --seed 0
	# These would link to the blocks that were never written, had they been indexed.
	io write --offset 2M --size 64K --seed 2
	io write --offset 3M --size 64K --seed 3 --flush
	io read --offset 2M --size 64K --seed 2
	io read --offset 3M --size 64K --seed 3
	assert_counter data_blocks_used eq 48
	stop_and_check
	dedupctl verify "${VOLUME_DEVICES[@]}"
}

test_an_unreadable_map_page_fails_its_requests_and_is_never_taken_for_zeros() {
	faulty_volume 2
	restart_volume
	set_layer meta failing reads
	assert_io_error read
	assert_io_error write --seed 2
	assert_io_error discard
	set_layer meta healthy
	io read "${FLUSHED[@]}"
	io write --offset 2M --seed 2 --flush
	assert_counter mode eq rw
	stop_and_check
}

# The page of incidents is all that may still be written, so it goes to another disk.
divert_incidents() {
	local page=$(((256 + 56) * 8))
	find_sectors "$DATA"
	dmsetup load data <<-EOF
		0 $page linear $DATA 0
		$page 8 linear $SPARE 0
		$((page + 8)) $((SECTORS - page - 8)) linear $DATA $((page + 8))
	EOF
	dmsetup resume --nolockfs data
}

# ends_writing DEVICES LAYER writes|flushes
ends_writing() {
	local events
	faulty_volume "$1"
	io write --offset 4M --size 64K --seed 2 --flush
	# None of this is flushed: new blocks, a link, and a discard that must free nothing.
	io write --offset 8M --size 64K --seed 3
	io write --offset 12M --size 64K --seed 2
	io discard --offset 4M --size 64K
	events=$(dmsetup info -c --noheadings -o events v)
	set_layer "$2" failing "$3"
	assert_io_error flush
	if (($1 == 1)); then divert_incidents; else set_layer "$2" healthy; fi
	assert_contains "$(dmsetup status --noflush v)" ' dedup ro '
	assert_gt "$(dmsetup info -c --noheadings -o events v)" "$events" 'dm events'
	mark_requests "$DATA"
	assert_io_error flush
	assert_fails io write --seed 4
	assert_fails io discard
	reads_old_or_new
	reload_volume
	assert_counter mode eq ro
	stop_volume
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN $BLOCKS_DISCARDED" '0 0' 'blocks written and discarded while ro'
	check_volume
	start_volume
	io write --offset 16M --size 1M --seed 5 --flush
	reads_old_or_new
	stop_and_check
}

reads_old_or_new() {
	io read "${FLUSHED[@]}"
	io read --offset 4M --size 64K --seed 2 --or 0
	io read --offset 8M --size 64K --seed 3 --or 0
	io read --offset 12M --size 64K --seed 2 --or 0
}

test_a_failed_flush_ends_writing() { ends_writing 1 data flushes; }
test_a_failed_flush_of_the_data_device_ends_writing() { ends_writing 2 data flushes; }
test_a_failed_flush_of_the_metadata_device_ends_writing() { ends_writing 2 meta flushes; }
test_a_failed_metadata_write_ends_writing() { ends_writing 1 data writes; }
test_a_failed_write_to_the_metadata_device_ends_writing() { ends_writing 2 meta writes; }

test_fua_and_strong_writes_fail_when_they_cannot_be_made_durable() {
	faulty_volume 2
	set_layer meta failing flushes
	assert_io_error write --offset 2M "${FLUSHED[@]}" --fua
	cut_power meta
	start_volume persistence strong
	wait_for_recount
	set_layer data failing flushes
	assert_io_error write --offset 4M --seed 2
	assert_counter mode eq ro
	io read "${FLUSHED[@]}"
}

test_a_commit_that_nobody_waits_for_still_reports_its_failure() {
	faulty_volume 2
	set_layer meta failing writes
	io write --offset 1M --seed 2
	set_live commit_interval_ms 10
	wait_until 10 counter_is mode ro
	set_layer meta healthy
	assert_io_error flush
}

test_a_superblock_lost_while_suspended_fails_all_io_until_a_restart() {
	faulty_volume 1
	dmsetup suspend v
	set_layer data failing reads
	dmsetup resume v
	set_layer data healthy
	assert_counter mode eq fail
	assert_io_error read
	assert_io_error write --seed 2
	stop_volume
	start_volume
	io read "${FLUSHED[@]}"
	stop_and_check
}

test_a_device_that_comes_and_goes_under_load_never_gives_wrong_data() {
	local shape=(--offset 4M --size 2M --request 8K --scatter 1G --duplicates 30 --depth 16)
	faulty_volume 2
	io write "${shape[@]}" --seed 2 --flush
	set_layer data failing writes
	dedup-workload write "$VOLUME" "${shape[@]}" --seed 3 --keep-going --loop >writer &
	for _ in 1 2; do
		io read "${shape[@]}" --seed 3 --or 2
		set_layer data failing reads
		set_layer data failing writes
	done
	set_layer data healthy
	kill $!
	wait $!
	assert_matches "$(<writer)" 'failed=[1-9]'
	io read "${shape[@]}" --seed 3 --or 2
	io write "${shape[@]}" --seed 3 --flush
	restart_volume
	io read "${shape[@]}" --seed 3
	io read "${FLUSHED[@]}"
	stop_and_check
}

test_verify_on_a_read_only_volume_tells_a_crash_from_damage() {
	local physical
	add_layer data "$HUGE" 16384
	add_layer meta "$META"
	format_volume /dev/mapper/data /dev/mapper/meta 4G
	start_volume lazy_delay_ms 3600000
	io write
	# On so large a device this goes to another group, whose fingerprints the crash leaves stale.
	io write --offset 3G --size 64K --seed 2
	reload_volume
	io write --offset 3G --size 64K --seed 3 --flush
	cut_power data meta
	dedupctl start v "${VOLUME_DEVICES[@]}" --read-only
	io read --offset 3G --size 64K --seed 3
	assert_status 0 dedupctl verify v
	read -r _ physical _ <<<"$(dmsetup message v 0 map 0 1)"
	dedup-workload write "$HUGE" --offset $((physical * 4096)) --seed 9 >/dev/null
	assert_status 1 dedupctl verify v
	assert_contains "$OUTPUT" mismatch
}
