# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Growing a running volume.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# growable_volume METADATA|- [KEY VALUE]...: 1 GiB on 32 MiB of a huge disk.
growable_volume() {
	local metadata=-
	add_layer data "$HUGE" 32
	[[ $1 == - ]] || { add_layer meta "$1" 32 && metadata=/dev/mapper/meta; }
	format_volume /dev/mapper/data "$metadata" 1G
	start_volume "${@:2}"
}

resize() {
	dedupctl resize v "$@"
	find_sectors "$VOLUME"
	VOLUME_SECTORS=$SECTORS
}

# assert_sizes LOGICAL DATA METADATA: in MiB.
assert_sizes() {
	send sizes
	assert_eq "$REPLY" "$(($1 * 256)) $(($2 * 256)) $(($3 * 256))" sizes
	find_sectors "$VOLUME"
	assert_eq "$SECTORS" $(($1 * 2048)) sectors
}

grows_under_load() {
	local step reader writer metadata=0
	growable_volume "$1" when_full error
	io write --size 4M
	dedup-workload read "$VOLUME" --size 4M --request 64K --depth 2 --loop &
	reader=$!
	dedup-workload write "$VOLUME" --offset 8M --size 4M --request 64K --depth 2 --seed 2 --loop &
	writer=$!
	wait_until 60 counter_reaches logical_blocks_mapped 2048
	# Within a group, to its end, into a tail too short to be one, and beyond.
	for step in 2:77 3:128 4:129 5:700; do
		resize_layer data "${step#*:}"
		[[ $1 == - ]] || { metadata=$((32 * ${step%:*})) && resize_layer meta "$metadata"; }
		resize --size "${step%:*}G"
		assert_sizes $((${step%:*} * 1024)) "${step#*:}" "$metadata"
		io write --offset $((${step%:*} * 1024 - 6))M --size 6M --seed "1${step%:*}"
	done
	kill "$reader" "$writer"
	wait "$reader"
	wait "$writer"
	assert_counter io_errors eq 0
	restart_volume
	io read --offset 8M --size 4M --seed 2
	for step in 2 3 4 5; do io read --offset $((step * 1024 - 6))M --size 6M --seed "1$step"; done
	stop_and_check
}

soak_one_device_grows_under_load() { grows_under_load -; }
test_two_devices_grow_under_load() { grows_under_load "$META"; }

test_a_mounted_filesystem_grows_with_the_volume() {
	growable_volume -
	mkfs.ext4 -q -J size=4 -N 1024 "$VOLUME"
	mount -t ext4 "$VOLUME" "$MNT"
	dedup-workload write "$SPARE" --size 40M
	dd if="$SPARE" of="$MNT/early" bs=1M count=12 status=none &
	resize_layer data 200
	resize --size 2G
	wait $!
	resize2fs "$VOLUME"
	assert_gt "$(busybox stat -fc %b "$MNT")" 500000 'blocks of the filesystem'
	dd if="$SPARE" of="$MNT/late" bs=1M count=40 conv=fsync status=none
	busybox umount "$MNT"
	restart_volume
	e2fsck -fn "$VOLUME"
	mount -t ext4 "$VOLUME" "$MNT"
	cmp -n 12M "$SPARE" "$MNT/early"
	cmp -n 40M "$SPARE" "$MNT/late"
}

test_writes_queued_on_a_full_volume_go_on_once_it_has_grown() {
	growable_volume - when_full queue
	io write --size 40M --depth 4 --flush &
	wait_until 60 counter_is mode out_of_space
	resize_layer data 64
	resize
	wait $!
	assert_counter mode eq rw
	assert_counter no_space_errors eq 0
	assert_counter low_space eq false
	assert_sizes 1024 64 0
	io read --size 40M
	stop_and_check
}

test_a_volume_grows_far_past_its_first_size_and_survives_a_crash() {
	growable_volume -
	io write --size 8M --flush
	resize_layer data $((1 << 20))
	resize --size 4P
	io write --offset $(((1 << 52) - (40 << 20))) --size 40M --seed 2 --flush
	cut_power data
	check_volume
	start_volume
	assert_sizes $((1 << 32)) $((1 << 20)) 0
	io read --size 8M
	io read --offset $(((1 << 52) - (40 << 20))) --size 40M --seed 2
	stop_and_check
}

# A directory page covers 64 groups, and only filling them leads to the next. Their pools of 128 map
# pages are the quicker to fill.
test_the_map_reaches_a_directory_page_that_the_format_had_no_room_for() {
	local shape=(--size 18M --request 4K --scatter 1P --distinct 1 --depth 16)
	growable_volume "$META"
	resize_layer meta 200
	resize --size 1P
	io write "${shape[@]}" --flush
	restart_volume
	REPORT=$CHECKED
	assert_reported map_pages gt $((64 * 128))
	io read "${shape[@]}"
}

soak_data_reaches_a_directory_page_that_the_format_had_no_room_for() {
	growable_volume -
	resize_layer data 10240
	resize --size 10G
	io write --size 8400M --depth 4 --flush
	restart_volume
	io read --size 8400M --depth 4
	stop_and_check
}

test_a_volume_grows_during_a_recount() {
	growable_volume - lazy_delay_ms 3600000
	io write --size 16M --flush
	cut_power data
	resize_layer data 300
	set_layer data slow 400 0 0
	start_volume
	assert_counter recount_pending eq true
	resize --size 2G
	assert_counter recount_pending eq true
	set_layer data healthy
	wait_for_recount
	assert_sizes 2048 300 0
	io write --offset 1G --size 24M --seed 2
	io read --size 16M
	stop_and_check
}

test_settings_and_ranges_are_kept() {
	local before values='map_values(.value)'
	growable_volume - memory 8M
	dedupctl set v threshold=7
	set_live commit_interval_ms 1234
	dedupctl range v add kept 0 1M --protect
	before=$(dedupctl get v --json | jq -c "$values")
	resize --size 2G
	assert_eq "$(dedupctl get v --json | jq -c "$values")" "$before"
	assert_counter commit_interval_ms eq 1234
	assert_matches "$(dedupctl range v list)" 'yes +kept'
	stop_volume
	dedupctl start v /dev/mapper/data
	assert_sizes 2048 32 0
	assert_counter threshold eq 7
}

test_the_background_pass_follows_a_growth() {
	growable_volume - policy off settle_seconds 0
	io write --size 2M --flush
	optimize --all
	resize_layer data 200
	resize --size 1T
	io write --offset 900G --size 2M --flush
	optimize --all
	assert_counter data_blocks_used eq 512
	start_daemon 'interval_seconds = 1' 'busy_percent = 100'
	wait_for_log 'Serving it'
	resize --size 2T
	io write --offset 2000G --size 2M --flush
	wait_until 90 counter_is data_blocks_used 512
	stop_daemon
	io read --offset 2000G --size 2M
	stop_and_check
}

test_nothing_shrinks_and_a_refusal_changes_nothing() {
	local words
	growable_volume -
	io write --size 1M --flush
	assert_contains "$(dedupctl resize v --size 1G --json)" '"changed": false'
	resize_layer data 64
	resize_refused 'cannot shrink' --size 1048572K
	for words in '262143 8192 0' '262144 8191 0' '262144 16385 0' '262144 8192 8192'; do
		assert_fails dmsetup message v 0 "grow $words"
	done
	dmsetup suspend v
	resize_refused suspended
	dmsetup resume v
	resize_layer data 31
	resize_refused 'data device has shrunk' --size 2G
	resize_layer data 64
	assert_sizes 1024 32 0
	stop_and_check
	dedupctl start v /dev/mapper/data --read-only
	resize_refused 'cannot be written'
	io read --size 1M
}

# answer WORD [OPTION]...: resizes on a terminal.
answer() { script -qec "dedupctl resize v ${*:2}" /dev/null <<<"$1"; }

test_growing_beyond_the_device_asks_on_a_terminal() {
	[[ -e /dev/pts/ptmx ]] || { busybox mkdir -p /dev/pts && mount -t devpts none /dev/pts; }
	growable_volume -
	assert_status 1 answer n --size 400T
	assert_matches "$OUTPUT" 'to 400.0 TiB. It has room for [0-9.]+ MiB'
	assert_sizes 1024 32 0
	answer y --size +1G
	answer n --size +0.5GiB --yes
	assert_contains "$(dedupctl resize v --size +1gb)" 'times that'
	assert_sizes 3584 32 0
	resize_refused 'can grow by at most' --size +4P
	resize_layer data 8192
	answer n --size 4G
	blockdev --setro "$VOLUME"
	resize_refused 'blockdev --setrw' --size +1G
	assert_sizes 4096 8192 0
}

test_a_small_metadata_device_limits_the_data_device_until_it_grows() {
	growable_volume "$META"
	io write --size 1M
	resize_layer data 16384
	resize_refused 'grow it to 129 MiB'
	assert_sizes 1024 $((31 * 128)) 32
	resize_layer meta 129
	resize
	assert_sizes 1024 16384 129
	restart_volume
	io read --size 1M
}

test_a_growth_that_cannot_be_written_is_a_failure_and_loses_nothing() {
	growable_volume -
	io write --size 1M --flush
	resize_layer data 64
	set_layer data failing writes
	assert_status 1 dedupctl resize v --size 2G
	cut_power data
	check_volume
	dedupctl start v /dev/mapper/data
	io read --size 1M
	resize --size 2G
	assert_sizes 2048 64 0
}
