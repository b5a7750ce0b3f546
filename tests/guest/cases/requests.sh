# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Each kind of request, and what it costs the device below.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

test_data_survives_a_restart_and_the_rest_reads_as_zeros() {
	make_volume
	io write --offset 1M --size 8M --request 4M
	restart_volume
	io read --offset 1M --size 8M --request 68K --depth 8
	io read --size 1M --seed 0
	io read --offset 9M --size 4M --seed 0
	assert_fails io read --offset 1M --seed 2
	assert_contains "$OUTPUT" 'wrong data at byte 1048576'
	stop_and_check
}

test_a_recycled_device_shows_nothing_of_its_past() {
	dedup-workload write "$DATA" --size 32M --seed 9 >/dev/null
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 1G
	start_volume
	io write --offset 1536 --size 512 --flush
	io read --size 1536 --seed 0
	io read --offset 1536 --size 512
	io read --offset 2K --size 4M --seed 0
	stop_and_check
}

test_zeros_and_discards_free_space_and_read_as_zeros() {
	make_volume
	io write --size 4M --seed 0 --flush
	assert_counter logical_blocks_mapped eq 0
	io write --size 4M --flush
	assert_counter data_blocks_used eq 1024
	io write --size 1M --seed 0
	io discard --offset 1M --size 1M
	io zero --offset 2M --size 1M --flush
	assert_counter data_blocks_used eq 256
	assert_counter data_blocks_saved eq 0
	restart_volume
	io read --size 3M --seed 0
	stop_and_check
}

test_a_discard_of_part_of_a_block_keeps_the_rest() {
	make_volume profile flash
	io write --size 16K --distinct 1
	io discard --offset 3K --size 6K
	io read --size 3K --distinct 1
	io read --offset 3K --size 6K --seed 0
	io read --offset 9K --size 7K --distinct 1
	io discard --size 3K --request 512 --depth 6 --flush
	assert_counter logical_blocks_mapped eq 2
	stop_and_check
}

test_an_unshared_block_is_overwritten_in_place() {
	make_volume lazy_delay_ms 300000
	io write --size 4M --flush
	mark_requests "$DATA"
	io write --size 4M --seed 2 --request 4K --scatter 4M --depth 8 --flush
	count_requests "$DATA"
	assert_counter blocks_written_in_place eq 1024
	assert_le "$BLOCKS_WRITTEN" 1028 'blocks written'
	io read --size 4M --seed 2 --request 4K --scatter 4M --depth 8
	stop_and_check
}

test_large_requests_stay_whole_and_cached_reads_are_not_queued() {
	local queued
	make_volume
	io write --size 16M --flush
	assert_counter write_requests le 32
	counter read_requests_queued
	queued=$VALUE
	mark_requests "$DATA"
	io read --size 16M --request 512K
	count_requests "$DATA"
	assert_le "$READS" 44 'reads below, for 32 above,'
	assert_counter read_requests_queued eq "$queued"
	stop_and_check
}

# Uncommitted entries die with the volume's memory, so only a commit can have saved these.
test_flush_fua_strong_persistence_and_the_timer_each_make_a_write_durable() {
	local way commits
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	for way in flush fua persistence timer; do
		start_volume commit_interval_ms 3600000
		io discard --size 1M --flush
		counter commits
		commits=$VALUE
		case $way in
		persistence) set_live persistence strong ;;
		timer) set_live commit_interval_ms 100 ;;
		esac
		# The second half is dropped as duplicates.
		case $way in
		flush | fua) io write --size 128K --request 64K --distinct 16 "--$way" ;;
		persistence) io write --size 128K --request 64K --distinct 16 ;;
		timer)
			io write --size 128K --distinct 16
			wait_until 10 commits_exceed "$commits"
			;;
		esac
		cut_power data
		start_volume
		io read --size 128K --distinct 16
		stop_and_check
	done
}

commits_exceed() { counter commits && ((VALUE > $1)); }

test_a_power_cut_loses_only_unflushed_writes_and_the_recount_frees_their_space() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	start_volume commit_interval_ms 3600000
	io write --size 2M --distinct 256 --flush
	io write --offset 2M --size 2M --seed 2
	cut_power data
	check_volume
	start_volume
	io read --size 2M --distinct 256
	io read --offset 2M --size 2M --seed 0
	wait_for_recount
	assert_counter data_blocks_used eq 256
	assert_counter logical_blocks_mapped eq 512
	stop_and_check
}

test_a_flush_reaches_the_disk_after_an_overwrite_in_place() {
	make_volume
	io write --flush
	io write --seed 2 --flush
	mark_requests "$DATA"
	io write --seed 3 --flush
	count_requests "$DATA"
	assert_eq "$FLUSHES" 1 flushes
	stop_and_check
}

# assert_metadata_sectors SECTORS OPTION...: a flushed write with these options writes that many.
assert_metadata_sectors() {
	local before after
	find_sysfs "$META"
	read -ra before <"$FOUND/stat"
	io write "${@:2}" --flush
	read -ra after <"$FOUND/stat"
	assert_eq $((after[6] - before[6])) "$1" 'the sectors of metadata'
}

test_a_commit_writes_only_the_sectors_of_a_map_page_that_changed() {
	add_layer data "$DATA"
	add_layer meta "$META"
	format_volume /dev/mapper/data /dev/mapper/meta 4G
	start_volume lazy_delay_ms 3600000
	io write --flush
	assert_metadata_sectors 1 --offset 1M --seed 2
	# A sector has 64 entries.
	assert_metadata_sectors 2 --offset $((63 * 4))K --size 8K --seed 3
	cut_power data meta
	start_volume
	io read
	io read --offset 1M --seed 2
	io read --offset $((63 * 4))K --size 8K --seed 3
	stop_and_check
}

test_a_lone_writer_never_waits_for_company() {
	make_volume persistence strong anticipation_us 1000000
	io write --size 256K --request 4K
	set_live persistence weak
	io write --offset 1M --size 256K --request 4K --seed 2 --flush-each
	assert_counter commits_anticipated eq 0
	stop_and_check
}

# polled_fio OPTION...: each job covers 4 MiB.
polled_fio() {
	fio --filename="$VOLUME" --direct=1 --ioengine=io_uring --hipri --thread --size=4M --iodepth=8 \
		--verify=pattern --verify_fatal=1 --verify_state_save=0 --output=fio.log "$@" || fail "$(<fio.log)"
}

# Older kernels add REQ_NOWAIT to them, which dm-flakey does not take either.
polls_targets_that_wait() {
	local status=0
	modprobe dm-flakey
	dmsetup create probe --table "0 2048 flakey /dev/nullb0 0 1 0"
	fio --name=probe --filename=/dev/mapper/probe --direct=1 --ioengine=io_uring --hipri --thread \
		--size=4K &>/dev/null || status=$?
	dmsetup remove probe
	return "$status"
}

# Nothing completes a polled request below unless someone polls for it, and dm does so only for
# those that map() has remapped.
test_polled_requests_complete() {
	modprobe null_blk gb=1 memory_backed=1 poll_queues=1 || skip "this kernel has no null_blk"
	if ! polls_targets_that_wait; then
		busybox rmmod null_blk
		skip "this kernel refuses polled requests for every target that may wait"
	fi
	format_volume /dev/nullb0 - 4G
	start_volume
	assert_eq "$(<"$SYSFS/../queue/io_poll")" 1 "the volume's io_poll"
	polled_fio --name=write --rw=write --bs=64k --verify_pattern=%o --do_verify=0
	# With no map page cached, the first reads are queued. All are split, and the last are holes.
	restart_volume
	polled_fio --name=read --rw=randread --bs=64k --verify_pattern=%o \
		--name=holes --offset=1G --rw=randread --bs=64k --verify_pattern=0x00
	assert_counter read_requests_queued gt 0
	stop_and_check
	busybox rmmod null_blk
}
