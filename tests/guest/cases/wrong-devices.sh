# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The module refuses an old copy of either device, and a second writer by another path.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

copy() { busybox dd if="/dev/mapper/$1" of="/dev/mapper/$2" bs=1M conv=fsync status=none; }

# Four devices of 32 MiB: data, meta, and room for a copy of each.
make_small_pair() {
	add_layer data "$DATA" 32
	add_layer meta "$META" 32
	add_layer old-data "$SPARE" 32
	add_layer old-meta "$HUGE" 32
	format_volume /dev/mapper/data /dev/mapper/meta 1G
}

# assert_refused DATA METADATA WORDS [OPTION OF dmsetup]...
assert_refused() {
	assert_fails dmsetup create other "${@:4}" --table "0 $VOLUME_SECTORS dedup $1 $2"
	assert_contains "$(busybox dmesg | busybox tail -n 3)" "$3"
}

# refuse_old_copies END_OF_THE_LATER_RUN...
refuse_old_copies() {
	make_small_pair
	start_volume
	io write --size 64K
	stop_volume
	copy data old-data
	copy meta old-meta
	start_volume
	io write --size 64K --seed 2 --flush
	"$@"
	assert_refused /dev/mapper/{data,old-meta} 'metadata device is older'
	assert_refused /dev/mapper/{data,old-meta} 'metadata device is older' --readonly
	assert_refused /dev/mapper/{old-data,meta} 'data device is older'
	start_volume
	io read --size 64K --seed 2
	stop_volume
	VOLUME_DATA=/dev/mapper/old-data VOLUME_META=/dev/mapper/old-meta
	start_volume
	io read --size 64K
}

test_an_old_copy_of_either_device_is_refused() { refuse_old_copies stop_volume; }
test_an_old_copy_is_refused_after_a_crash_too() { refuse_old_copies cut_power data meta; }

test_a_copy_taken_during_a_run_is_refused_after_its_end() {
	make_small_pair
	start_volume
	copy data old-data
	copy meta old-meta
	stop_volume
	assert_refused /dev/mapper/{data,old-meta} 'metadata device is older'
	assert_refused /dev/mapper/{old-data,meta} 'data device is older'
}

test_a_start_that_could_not_stamp_the_data_device_is_no_mistake() {
	make_small_pair
	start_volume
	set_layer data failing writes
	stop_volume
	start_volume
	assert_counter mode eq ro
	stop_volume
	set_layer data healthy
	start_volume
	assert_counter mode eq rw
}

test_one_disk_gets_one_writer_whatever_its_paths() {
	local table
	add_layer first "$DATA"
	add_layer second "$DATA"
	format_volume /dev/mapper/first - 1G
	start_volume
	assert_refused /dev/mapper/second - 'this UUID is already running'
	table="0 $VOLUME_SECTORS dedup /dev/mapper/second -"
	dmsetup create other --readonly --table "$table"
	assert_fails dmsetup load other --table "$table"
	reload_volume
	stop_volume
	dmsetup load other --table "$table"
	volume_table
	assert_fails dmsetup create v --table "$TABLE"
}
