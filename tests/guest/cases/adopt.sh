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
	resize_layer disk "$1"
}

# store_files TYPE: two equal files of 2 MiB on $DISK. Sets MIDDLES to a block of each.
store_files() {
	local file
	busybox dd if=/dev/urandom of=original bs=1M count=2 status=none
	busybox mount -t "$1" "$DISK" "$MNT"
	busybox cp original "$MNT/a"
	busybox cp original "$MNT/b"
	MIDDLES=()
	for file in a b; do
		[[ $(filefrag -s -e -b4096 "$MNT/$file") =~ \ 0\.\.\ *511:\ *([0-9]+) ]] || fail "$file is in pieces"
		MIDDLES+=($((BASH_REMATCH[1] + 256)))
	done
	busybox umount "$MNT"
}

# assert_pass_shares_the_files: with its usual rules.
assert_pass_shares_the_files() {
	local first
	find_physical "${MIDDLES[1]}"
	assert_eq "$PHYSICAL" "${MIDDLES[1]}" 'the place of an adopted block'
	optimize
	find_physical "${MIDDLES[0]}"
	first=$PHYSICAL
	find_physical "${MIDDLES[1]}"
	assert_eq "$PHYSICAL" "$first" 'the place of the copy'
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
	assert_pass_shares_the_files
	optimize --all
	# One of the files, and little beside.
	assert_counter data_blocks_used lt 600
	assert_files ext4 "$VOLUME"
	busybox cp original "$MNT/c"
	echo change | busybox dd of="$MNT/c" bs=4096 seek=100 conv=notrunc status=none
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	busybox dd if="$VOLUME" of=content bs=1M status=none
	stop_and_check
	dedupctl unadopt v
	cmp -n $((40 << 20)) content "$DISK"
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
	mark_requests "$DATA"
	mark_requests "$META"
	dedupctl adopt v "${VOLUME_DEVICES[@]}" --size 2G --force
	count_requests "$DATA"
	local written=$BLOCKS_WRITTEN
	count_requests "$META"
	assert_le $((written + BLOCKS_WRITTEN)) $((300 * 256 / 50)) 'the blocks written'
	find_volume
	assert_files xfs "$VOLUME"
	busybox fstrim "$MNT"
	assert_pass_shares_the_files
	busybox seq 400000 >text
	busybox cp text "$MNT"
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

# grow_xfs_and_crash DEVICE MIB: only its log and its other superblocks then have the new size.
grow_xfs_and_crash() {
	busybox mount -t xfs "$1" "$MNT"
	xfs_growfs -D $(($2 * 256)) "$MNT" >/dev/null
	xfs_io -x -c 'shutdown -f' "$MNT"
	busybox umount "$MNT"
}

soak_xfs_that_grew_just_before_a_crash_is_not_cut_short() {
	set_disk_size 400
	mkfs.xfs -q -d size=300m "$DISK"
	store_files xfs
	grow_xfs_and_crash "$DISK" 380
	assert_refused 'mount and unmount it' dedupctl adopt v "$DISK"
	assert_files xfs "$DISK"
	busybox umount "$MNT"
	REPORT=$(dedupctl adopt v "$DISK" --json)
	assert_reported data_bytes eq $((380 << 20))
	assert_files xfs "$VOLUME"
}

# Its last group only gets longer, so nothing is written beyond the old end.
soak_xfs_that_grew_on_the_volume_just_before_a_crash_comes_out_whole() {
	set_disk_size 340
	mkfs.xfs -q -d size=320m,agsize=128m "$DISK"
	store_files xfs
	dedupctl adopt v "$DISK" --size 1G
	grow_xfs_and_crash "$VOLUME" 380
	dedupctl stop v
	assert_refused 'it reaches 380M' dedupctl unadopt "$DISK"
	assert_refused 'its xfs, which reaches 380M' dedupctl unadopt "$DISK" --data-size 330M
	set_disk_size 400
	dedupctl unadopt "$DISK"
	assert_files xfs "$DISK"
}

soak_a_device_with_4096_byte_sectors_goes_in_and_comes_out() {
	modprobe loop
	DISK=$(losetup --find --show --sector-size 4096 --sizelimit 48M "$DATA")
	VOLUME_DEVICES=("$DISK")
	mkfs.ext4 -q "$DISK" 40M
	store_files ext4
	kill_at 6 adopt v "$DISK"
	dedupctl adopt v "$DISK"
	assert_eq "$(blockdev --getss "$VOLUME")" 4096 'the sector size'
	find_volume
	assert_pass_shares_the_files
	assert_files ext4 "$VOLUME"
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	stop_and_check
	kill_at 7 unadopt "$DISK"
	dedupctl unadopt "$DISK"
	e2fsck -fn "$DISK" >/dev/null
	assert_files ext4 "$DISK"
}

# kill_at FLUSH ARGUMENT OF dedupctl...
kill_at() {
	assert_status 137 env KILL_AT_FLUSH="$1" LD_PRELOAD="$BUILD/bin/dedup-kill-at-flush.so" dedupctl "${@:2}"
}

# assert_module_refuses DEVICE [METADATA]
assert_module_refuses() {
	local before
	before=$(busybox dmesg | busybox grep -c 'was interrupted') || true
	assert_fails dmsetup create v --table "0 8 dedup $1 ${2:--}"
	assert_gt "$(busybox dmesg | busybox grep -c 'was interrupted')" "$before" "the module's refusals"
}

assert_nothing_takes_it() {
	assert_refused 'was interrupted' dedupctl start v "$DISK" --force
	assert_refused 'was interrupted' dedupctl scan "$DISK"
	assert_refused unfinished dedupctl create v "$DISK"
	assert_module_refuses "$DISK"
	assert_fails blkid -p "$DISK"
	assert_status 255 busybox mount -t ext4 "$DISK" "$MNT"
}

soak_both_finish_after_being_killed() {
	set_disk_size 48
	mkfs.ext4 -q -b 4096 "$DISK" 40M
	store_files ext4
	kill_at 6 adopt v "$DISK"
	assert_nothing_takes_it
	# Only the backup superblock still has the mark then.
	kill_at 3 adopt v "$DISK"
	dedupctl adopt v "$DISK"
	assert_files ext4 "$VOLUME"
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	optimize
	dedupctl stop v
	kill_at 7 unadopt v
	assert_nothing_takes_it
	dedupctl unadopt v
	e2fsck -fn "$DISK" >/dev/null
	assert_files ext4 "$DISK"
}

soak_the_module_refuses_each_golden_interruption() {
	local archive state data metadata
	modprobe loop
	for archive in "$REPO"/tests/golden/*/interrupted-adoptions.tar.zst; do
		tar -xf "$archive" --exclude content.img --exclude '*-last'
	done
	for state in *adopt-*; do
		data=$(losetup --find --show "$state/data.img") metadata=-
		[[ ! -e $state/meta.img ]] || metadata=$(losetup --find --show "$state/meta.img")
		assert_module_refuses "$data" "$metadata"
		losetup --detach-all
	done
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
	blockdev --setro "$DISK"
	assert_refused setrw dedupctl adopt v "$DISK" --dry-run
	blockdev --setrw "$DISK"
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

test_adopted_zeros_become_holes_and_are_no_savings() {
	VOLUME_DEVICES=("$DISK")
	set_disk_size 40
	dedup-workload write "$DISK" --offset 2M --size 1M
	dedupctl adopt v "$DISK" --data-size 8M --yes
	find_volume
	optimize --all
	assert_counter data_blocks_saved eq 0
	assert_counter logical_blocks_mapped le 257
	io read --offset 2M --size 1M
	io read --offset 3M --size 5M --seed 0
	stop_and_check
}
