# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Map pages come back once they are empty.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

make_tiny_volume() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 64G
	start_volume when_full error "$@"
	counter data_blocks_total
	whole=$VALUE
}

has_all_its_space() { counter_is data_blocks_total "$whole"; }

# put_sparse GIB BLOCKS: nearly every block needs a leaf of its own.
put_sparse() { io write --offset "$1"G --size $(($2 * 4))K --request 4K --scatter 16G --depth 16 "${@:3}"; }

test_a_volume_that_is_filled_with_leaves_and_trimmed_never_runs_out() {
	local round
	make_tiny_volume policy off commit_interval_ms 600000
	for round in 0 1 2 3; do
		put_sparse $((round * 16)) 2400
		io discard --size 64G
	done
	send commit
	assert_counter data_blocks_total eq "$whole"
	assert_counter map_pages_freed gt 8000
	stop_and_check
}

test_low_space_counts_map_pages() {
	make_tiny_volume low_water_percent 50
	put_sparse 0 3000 --distinct 1 --flush
	assert_counter data_blocks_used eq 1
	assert_counter low_space eq false
	put_sparse 16 3000 --distinct 1 --flush
	assert_counter low_space eq true
	io discard --size 64G --flush
	wait_until 30 has_all_its_space
	assert_counter low_space eq false
	stop_and_check
}

test_every_level_is_freed_on_a_metadata_device() {
	local place free
	format_volume "$DATA" "$META" 4P
	start_volume commit_interval_ms 100
	for place in 0 3G 1T 600T 3P; do io write --offset $place; done
	io flush
	for place in 0 3G 1T 600T; do io discard --offset $place; done
	wait_until 30 counter_is map_pages_freed 13
	io read --offset 3P
	io write --offset 600T --seed 2 --flush
	restart_volume
	io read --offset 600T --seed 2
	io read --offset 1T --seed 0
	counter metadata_blocks_used
	free=$((VALUE - 8))
	io discard --offset 600T
	io discard --offset 3P
	send commit
	assert_counter metadata_blocks_used eq $free
	stop_and_check
}

# With one block in each leaf, leaves are freed and made all the time.
test_a_leaf_is_not_freed_under_a_write_that_is_about_to_fill_it() {
	make_volume memory 4M commit_interval_ms 1 lazy_delay_ms 10
	io model --seed "${SEED:-1}" --size 256K --regions 64 --depth 8 --rounds 150
	assert_counter map_pages_freed gt 10
	stop_and_check
}

test_a_leaf_outlasts_a_first_write_that_stalls() {
	local writer
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$META" 4G
	start_volume commit_interval_ms 600000 discard_passdown off
	io write --flush
	io discard --flush
	dmsetup suspend --nolockfs data
	dedup-workload write "$VOLUME" --offset 8K --seed 2 >/dev/null &
	writer=$!
	wait_until 30 counter_reaches write_requests 2
	send commit
	assert_counter map_pages_freed eq 0
	dmsetup resume data
	wait $writer
	restart_volume
	io read --offset 8K --seed 2
	stop_and_check
}

test_pages_that_a_crash_or_its_recount_left_empty_are_freed() {
	local freed
	make_tiny_volume commit_interval_ms 600000
	put_sparse 0 100
	put_sparse 16 100 --seed 2 --flush
	io discard --size 16G --flush
	cut_power data
	set_layer data slow 100 0 0
	start_volume commit_interval_ms 100
	io discard --offset 16G --size 16G --flush &
	assert_counter recount_pending eq true
	while counter map_pages_freed && freed=$VALUE && counter_is recount_pending true; do
		assert_eq "$freed" 0 'the pages freed during the recount'
		pause 0.2
	done
	wait $!
	set_layer data healthy
	wait_until 60 has_all_its_space
	stop_and_check
}

# A repair leaves the volume as that module does: closed, with empty leaves and no note of a sweep.
test_pages_that_an_older_module_left_are_freed_by_one_sweep() {
	make_tiny_volume commit_interval_ms 600000
	put_sparse 0 200
	put_sparse 16 200 --seed 2 --flush
	io discard --size 16G --flush
	cut_power data
	# Open groups alone are nothing to repair.
	busybox dd if=/dev/zero of=/dev/mapper/data bs=4096 count=1 conv=fsync status=none
	dedupctl repair /dev/mapper/data >/dev/null
	start_volume
	assert_counter recount_pending eq false
	wait_until 60 counter_is sweep_pending false
	assert_counter map_pages_freed gt 200
	restart_volume
	wait_until 60 counter_is sweep_pending false
	assert_counter metadata_blocks_read lt 100
	io read --offset 16G --size 800K --request 4K --scatter 16G --seed 2
}

test_changed_reports_a_region_whose_leaf_is_gone() {
	local moment
	make_volume
	io write --size 4K
	io write --offset 10M --size 4K
	io write --offset 3G --size 4K --flush
	send cursor
	read -ra moment <<<"$REPLY"
	io discard --offset 10M
	io discard --offset 3G
	send commit
	assert_counter map_pages_freed eq 3
	assert_reply '2560 512,786432 512,next 1048576' changed "${moment[@]}" 0 1048576
	restart_volume
	assert_reply '2560 784384,next 1048576' changed "${moment[@]}" 0 1048576
	send cursor
	read -ra moment <<<"$REPLY"
	assert_reply 'next 1048576' changed "${moment[@]}" 0 1048576
}
