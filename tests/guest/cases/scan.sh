# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# dedupctl scan and shutdown, without udev. tests/system has them with it.
# Tool for test_*: mdadm

PATH+=$TOOLS
export MDADM_NO_UDEV=1

# scan_gives STATUS 'NAME:STATE...' [DEV]
scan_gives() {
	assert_status "$1" dedupctl scan --json "${@:3}"
	assert_eq "$(jq -r 'map("\(.name):\(.state)") | sort | join(" ")' <<<"$OUTPUT")" "$2" "$OUTPUT"
}

test_scan_starts_complete_volumes_and_shutdown_stops_idle_ones() {
	scan_gives 0 ''
	dedupctl format "$SPARE" --metadata "$META" --name 'a#+-.:=@_'
	dedupctl format "$DATA" --name b
	dedupctl format "$HUGE"
	scan_gives 0 'a#+-.:=@_:started' "$META"
	scan_gives 0 'a#+-.:=@_:running b:started null:unnamed'

	# The upper volume sorts last, so the first attempt on the lower one is refused.
	dedupctl create upper /dev/mapper/b
	dmsetup create user --table "0 8 linear $(dmsetup info -c --noheadings -o major,minor 'a#+-.:=@_') 0"
	assert_status 1 dedupctl shutdown
	assert_contains "$OUTPUT" 'held by /dev/mapper/user'
	assert_eq "$(dedupctl list --json | jq -r '.[].name')" 'a#+-.:=@_'
}

test_scan_starts_nothing_that_is_doubtful() {
	dedupctl format "$DATA" --name twin
	dd if="$DATA" of="$SPARE" bs=1M count=40 iflag=direct oflag=direct conv=sparse status=none
	dedupctl format "$HUGE" --name other
	scan_gives 1 'other:started twin:failed'
	assert_matches "$OUTPUT" 'copies of one another.*new-uuid'
	dedupctl stop other

	# What shows through a layer is started from the top of it.
	dmsetup create layer --table "0 2097152 linear $SPARE 0"
	assert_status 1 dedupctl scan "$SPARE"
	assert_contains "$OUTPUT" 'held by /dev/mapper/layer'
	dd if=/dev/zero of="$DATA" bs=4k count=1 oflag=direct status=none
	assert_status 1 dedupctl scan "$DATA"
	assert_contains "$OUTPUT" 'does not begin with a volume'
	scan_gives 0 'other:started twin:started'
	assert_contains "$OUTPUT" /dev/mapper/layer
	dedupctl shutdown

	dedupctl format "$DATA" --metadata "$META" --name half --force
	dd if=/dev/zero of="$META" bs=4k count=1 oflag=direct status=none
	scan_gives 0 half:incomplete "$DATA"
}

# as_host NAME COMMAND...
as_host() {
	# shellcheck disable=SC2016 # the inner shell expands them
	busybox unshare -u sh -c 'echo "$0" >/proc/sys/kernel/hostname && exec "$@"' "$@"
}

elsewhere() { DEDUP_VOLUMES_DIR=$TMPDIR/other as_host other "$@"; }

# copy_head FROM TO
copy_head() { dd if="$1" of="$2" bs=1M count=25 iflag=direct oflag=direct conv=sparse status=none; }

# add_lv NAME DEVICE DIGIT: as LVM would show it.
add_lv() { dmsetup create "$1" --uuid "LVM-$(printf %064d "$3")" --table "0 131072 linear $2 0"; }

test_udev_starts_only_what_was_made_or_started_here() {
	elsewhere dedupctl format "$DATA" --name guest
	scan_gives 0 guest:skipped --udev "$DATA"
	assert_contains "$OUTPUT" 'not created or started on this host'
	dedupctl start look "$DATA" --read-only
	dedupctl stop look
	scan_gives 0 guest:skipped --udev "$DATA"

	# The name is the host's to choose, and a start under another does not change it.
	dedupctl start ours "$DATA"
	dedupctl stop ours
	assert_status 0 dedupctl start passing "$DATA"
	assert_contains "$OUTPUT" 'still started as ours'
	dedupctl stop passing
	scan_gives 0 ours:started --udev "$DATA"

	# As an upgrade finds it.
	dedupctl autostart --remove ours
	assert_eq "$(dedupctl autostart --json)" '[]'
	assert_matches "$(dedupctl autostart --add-running)" 'ours +[-0-9a-f]{36}'
	dedupctl stop ours
	scan_gives 0 ours:started --udev "$DATA"

	DEDUP_VOLUMES_DIR=/proc/none assert_status 0 dedupctl create v "$SPARE"
	assert_contains "$OUTPUT" 'may not start at boot'
}

test_a_snapshot_never_takes_its_origins_place() {
	add_lv origin "$DATA" 1
	add_lv thin "$SPARE" 2
	dedupctl format /dev/mapper/origin --name v
	copy_head "$DATA" "$SPARE"
	scan_gives 0 v:skipped --udev /dev/mapper/thin
	assert_contains "$OUTPUT" snapshot
	dedupctl start look /dev/mapper/thin
	dedupctl stop look
	scan_gives 0 v:started
	assert_contains "$(dedupctl list)" /dev/mapper/origin
	dedupctl stop v
	dmsetup remove origin
	dedupctl destroy /dev/mapper/thin --yes
	assert_contains "$(dedupctl autostart)" 'v '
}

test_scan_never_pairs_a_snapshot_with_an_original() {
	add_lv data "$DATA" 1
	add_lv thin "$SPARE" 2
	dedupctl format /dev/mapper/data --metadata "$META" --name v
	copy_head "$DATA" "$SPARE"
	scan_gives 0 v:incomplete /dev/mapper/thin
	scan_gives 0 v:started "$META"
	assert_contains "$(dedupctl list)" /dev/mapper/data
}

test_a_volume_that_another_host_left_running_needs_force() {
	elsewhere dedupctl create v "$DATA"
	copy_head "$DATA" "$SPARE"
	elsewhere dedupctl stop v
	# What it has stopped is anyone's.
	dedupctl start v "$DATA"
	dedupctl destroy v --yes

	assert_status 1 dedupctl start v "$SPARE"
	assert_matches "$OUTPUT" 'host other left the volume running.*--force'
	assert_status 1 dedupctl destroy "$SPARE" --yes
	assert_contains "$OUTPUT" 'host other'
	assert_contains "$(dedupctl info "$SPARE")" 'running on the host other'
	scan_gives 0 v:skipped
	dedupctl start v "$SPARE" --read-only
	dedupctl stop v
	dedupctl start v "$SPARE" --force

	# After its own crash a host goes on, even if it does not have its name yet.
	copy_head "$SPARE" "$DATA"
	dedupctl stop v
	assert_status 1 elsewhere dedupctl start v "$DATA"
	as_host localhost dedupctl scan --udev "$DATA"
	[[ -b /dev/mapper/v ]] || fail 'it was not started'
}

test_of_two_volumes_with_one_name_only_this_hosts_starts() {
	elsewhere dedupctl format "$DATA" --name v
	elsewhere dedupctl format "$SPARE" --name v
	scan_gives 1 'v:failed v:failed'
	assert_status 1 dedupctl check v
	assert_contains "$OUTPUT" "may mean $DATA or $SPARE"
	local device
	for device in "$DATA" "$SPARE"; do
		dedupctl start v "$device"
		dedupctl stop v
		scan_gives 0 'v:skipped v:started'
		assert_contains "$(dedupctl list)" "$device"
		dedupctl stop v
	done
}

test_a_device_that_was_partitioned_since_is_left_alone() {
	dedupctl format "$DATA" --name v
	# Partitioning tools keep the first 440 bytes, and with them the magic.
	printf '\0\0\0\0\x83\0\0\0\0\x08\0\0\0\x08\0\0%48s\x55\xaa' '' | tr ' ' '\0' |
		dd of="$DATA" bs=66 seek=446 oflag=seek_bytes iflag=fullblock conv=fsync status=none
	scan_gives 0 null:skipped
	assert_contains "$OUTPUT" 'now holds a partition table'
	assert_eq "$(dedupctl udev-probe "$DATA")" DEDUP_SEEN=1
	local words
	for words in "start v $DATA --force" "destroy $DATA --yes --force" "new-uuid $DATA"; do
		# shellcheck disable=SC2086 # they are words
		assert_status 1 dedupctl $words
		assert_contains "$OUTPUT" 'now holds a partition table'
		[[ $OUTPUT != *wipefs* ]] || fail "it advises a wipe: $OUTPUT"
	done
}

test_a_raid_signature_counts_only_where_the_volume_did_not_write_it() {
	local version leg=/dev/mapper/leg
	modprobe raid1
	dmsetup create leg --table "0 81920 linear $DATA 0"
	trap 'mdadm --stop /dev/md0 2>/dev/null || true' EXIT
	for version in 1.0 0.90; do
		mdadm --create /dev/md0 --run --quiet --metadata $version --level 1 --raid-devices 2 $leg missing
		dedupctl format /dev/md0 --name v --force
		mdadm --stop --quiet /dev/md0
		scan_gives 0 ''
		assert_status 1 dedupctl start v $leg
		assert_contains "$OUTPUT" linux_raid_member
	done

	# The last blocks that are stored become copies of that superblock, each with a number at its end.
	local md number
	md=$(dd if=$leg bs=4k skip=10224 count=1 iflag=direct status=none | head -c 256 | od -An -v -tx1)
	md=${md//$'\n'/}
	printf -v number '%d ' {1..1000}
	# shellcheck disable=SC2059,SC2086 # the format is used once for each number
	printf "${md// /\\x}%3840d" $number >data
	dedupctl create v $leg --metadata "$META" --size 64M --force --set reserve=released
	dedup-workload write /dev/mapper/v --size 36M --request 1M
	dd if=data of=/dev/mapper/v bs=4k seek=9216 count=760 oflag=direct status=none
	dedupctl stop v
	assert_contains "$(wipefs $leg)" linux_raid_member
	assert_contains "$(dedupctl udev-probe $leg)" ID_FS_TYPE=dm_dedup
	scan_gives 0 v:started
	dedupctl stop v

	# An array that was made over an old volume.
	dedupctl destroy v --yes
	dedupctl format $leg --name v --force
	mdadm --create /dev/md0 --run --quiet --metadata 1.0 --level 1 --raid-devices 2 $leg missing
	mdadm --stop --quiet /dev/md0
	scan_gives 0 ''
}
