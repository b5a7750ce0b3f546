# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Adopts real filesystems in place, and gives them back. tests/crash/adopt has the power cuts.
# Tool for soak_*: mdadm
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

PATH+=$TOOLS
export MDADM_NO_UDEV=1
DISK=/dev/mapper/disk

# set_disk_size MIB: as lvcreate or lvextend would.
set_disk_size() {
	[[ -e $DISK ]] || { add_layer disk "$DATA" "$1" && return; }
	layer_sectors[disk]=$(($1 * 2048))
	set_layer disk healthy
}

# store_files TYPE: two equal files of 2 MiB on $DISK.
store_files() {
	busybox dd if=/dev/urandom of=original bs=1M count=2 status=none
	busybox mount -t "$1" "$DISK" "$MNT"
	busybox cp original "$MNT/a"
	busybox cp original "$MNT/b"
	busybox umount "$MNT"
}

# assert_files TYPE DEVICE: leaves it mounted.
assert_files() {
	busybox mount -t "$1" "$2" "$MNT"
	busybox cmp original "$MNT/a"
	busybox cmp original "$MNT/b"
}

# assert_refused PART COMMAND...: with no write to $DATA.
assert_refused() {
	mark_requests "$DATA"
	assert_status 1 "${@:2}"
	assert_contains "$OUTPUT" "$1"
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0 "the blocks that '${*:2}' wrote"
}

# grow_as_advised MIB ARGUMENT...: the disk has that size now.
grow_as_advised() {
	assert_refused lvextend dedupctl adopt v "${@:2}"
	[[ $OUTPUT =~ lvextend\ -L\ \+([0-9]+)M ]]
	set_disk_size $(($1 + BASH_REMATCH[1]))
}

find_volume() {
	find_sysfs "$VOLUME"
	SYSFS=$FOUND/dedup
}

test_ext4_goes_in_is_deduplicated_and_comes_out() {
	VOLUME_DEVICES=("$DISK")
	set_disk_size 40
	mkfs.ext4 -q -b 4096 "$DISK"
	store_files ext4
	grow_as_advised 40 "$DISK"
	dedupctl adopt v "$DISK"
	find_volume
	assert_counter logical_blocks_mapped eq 10240
	optimize
	# One of the files, and little beside: all zeros share one block.
	assert_counter data_blocks_used lt 600
	assert_files ext4 "$VOLUME"
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	stop_and_check
	dedupctl unadopt v
	e2fsck -fn "$DISK" >/dev/null
	assert_files ext4 "$DISK"
}

soak_xfs_with_a_metadata_device_comes_out_with_its_packs() {
	VOLUME_DEVICES=("$DISK" --metadata "$META")
	set_disk_size 300
	mkfs.xfs -q "$DISK"
	store_files xfs
	grow_as_advised 300 "${VOLUME_DEVICES[@]}"
	mkswap -q "$META"
	assert_refused 'add --force' dedupctl adopt v "${VOLUME_DEVICES[@]}"
	REPORT=$(dedupctl adopt v "${VOLUME_DEVICES[@]}" --size 2G --force --json)
	assert_reported written_bytes lt $(((300 << 20) / 50))
	find_volume
	assert_files xfs "$VOLUME"
	busybox seq 400000 >text
	busybox cp text "$MNT"
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	set_live compression on
	optimize --all
	assert_counter pack_blocks gt 0
	assert_status 1 dedupctl unadopt v
	assert_contains "$OUTPUT" 'needs it stopped'
	stop_and_check
	dedupctl unadopt "$DISK"
	xfs_repair -n "$DISK" &>repair.log || fail "$(<repair.log)"
	assert_files xfs "$DISK"
	busybox cmp text "$MNT/text"
	dedupctl format "$META" >/dev/null
}

# kill_until_done ARGUMENT...: kills dedupctl ever later after its first write, and sets KILLS to how
# often that left it unfinished.
kill_until_done() {
	local pid flushes
	KILLS=0
	for ((flushes = 2; ; flushes += 2)); do
		mark_requests "$DATA"
		dedupctl "$@" >/dev/null &
		pid=$!
		until count_requests "$DATA" && ((FLUSHES >= flushes)) || [[ ! -e /proc/$pid ]]; do pause 0.02; done
		kill -9 $pid 2>/dev/null || true
		if wait $pid 2>/dev/null; then return 0; fi
		capture dedupctl info "$DISK"
		if [[ $OUTPUT == *'was interrupted'* ]]; then
			KILLS=$((KILLS + 1))
			((KILLS == 2)) && assert_nothing_takes_it
		elif [[ -e $VOLUME || $1 == unadopt && $OUTPUT == *'not formatted'* ]]; then
			[[ $1 == adopt ]] || dedupctl "$@" &>/dev/null || true
			return 0
		fi
		((flushes < 40)) || fail "dedupctl $1 does not finish: $OUTPUT"
	done
}

assert_nothing_takes_it() {
	assert_refused 'was interrupted' dedupctl start v "$DISK"
	assert_refused 'was interrupted' dedupctl scan "$DISK"
	assert_refused 'was interrupted' dedupctl repair "$DISK" --force
	assert_refused unfinished dedupctl format "$DISK"
	assert_fails dmsetup create v --table "0 8 dedup $DISK -"
	assert_fails blkid -p "$DISK"
	assert_status 255 busybox mount -t ext4 "$DISK" "$MNT"
}

soak_both_finish_after_being_killed() {
	set_disk_size 48
	mkfs.ext4 -q -b 4096 "$DISK" 40M
	store_files ext4
	set_layer disk slow 0 0 150
	kill_until_done adopt v "$DISK"
	assert_ge "$KILLS" 2
	set_layer disk healthy
	dmsetup resume v
	assert_files ext4 "$VOLUME"
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	optimize --all
	stop_volume
	set_layer disk slow 0 0 150
	kill_until_done unadopt "$DISK"
	assert_ge "$KILLS" 2
	set_layer disk healthy
	e2fsck -fn "$DISK" >/dev/null
	assert_files ext4 "$DISK"
}

soak_what_cannot_be_adopted_is_left_alone() {
	set_disk_size 48
	mkfs.ext4 -q -O ^has_journal -E lazy_itable_init=0 "$DISK" 40M
	assert_refused 'cut off the end of its ext4' dedupctl adopt v "$DISK" --data-size 39M
	busybox mount -t ext4 -o ro "$DISK" "$MNT"
	assert_refused mounted dedupctl adopt v "$DISK"
	busybox umount "$MNT"
	exec 7<"$DISK"
	assert_refused 'open in' dedupctl adopt v "$DISK"
	exec 7<&-
	mark_requests "$DATA"
	assert_status 0 dedupctl adopt v "$DISK" --dry-run
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0

	mdadm --create /dev/md0 --run --quiet --metadata 1.0 --level 1 --raid-devices 2 "$DISK" missing
	mdadm --stop --quiet /dev/md0
	assert_refused 'adopt the array' dedupctl adopt v "$DISK"
	dedupctl format "$DISK" --name v --force >/dev/null
	assert_refused 'already holds' dedupctl adopt v "$DISK" --data-size 8M
}

soak_luks_needs_its_size_and_opens_on_the_volume() {
	set_disk_size 40
	echo -n key >key
	cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M "$DISK" key
	assert_refused 'does not say where its data ends' dedupctl adopt v "$DISK"
	grow_as_advised 40 "$DISK" --data-size 40M
	dedupctl adopt v "$DISK" --data-size 40M
	assert_fails cryptsetup isLuks "$DISK"
	cryptsetup open --test-passphrase --key-file key "$VOLUME"
	dedupctl stop v
	dedupctl unadopt "$DISK"
	cryptsetup open --test-passphrase --key-file key "$DISK"
}
