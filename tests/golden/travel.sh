# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The guest's half of round-trip.sh.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

use_module() {
	busybox rmmod dm_dedup
	busybox insmod "$1"
}

# travel METADATA|-: the earlier module overwrites a block that this one has on record as bad.
travel() {
	local seed
	add_layer data "$DATA"
	format_volume /dev/mapper/data "$1" 1G
	start_volume
	io write --size 64K --flush
	for seed in 2 3; do
		find_physical 0
		dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --seed 9 >/dev/null
		send verify 0 1
		assert_counter bad_blocks eq 1
		stop_volume
		use_module "$BUILD/round-trip/dm-dedup.ko"
		start_volume
		io write --size 64K --seed $seed --flush
		if ((seed == 2)); then stop_volume; else cut_power data; fi
		use_module "$MODULE"
		start_volume
		io read --size 64K --seed $seed
		assert_counter bad_blocks eq 0
		# Renews the fingerprints that a crash has left stale.
		send verify 0 16
	done
	stop_and_check
	REPORT=$(dedupctl info "${VOLUME_DEVICES[@]}" --json)
	assert_reported hash eq auto
}

test_one_device_goes_to_the_earlier_module_and_back() { travel -; }
test_two_devices_go_to_the_earlier_module_and_back() { travel "$META"; }

# assert_earlier_module_refuses: the running volume, which then runs on this module again.
assert_earlier_module_refuses() {
	stop_volume
	use_module "$BUILD/round-trip/dm-dedup.ko"
	assert_fails dmsetup create v --table "$TABLE"
	use_module "$MODULE"
	start_volume
}

assert_earlier_module_reads() {
	stop_volume
	use_module "$BUILD/round-trip/dm-dedup.ko"
	start_volume
	io read "$@"
	io write --offset 8M --size 1M --seed 2
	stop_volume
	use_module "$MODULE"
	start_volume
	io read --offset 8M --size 1M --seed 2
	stop_and_check
}

test_a_volume_goes_back_only_once_it_is_unpacked() {
	make_volume
	set_live compression on
	io write --size 1M --text
	pack_regions 0
	assert_counter pack_blocks gt 0
	assert_earlier_module_refuses
	dedupctl set v compression=off
	optimize --unpack
	assert_earlier_module_reads --size 1M --text
}

test_a_volume_goes_back_only_once_its_device_has_been_reduced() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	start_volume
	io write --size 1M
	send move 0 256 40000
	dedupctl resize v --device-size 40M
	assert_earlier_module_refuses
	resize_layer data 40
	restart_volume
	assert_earlier_module_reads --size 1M
}
