# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Devices below that have ways of their own: coarse discards, write-zeroes, refused readahead.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# add_scsi_disk PARAMETER...: sets DISK to one of 64 MiB, which lasts until the test ends.
add_scsi_disk() {
	modprobe -a sd_mod
	modprobe scsi_debug dev_size_mb=64 delay=0 "$@"
	trap 'dmsetup remove v 2>/dev/null; busybox rmmod scsi_debug' EXIT
	wait_until 20 test -e /dev/sda
	DISK=/dev/sda
}

test_a_disk_with_write_zeroes_takes_the_table() {
	add_scsi_disk lbpws=1 lbprz=1
	format_volume "$DISK" - 1G
	start_volume
	io write --size 64K
	io zero --size 64K
	io read --size 64K --seed 0
}

# The sectors that the disk has provisioned, from its list of ranges of units.
count_provisioned() {
	local range
	PROVISIONED=0
	for range in $(busybox tr , ' ' </sys/bus/pseudo/drivers/scsi_debug/map); do
		((PROVISIONED += (${range#*-} - ${range%-*} + 1) * $1))
	done
}

has_passed_down() { counter blocks_passed_down && ((VALUE >= $1)); }

test_a_thin_disk_gets_back_units_that_were_freed_bit_by_bit() {
	local before part
	add_scsi_disk lbpu=1 unmap_granularity=384
	format_volume "$DISK" "$META" 1G
	start_volume
	io write --size 3M --flush
	count_provisioned 384
	before=$PROVISIONED
	# Each commit frees less than a unit of 192 KiB.
	io write --size 2M --request 64K --seed 0 --flush-each
	dmsetup suspend v
	count_provisioned 384
	assert_ge $((before - PROVISIONED)) $((9 * 384)) 'the sectors given back'
	dmsetup resume v
	for part in 0 1; do io read --offset $((2048 + part * 512))K --piece 1,$((512 + part * 128)),128; done
}

test_no_discard_is_dropped_while_the_device_is_far_behind() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$META" 1G
	start_volume
	io write --size 20M --flush
	dmsetup suspend data
	io write --size 20M --request 4K --seed 0 --flush-each
	dmsetup resume data
	wait_until 60 has_passed_down 5120
}

test_refused_readahead_is_no_error() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$META" 1G
	start_volume
	io write --size 1M --flush
	# dm-error fails readahead like any read, and so does the read that follows.
	set_layer data failing reads
	assert_fails busybox dd if="$VOLUME" of=/dev/null bs=4K count=1
	counter read_requests
	assert_counter io_errors eq $((VALUE - 1))
	assert_matches "$(dmsetup message v 0 cause)" '^error a read of 4096 bytes at byte 0 failed'
}
