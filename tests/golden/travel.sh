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
