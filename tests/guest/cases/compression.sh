# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Compression as users see it. tests/unit/pass has the finer points of policy.
# A pack of 32 blocks of --text takes 8, so a region takes 128.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

compressed_volume() {
	format_volume "${1:-$DATA}" - 4G --compression
	start_volume
}

test_optimize_packs_clones_once_and_unpacks_them_shared() {
	compressed_volume
	io write --size 2M --text
	io write --offset 2M --size 1M --seed 2
	send clone 0 2000 768
	optimize
	assert_reported regions_not_packed ge 2
	days_pass 1
	assert_status 0 dedupctl optimize v
	days_pass -1
	assert_contains "$OUTPUT" '2.0 MiB into 512.0 KiB; 1.0 MiB did not compress'
	assert_counter data_blocks_used eq $((128 + 256))
	assert_status 0 dedupctl stats v
	assert_matches "$OUTPUT" 'Duplicates save +3.0 MiB.*Compression saves +1.5 MiB more'

	assert_status 1 dedupctl optimize v --unpack
	assert_contains "$OUTPUT" 'dedupctl set v compression=off'
	set_live compression off
	optimize --unpack
	assert_reported unpacked_blocks eq 512
	assert_counter data_blocks_used eq 768
	assert_counter packs_feature eq false
	io read --offset $((2000 * 4096)) --size 2M --text
	stop_and_check
}

test_reports_suggest_compression_and_then_show_it() {
	make_volume
	dedupctl range v add first 0 2M
	io write --size 8M --text
	optimize
	assert_status 0 dedupctl stats v
	assert_contains "$OUTPUT" 'compression would save about 6.0 MiB'
	dedupctl set v compression=on
	optimize --all
	assert_status 0 dedupctl stats v --json
	assert_contains "$OUTPUT" '"compression_would_save_blocks": null'
	assert_status 0 dedupctl range v list
	assert_matches "$OUTPUT" '2.0 MiB +512.0 KiB +0 B +1.5 MiB +no +first'
	assert_status 0 dedupctl map v 4K 4K
	assert_contains "$OUTPUT" 'at 4096 in a pack of 131072 in 32768, with 32 references'
	assert_status 0 dedupctl metrics
	assert_contains "$OUTPUT" 'dedup_compression_blocks_saved{volume="v"} 1536'
	assert_status 2 dedupctl optimize v --all --unpack
	stop_and_check
	assert_status 0 dedupctl info "$DATA"
	assert_matches "$OUTPUT" 'Compression saves +6.0 MiB more.*optimize --unpack'
}

test_the_daemon_packs_repacks_and_unpacks_what_becomes_hot() {
	compressed_volume
	io write --size 4M --text --flush
	io write --offset 4M --size 1M --seed 2 --flush
	send clone 0 4096 1024
	start_daemon 'interval_seconds = 1'
	set_live settle_seconds 2
	wait_for_log 'Packed 4.0 MiB'
	assert_counter data_blocks_used eq $((256 + 256))

	# Each block twice, which is well above hot_reads.
	for _ in 1 2; do io read --size 2M --request 4K --scatter 2M --any; done
	wait_for_log 'unpacked 2.0 MiB'
	assert_counter data_blocks_used eq $((512 + 128 + 256))

	for place in 2M 18M; do io discard --offset $place --size 1920K --request 4K --scatter 2M --flush; done
	wait_until 90 counter_is pack_blocks 8
	assert_counter background_blocks_incompressible eq 256
	stop_daemon
	io read --offset 16M --size 2M --text
	stop_and_check
}

test_a_full_volume_of_shared_data_makes_room_and_refuses_to_unpack() {
	add_layer small "$DATA" 32
	compressed_volume /dev/mapper/small
	set_live when_full error
	assert_fails dedup-workload write "$VOLUME" --size 32M --request 64K --text
	dedupctl clone v 0 1G 32M --force
	optimize
	assert_counter low_space eq false
	assert_counter mode eq rw
	io write --offset 2G --size 8M --seed 3
	dedupctl set v compression=off
	assert_status 1 dedupctl optimize v --unpack
	assert_contains "$OUTPUT" 'Nothing was unpacked'
	assert_counter background_blocks_moved eq 0
	io read --offset 1G --size 24M --text
	stop_and_check
}

test_a_pass_that_is_killed_is_finished_by_the_next() {
	local clone
	compressed_volume
	io write --size 8M --text
	for clone in 1 2 3; do dedupctl clone v 0 $((clone * 10))M 8M; done
	dedupctl optimize v --all >/dev/null &
	until counter_reaches background_blocks_packed 600; do :; done
	kill -9 $!
	wait $! || true
	restart_volume
	optimize --all
	# The kill may leave one short pack.
	assert_counter data_blocks_used le $((4 * 128 + 2))
	io read --offset 30M --size 8M --text
	stop_and_check
}

test_health_tells_of_a_damaged_pack_which_stops_unpacking() {
	compressed_volume
	io write --size 2M --text
	optimize --all
	restart_volume
	find_physical 0
	dedup-workload write "$DATA" --offset $((((PHYSICAL >> 5 & (1 << 44) - 1) + 1) * 4096)) --size 4K
	assert_fails dedup-workload read "$VOLUME" --size 4K --any
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'the device gave wrong data'
	dedupctl set v compression=off
	assert_status 1 dedupctl optimize v --unpack
	assert_contains "$OUTPUT" '1.9 MiB was unpacked, but some packs remain'
	io discard --size 128K
	optimize --unpack
	assert_counter packs_feature eq false
	stop_and_check
}
