# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The smallest and the largest volumes, and devices of other kinds.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# Writes at both ends and between them, and finds it all after a restart.
holds_data_throughout() {
	local last=$((VOLUME_SECTORS * 512 - 1048576))
	local scattered=(--offset 1M --size 1M --request 4K --scatter $((last - 1048576)) --seed 3 --depth 8)
	start_volume
	io write --size 1M
	io write --offset "$last" --size 1M --seed 2
	io write "${scattered[@]}"
	assert_fails io write --offset $((last + 1048576))
	restart_volume
	io read --size 1M
	io read --offset "$last" --size 1M --seed 2
	io read "${scattered[@]}"
	assert_counter data_blocks_used eq 768
}

test_a_32_mib_device_is_enough() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 1G
	holds_data_throughout
	stop_and_check
}

test_two_32_mib_devices_are_enough() {
	add_layer data "$DATA" 32
	add_layer meta "$META" 32
	format_volume /dev/mapper/data /dev/mapper/meta 1G
	holds_data_throughout
	stop_and_check
}

test_a_volume_of_4_pib_works_to_its_last_block() {
	format_volume "$DATA" - 4P
	holds_data_throughout
	io discard --offset $(((1 << 52) - (1 << 20))) --size 1M --flush
	assert_counter data_blocks_used eq 512
	stop_and_check
}

test_formatting_1_tib_writes_no_more_than_formatting_1_gib() {
	local small
	mark_requests "$DATA"
	format_volume "$DATA" - 1G
	count_requests "$DATA"
	small=$BLOCKS_WRITTEN
	mark_requests "$HUGE"
	format_volume "$HUGE" - 1T
	count_requests "$HUGE"
	assert_le "$BLOCKS_WRITTEN" "$small" 'blocks written'
	holds_data_throughout
	stop_and_check
}

test_a_metadata_device_takes_all_the_metadata_writes() {
	format_volume "$DATA" "$META" 4G
	start_volume lazy_delay_ms 0
	mark_requests "$DATA"
	io write --size 1M --request 16K --scatter 4G --flush-each
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 256 'blocks written to the data device'
	stop_and_check
}

test_sectors_are_512_bytes_unless_formatted_otherwise() {
	local logical physical
	make_volume
	read -r logical <"$SYSFS/../queue/logical_block_size"
	read -r physical <"$SYSFS/../queue/physical_block_size"
	assert_eq "$logical $physical" '512 4096' 'sector sizes'
	stop_volume
	format_volume "$DATA" - 1G --sector-size 4096
	holds_data_throughout
	assert_fails io write --size 512
	assert_contains "$OUTPUT" 'Invalid argument'
	stop_and_check
}

test_a_device_with_4096_byte_sectors_can_hold_a_volume() {
	local loop
	modprobe loop
	loop=$(losetup --find --show --sector-size 4096 "$DATA")
	format_volume "$loop" - 1G --sector-size 4096
	holds_data_throughout
	stop_and_check
}
