# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What health and the metrics make of damage, of the devices below, and of dedupd.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# health_is REGEX [OPTION]...: the one line begins so, and the exit status agrees.
health_is() {
	capture dedupctl health v --timeout 30 "${@:2}"
	[[ $OUTPUT =~ ^v:\ $1 && $OUTPUT != *$'\n'* ]] || return 1
	if [[ $1 == OK* ]]; then ((STATUS == 0)); else ((STATUS == 1)); fi
}

assert_health() { health_is "$@" || fail "health should be '$1', but exited with $STATUS: $OUTPUT"; }

# assert_metrics LINE...: each without its prefix.
assert_metrics() {
	local line metrics
	metrics=$(dedupctl metrics --timeout "${PATIENCE:-30}")
	for line; do assert_contains "$metrics"$'\n' $'\n'"dedup_$line"$'\n'; done
}

# assert_fault ROLE FAULT
assert_fault() { assert_metrics "device_fault{volume=\"v\",role=\"$1\",fault=\"$2\"} 1"; }

# flip_byte LOGICAL: changes one byte of that block on the device.
flip_byte() {
	local byte
	find_physical "$1"
	dd if="$DATA" of=block bs=4K skip="$PHYSICAL" count=1 iflag=direct status=none
	byte=$(od -An -tu1 -j100 -N1 block)
	# shellcheck disable=SC2059 # the format is the byte
	printf "\\$(printf %o $((byte ^ 1)))" | dd of=block bs=1 seek=100 conv=notrunc status=none
	dd if=block of="$DATA" bs=4K seek="$PHYSICAL" oflag=direct conv=fsync status=none
}

test_damage_is_critical_from_a_verify_until_the_restore() {
	make_volume
	io write --size 64K
	io write --offset 3G --size 64K --flush
	assert_health 'OK: .*not yet verified'
	flip_byte 5
	assert_status 1 dedupctl verify "$DATA"
	assert_matches "$OUTPUT" "Bad +1 blocks.* 20480 +4096  mismatch.* $(((3 << 30) + 20480)) +4096  mismatch"
	assert_health 'CRITICAL: 1 bad blocks.* 16 blocks checked, 0 not'
	assert_metrics 'bad_blocks{volume="v"} 1' 'scrub_bad_blocks{volume="v"} 1' 'health{volume="v"} 2'
	stop_volume
	start_volume
	assert_health 'CRITICAL: 1 bad blocks'
	REPORT=$(dedupctl stats v --json)
	assert_reported scrub_bad_blocks eq 1

	io write --size 64K --flush
	assert_health 'CRITICAL: 1 bad blocks'
	io write --offset 3G --size 64K --flush
	assert_health 'WARNING: found damage'
	dedupctl status v --clear
	assert_health OK
	assert_metrics 'scrub_bad_blocks{volume="v"} 0' 'health{volume="v"} 0'
	restart_volume
	assert_health 'OK: .* 16 blocks checked'
	io read --offset 3G --size 64K
	assert_status 0 dedupctl verify v
}

test_verify_and_health_say_what_could_not_be_checked() {
	make_volume
	io write --size 64K --flush
	set_live policy off
	io write --offset 1G --size 32K --seed 2 --flush
	assert_status 0 dedupctl verify v
	assert_contains "$OUTPUT" '16 blocks are sound, but 8 were NOT CHECKED'
	assert_health 'OK: .* 16 blocks checked, 8 not'
	REPORT=$(dedupctl verify v --json --rate 1.5GB)
	assert_reported checked_blocks eq 24
	assert_reported unchecked_blocks eq 0
}

test_a_block_with_a_thousand_sharers_is_read_once() {
	make_volume
	io write --size 4K --distinct 1 --flush
	io write --size 4000K --distinct 1 --flush
	assert_counter data_blocks_used eq 1
	flip_byte 0
	mark_requests "$DATA"
	assert_status 1 dedupctl verify v
	count_requests "$DATA"
	assert_matches "$OUTPUT" 'Read +1 blocks.* 0 +4096000  mismatch'
	assert_lt "$BLOCKS_READ" 100 'the blocks read, with metadata,'
}

test_a_crashed_volume_can_be_verified_read_only() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	start_volume
	io write --size 64K --flush
	restart_volume
	io write --offset 1M --size 64K --flush
	flip_byte 5
	cut_power data
	dedupctl start v /dev/mapper/data --read-only
	assert_health 'OK: .*recounting'
	assert_status 1 dedupctl verify v
	assert_matches "$OUTPUT" "Checked +32 blocks.*Bad +1 blocks.* 20480 +4096  mismatch"
	assert_health 'CRITICAL: 1 bad blocks'
}

test_a_member_knows_its_shared_device_and_scrubs_what_it_borrows() {
	local all
	printf -v all %064d 0
	all=${all//0/f}
	dedup-make-members "$DATA" "$META" "$SPARE"
	VOLUME_DATA=$DATA VOLUME_META=$META VOLUME_SECTORS=$((4 << 21))
	start_volume
	dmsetup create o --table "0 $VOLUME_SECTORS dedup $DATA $SPARE"
	dmsetup message o 0 grant 2 own
	dedup-workload write /dev/mapper/o --size 1M >/dev/null
	dmsetup message o 0 pin 256 "$all" >/dev/null
	send grant 1 own
	io write --size 1M --flush
	send hold 256 "$all"
	send share 0 65536 256
	send commit
	assert_status 0 dedupctl verify v
	capture dedupctl health v --timeout 30
	assert_matches "$OUTPUT" '^v: (OK:|WARNING: low on granted space [^;]*;) .*1.0 MiB borrowed'
	assert_metrics 'device_fault{volume="v",role="data",fault="overwritten"} 0'
	flip_byte 5
	assert_status 1 dedupctl verify v
	assert_contains "$OUTPUT" ' 20480 '
	dd if=/dev/zero of="$DATA" bs=4K count=1 oflag=direct status=none
	assert_fault data overwritten
}

test_an_idle_volume_whose_devices_change_under_it() {
	add_layer disk "$DATA" 64
	add_layer data /dev/mapper/disk
	format_volume /dev/mapper/data "$META" 1G
	start_volume
	assert_health OK
	dmsetup suspend disk
	assert_health 'WARNING: data device: /dev/mapper/disk is suspended'
	dmsetup resume disk
	set_layer disk flakey 0 1
	assert_health 'CRITICAL: data device: /dev/mapper/data fails reads'
	dmsetup load disk --table "0 $((48 * 2048)) linear $DATA 0"
	dmsetup resume disk
	assert_health 'CRITICAL: data device: .* has shrunk'
	set_layer disk healthy
	blockdev --setro "$DATA" "$META"
	capture dedupctl health v --timeout 30
	blockdev --setrw "$DATA" "$META"
	assert_matches "$OUTPUT" "CRITICAL: data device: $DATA has turned read-only; metadata device: $META has"
	assert_health OK
	# As another tool would, and still in the page cache.
	dd if=/dev/zero of="$META" bs=4K count=1 status=none
	assert_health "CRITICAL: metadata device: $META has had its first superblock overwritten"
	assert_fault metadata overwritten
}

test_a_loop_device_whose_file_is_cut_or_deleted() {
	local loop
	modprobe loop
	truncate -s 64M image
	loop=$(losetup --find --show image)
	format_volume "$loop" - 1G
	start_volume
	truncate -s 60M image
	assert_health 'CRITICAL: data device: .* on a file that has shrunk'
	losetup --set-capacity "$loop"
	assert_health "CRITICAL: data device: $loop has shrunk to $((60 << 20)) bytes"
	busybox rm image
	assert_health 'CRITICAL: data device: .* on a file that is gone'
}

test_layers_below_are_judged_by_what_the_volume_needs_of_them() {
	local size=$((64 * 2048)) pool
	add_layer leg "$SPARE" 64
	dmsetup create origin --readonly --table "0 $size zero"
	dmsetup create overlay --table "0 $size snapshot /dev/mapper/origin $DATA N 8"
	dmsetup create mirror --table "0 $size mirror core 2 1024 nosync 2 /dev/mapper/overlay 0 /dev/mapper/leg 0"
	pool="0 $size thin-pool $META /dev/mapper/mirror 128 0"
	dmsetup create pool --table "$pool"
	dmsetup message pool 0 create_thin 0
	dmsetup create thin --table "0 $size thin /dev/mapper/pool 0"
	format_volume /dev/mapper/thin - 1G
	start_volume
	assert_health OK
	set_layer leg dead
	assert_health 'WARNING: data device: /dev/mapper/leg has a part that fails'
	assert_fault data degraded
	set_layer leg healthy
	dmsetup load pool --table "$pool 1 read_only"
	dmsetup resume pool
	assert_health 'CRITICAL: data device: /dev/mapper/pool has turned read-only'
}

# Sets DISK to a new SCSI disk in memory, and DISK_SYSFS to its folder.
add_scsi_disk() {
	local pattern='/sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/sd*'
	modprobe sd_mod
	modprobe scsi_debug dev_size_mb=64
	trap 'dmsetup remove_all && wait_until 10 busybox rmmod scsi_debug' EXIT
	wait_until 30 compgen -G "$pattern" >/dev/null
	DISK_SYSFS=$(compgen -G "$pattern")
	DISK=/dev/${DISK_SYSFS##*/}
	wait_until 30 test -b "$DISK"
}

test_a_disk_that_goes_offline_and_is_deleted() {
	add_scsi_disk
	format_volume "$DISK" - 1G
	start_volume
	assert_health OK
	echo offline >"$DISK_SYSFS/device/state"
	assert_health "CRITICAL: data device: $DISK is offline"
	echo running >"$DISK_SYSFS/device/state"
	assert_health OK
	echo 1 >"$DISK_SYSFS/device/delete"
	assert_health 'CRITICAL: data device: .* is gone'
	assert_fault data gone
}

test_a_deleted_disk_under_the_middle_of_a_logical_volume() {
	add_scsi_disk
	dmsetup create data <<-EOF
		0 131072 linear $DATA 0
		131072 131072 linear $DISK 0
		262144 131072 linear $DATA 131072
	EOF
	format_volume /dev/mapper/data - 1G
	start_volume
	assert_health OK
	echo 1 >"$DISK_SYSFS/device/delete"
	assert_health "CRITICAL: data device: $DISK is gone"
}

# Sets LEFT to the number of dedupctl's processes that have not ended.
count_left_behind() {
	local file name state
	LEFT=0
	for file in /proc/[0-9]*/stat; do
		read -r _ name state _ 2>/dev/null <"$file" || continue
		[[ $name != '(dedupctl)' || $state == Z ]] || LEFT=$((LEFT + 1))
	done
}

none_is_left_behind() { count_left_behind && ((LEFT == 0)); }

# hang_layer NAME: its I/O takes ten minutes, or until set_layer.
hang_layer() { set_layer "$1" slow 600000 600000 600000; }

test_a_device_that_never_answers_hangs_nobody() {
	local round started writer
	add_layer data "$DATA" 64
	format_volume /dev/mapper/data - 1G
	start_volume
	hang_layer data
	io write --size 4K &
	writer=$!
	started=$SECONDS
	for round in 1 2 3; do
		# It also has the pipe of $(...) under another number.
		OUTPUT=$(dedupctl health v --timeout 1.5 7>&1) && fail "round $round: $OUTPUT"
		assert_contains "$OUTPUT" 'CRITICAL: data device: /dev/mapper/data gives no answer within 1.5 s'
	done
	PATIENCE=1.5 assert_fault data silent
	assert_lt $((SECONDS - started)) 40 'the seconds for four looks'
	pause 0.3
	count_left_behind
	assert_le "$LEFT" 2 'the processes left behind'
	assert_counter oldest_request_seconds ge 3
	set_layer data healthy
	wait "$writer"
	wait_until 20 none_is_left_behind
	assert_health OK
}

soak_a_stuck_write_turns_critical() {
	local writer
	add_layer data "$DATA" 64
	format_volume /dev/mapper/data - 1G
	start_volume
	set_layer data slow 0 600000 0
	io write --size 4K &
	writer=$!
	wait_until 50 counter_reaches oldest_request_seconds 30
	assert_health 'WARNING: a request has been stuck'
	wait_until 50 counter_reaches oldest_request_seconds 60
	assert_health 'CRITICAL: a request has been stuck'
	set_layer data healthy
	wait "$writer"
	assert_health OK
}

test_a_daemon_whose_folder_is_full_or_broken() {
	local folder
	export DEDUP_STATE_DIR=$MNT
	busybox mount -t tmpfs -o size=1M state "$MNT"
	trap 'busybox umount -l "$MNT"' EXIT
	make_volume policy off settle_seconds 0
	assert_fails dd if=/dev/zero of="$MNT/filler" bs=64K status=none
	start_daemon 'interval_seconds = 1'
	wait_for_log 'No space left'
	assert_health "WARNING: dedupd cannot work: its folder $MNT is full"
	assert_metrics 'background_blocked{volume="v"} 1' 'daemon_running 1'
	busybox rm "$MNT/filler"
	wait_until 30 health_is OK

	send uuid
	folder=$MNT/$REPLY
	busybox mkdir "$folder/in-the-way"
	wait_until 10 busybox mv -T "$folder/in-the-way" "$folder/summary.new"
	wait_until 30 health_is 'WARNING: dedupd cannot work: .*summary.new.*Is a directory'
	stop_daemon
	assert_health OK
}

test_too_little_memory_is_a_warning_with_the_value_to_try() {
	local far=(--size 40M --request 4K --scatter 64T --depth 32) round
	format_volume "$DATA" - 64T --hash xxhash64
	start_volume memory 4M policy off
	io write "${far[@]}" --flush
	for ((round = 0; round < 5; round++)); do
		io read "${far[@]}"
		counter metadata_miss_percent
		((VALUE < 12)) || break
	done
	assert_status 1 dedupctl health v
	assert_matches "$OUTPUT" 'WARNING: its memory of 4.0 MiB is too small.*set v memory=8M'
	assert_matches "$(dedupctl stats v)" 'of 4.0 MiB in all.*summaries take [12]\.[0-9] MiB'
}
