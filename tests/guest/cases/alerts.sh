# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# dedupd's events and autoextend without systemd, and the initramfs's start. The units and the
# boots are in tests/system.
# Tool for soak_*: lvm
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

PATH+=${TOOLS:-}
export LVM_SYSTEM_DIR=$TMPDIR/lvm LVM_SUPPRESS_FD_WARNINGS=1

# start_telling [COMMAND]: dedupd's program notes each event in ./told, and then runs that.
start_telling() {
	: >>told
	# shellcheck disable=SC2016 # the program expands them
	printf '%s\n' 'echo "$DEDUP_VOLUME $DEDUP_EVENT: $DEDUP_MESSAGE" >>told' "${1:-}" >tell
	start_daemon 'notify = /bin/sh tell' 'paused = yes'
}

times_told() {
	local line
	VALUE=0
	while read -r line; do [[ $line != "v $1"* ]] || VALUE=$((VALUE + 1)); done <told
}

is_told() { times_told "$1" && ((VALUE >= ${2:-1})); }

await_event() { wait_until 40 is_told "$@"; }

make_tiny_volume() {
	add_layer tiny "$DATA" 32
	format_volume /dev/mapper/tiny - 1G
	start_volume when_full error "$@"
}

overfill() { assert_fails dedup-workload write "$VOLUME" --size 40M; }

test_an_incident_while_dedupd_was_down_is_told_once() {
	make_tiny_volume
	overfill
	io discard --size 40M
	io flush
	start_telling
	await_event recovered
	assert_matches "$(<told)" $'v failed_write: v: .*\nv full: v: On record: ran full.*\nv recovered: '
	assert_matches "$(<dedupd.log)" 'dedupd: v: On record: ran full.* \[full\]'
	stop_daemon

	: >told
	set_live low_water_percent 99
	io write --size 1M
	start_telling
	await_event low_space
	assert_matches "$(<told)" $'^v low_space: [^\n]*$'
	stop_daemon
}

soak_a_program_that_hangs_or_fails_holds_up_nothing() {
	make_tiny_volume
	# shellcheck disable=SC2016 # the program expands it
	start_telling 'case $DEDUP_EVENT in failed_write) exec sleep 1000 ;; full) [ -e mended ] ;; esac'
	overfill
	await_event failed_write
	wait_for_log 'v: Nobody has been told of the event full yet: /bin/sh exited with status 1'
	io discard --size 40M
	io flush
	await_event recovered
	: >mended
	await_event recovered 2
	stop_daemon
}

# The guest has no udev and no daemons.
make_group() {
	busybox rm -rf /dev/vg
	busybox mkdir "$LVM_SYSTEM_DIR"
	cat >"$LVM_SYSTEM_DIR/lvm.conf" <<-END
		devices { obtain_device_list_from_udev = 0 hints = "none" }
		activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
		global { use_lvmpolld = 0 notify_dbus = 0 }
		backup { backup_dir = "$PWD/backup" archive = 0 }
	END
	vgcreate -q vg "$1"
}

soak_both_devices_grow_before_a_write_fails() {
	make_group "$DATA"
	lvcreate -q -L 32M -n data vg
	lvcreate -q -L 32M -n metadata vg
	format_volume /dev/vg/data /dev/vg/metadata 1T
	start_volume autoextend_percent 70
	start_telling
	io write --size 24M
	await_event 'extended: v: Its data device has grown from 32.0 MiB'
	assert_counter incidents eq 0
	# This writer is faster than LVM, and so has to wait.
	io write --size 48M
	# Each block takes a page of the map.
	fio --name sparse --filename "$VOLUME" --offset 1G --size 9G --rw write:2044k --bs 4k --io_size 18M \
		--direct 1 --ioengine libaio --iodepth 16 >/dev/null
	wait_for_log 'Its metadata device has grown from 32.0 MiB'
	assert_counter no_space_errors eq 0
	stop_daemon
	assert_matches "$(<backup/vg)" 'vgcfgbackup'
	io read --size 48M
	stop_and_check
}

soak_a_volume_that_cannot_grow_says_why() {
	make_tiny_volume autoextend_percent 10
	io write --size 4M
	start_telling
	await_event 'extend_failed: v: It needs more space, and got none. Its data device /dev/mapper/tiny is not an LVM'
	stop_daemon

	# What was grown by hand is taken up.
	dmsetup load tiny --table "0 $((128 * 2048)) linear $DATA 0"
	dmsetup resume tiny
	assert_status 0 dedupctl autoextend v
	assert_contains "$OUTPUT" 'grown from 32.0 MiB to 128.0 MiB'
	assert_status 0 dedupctl autoextend v --json
	assert_contains "$OUTPUT" '"changed": false'
	set_live autoextend_percent off
	assert_status 1 dedupctl autoextend v
	assert_contains "$OUTPUT" 'autoextend_percent is off'
}

soak_the_tail_of_a_shrink_is_not_taken_up() {
	make_group "$DATA"
	lvcreate -q -L 256M -n data vg
	dedupctl create v /dev/vg/data --size 1G >/dev/null
	io write --size 8M
	dedupctl resize v --device-size 128M --yes >/dev/null
	dedupctl set v autoextend_percent=5
	assert_status 1 dedupctl autoextend v
	assert_contains "$OUTPUT" 'A shrink limits its data device'
	assert_reply '262144 32768 0 32768' sizes
	find_sectors /dev/mapper/vg-data
	assert_eq "$SECTORS" $((256 * 2048)) 'the size of the logical volume'
}

# as_host MACHINE_ID COMMAND...
as_host() {
	echo "$1" >machine-id
	busybox mount --bind machine-id /etc/machine-id
	capture "${@:2}"
	busybox umount /etc/machine-id
}

soak_the_initramfs_leaves_another_hosts_volume_alone() {
	local uuid
	add_layer disk "$DATA"
	as_host 1111 dedupctl create v /dev/mapper/disk
	uuid=$(dmsetup message v 0 uuid)
	cut_power disk
	trap 'busybox rm -rf /dev/dm-dedup' EXIT
	as_host 1111 dedupctl start-root
	assert_eq "$STATUS $OUTPUT" '1 dedupctl: v: None of its devices has appeared'
	busybox mkdir -p "/dev/dm-dedup/$uuid"
	busybox ln -s /dev/mapper/disk "/dev/dm-dedup/$uuid/link"
	as_host 2222 dedupctl start-root
	assert_matches "$STATUS $OUTPUT" '^1 .*left the volume running.*rd.dedup.force'
	as_host 2222 dedupctl start-root --force
	assert_eq "$STATUS $OUTPUT" '0 '
	[[ -e $VOLUME ]] || fail 'it has not started'
}
