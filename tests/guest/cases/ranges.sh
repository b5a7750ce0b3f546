# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Named and protected ranges.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# range_refused WORDS ARGUMENT...
range_refused() {
	assert_status 1 dedupctl range v "${@:2}"
	assert_contains "$OUTPUT" "$1"
}

assert_used() {
	io flush
	assert_counter data_blocks_used eq "$1"
}

test_a_range_is_a_stream_under_any_label() {
	local label=$'my "vm" \\ $(x)\n\303\251' json
	make_volume
	dedupctl range v add "$label" 1G 1M
	dedupctl range v add list 0 4K --protect
	io write --offset 1G --size 64K --request 4K --distinct 4
	io write --offset 3G
	json=$(dedupctl stats v --json)
	jq -e --arg text "$label" '.streams | any(.label == null and .start == 3221225472) and
		any(.label == $text and .length == 1048576 and .write_requests == 16 and
			.blocks_deduplicated == 12 and (.protect | not))' <<<"$json" || fail "$json"
	assert_matches "$(dedupctl range v list --brief)" '0 +4096 +yes +list.1073741824 +1048576 +no +my.*x0a'
	dedupctl range v remove "$label"
	assert_matches "$(dedupctl range v list --brief)" 'list$'
}

test_a_range_that_does_not_fit_is_refused_by_the_tool_and_the_module() {
	local words
	make_volume
	dedupctl range v add a 1M 1M
	range_refused "overlaps another ('a'" add b 0 1028K
	range_refused 'same label' add a 1M 1M --protect
	range_refused 'beyond the volume' add b 4G 4K
	range_refused "No range has the label 'b'" remove b
	for words in 'add 62 511 1' 'add 61 0 1' 'add 62 0 0' 'add 62 1 18446744073709551615' 'remove 62'; do
		assert_fails dmsetup message v 0 "range $words"
	done
	stop_volume
	dedupctl start v "$DATA" --read-only
	range_refused 'cannot be written' remove a
	assert_matches "$(dedupctl range v list --brief)" $'LABEL\n1048576 +1048576 +no +a$'
}

test_ranges_outlast_a_restart_and_a_crash() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume
	dedupctl range v add gone 0 1M
	dedupctl range v add kept 1M 1M
	restart_volume
	dedupctl range v remove gone
	dedupctl range v add late 2M 1M --protect
	cut_power data
	check_volume
	start_volume
	assert_matches "$(dedupctl range v list --brief)" $'LABEL\n1048576 +1048576 +no +kept\n2097152 +1048576 +yes +late$'
}

soak_a_volume_holds_96_ranges() {
	local i
	make_volume
	for i in {1..96}; do dedupctl range v add "r$i" "${i}M" 4K; done
	restart_volume
	range_refused 'at most 96' add more 0 4K
	assert_fails dmsetup message v 0 range add 61 0 1
	dedupctl range v remove r50
	dedupctl range v add more 0 4K
	assert_eq "$(dedupctl range v list --json | jq length)" 96
}

test_protected_blocks_are_shared_in_neither_direction_even_after_a_restart() {
	make_volume profile flash
	dedupctl range v add spare 64K 64K --protect
	# One request that crosses both ends of the range.
	io write --size 192K --distinct 1
	assert_used 17
	io write --offset 64K --size 64K --seed 2
	restart_volume
	wait_until 60 counter_is samples_pending false
	io write --offset 1G --size 64K --seed 2
	assert_used 33
	io write --offset 64K --size 64K --distinct 1
	assert_used 33
	io read --size 192K --distinct 1
	stop_and_check
	assert_matches "$(dedupctl verify "$DATA")" 'Matching +33 '
	start_volume
	dedupctl range v remove spare
	io write --size 192K --distinct 1 --seed 3
	assert_used 17
}

test_protecting_unshares_what_was_shared_and_hides_what_was_not() {
	make_volume
	io write --size 2M
	io write --offset 1G --size 2M
	io write --offset 2G --size 64K --seed 2
	assert_used 528
	dedupctl range v add spare 1G 2G --protect
	assert_used 1040
	io write --offset 3G --size 64K --seed 2
	assert_used 1056
	restart_volume
	wait_until 60 counter_is samples_pending false
	io discard --size 2M --flush
	io write --size 2M
	assert_used 1056
	io read --offset 1G --size 2M
	io read --offset 2G --size 64K --seed 2
	stop_and_check
}

test_a_crash_right_after_protecting_leaves_no_way_to_the_blocks() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume lazy_delay_ms 600000
	io write --size 256K
	restart_volume
	dedupctl range v add spare 0 256K --protect
	cut_power data
	start_volume
	wait_for_recount
	wait_until 60 counter_is samples_pending false
	io write --offset 1G --size 256K
	assert_used 128
	stop_and_check
}

test_data_is_found_again_once_its_range_is_removed() {
	make_volume
	dedupctl range v add spare 0 256K --protect
	io write --size 256K
	dedupctl range v remove spare
	restart_volume
	wait_until 60 counter_is samples_pending false
	io write --offset 1G --size 256K
	assert_used 64
}

test_protecting_without_space_says_how_to_finish() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 4G
	start_volume
	io write --size 16M --distinct 1
	io write --offset 1G --size 20M --seed 2 --flush
	range_refused 'discard data elsewhere, then run this command again' add spare 0 16M --protect
	io read --size 16M --distinct 1
	io discard --offset 1G --size 20M
	dedupctl range v add spare 0 16M --protect
	assert_used 4096
	io read --size 16M --distinct 1
	stop_and_check
}
