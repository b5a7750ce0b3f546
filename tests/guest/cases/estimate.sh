# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What estimate makes of mounts, devices and real filesystems.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# estimate PATH...: sets REPORT.
estimate() { REPORT=$(dedupctl estimate "$@" --json); }

# figure KEY: sets VALUE to its whole part.
figure() {
	[[ $REPORT =~ \"$1\":\ *([0-9]+) ]] || fail "no $1 in $REPORT"
	VALUE=${BASH_REMATCH[1]}
}

# assert_figure KEY eq|le|... EXPECTED
assert_figure() {
	figure "$1"
	"assert_$2" "$VALUE" "$3" "$1"
}

random_file() { busybox dd if=/dev/urandom of="$1" bs=1K count="$2" 2>/dev/null; }

test_bind_mounts_and_a_devices_parts_count_once() {
	local loop
	modprobe loop
	busybox truncate -s 8M image
	loop=$(losetup --find --show --partscan image)
	addpart "$loop" 1 2048 12288
	mkfs.ext4 -q -b 4096 -O ^has_journal "${loop}p1"
	mount -t ext4 "${loop}p1" "$MNT"
	busybox mkdir "$MNT"/{a,b}
	random_file "$MNT/a/file" 64
	mount --bind "$MNT/a" "$MNT/b"
	estimate "$MNT"
	assert_figure blocks eq 16
	estimate "${loop}p1" "$MNT" "$loop" "$loop"
	assert_figure blocks eq 2048
	assert_contains "$REPORT" "${loop}p1: Left out, since it lies on $loop"
	estimate "$loop" image
	assert_figure blocks eq 2048
	busybox umount "$MNT/b" "$MNT"
	losetup --detach "$loop"
}

test_reflinks_are_no_saving() {
	modprobe xfs || skip 'this kernel has no XFS'
	mkfs.xfs -q -d size=320m "$SPARE"
	mount -t xfs "$SPARE" "$MNT"
	random_file "$MNT/a" 400
	cp --reflink=always "$MNT/a" "$MNT/b"
	busybox dd if=/dev/urandom of="$MNT/b" bs=4K seek=40 count=10 conv=notrunc,fsync
	estimate "$MNT"
	assert_figure already_shared_blocks eq 90
	assert_figure distinct_blocks eq 110
	assert_figure duplicate_blocks eq 0
	busybox dd if="$MNT/a" of="$MNT/c" bs=1M
	estimate "$MNT"
	assert_figure duplicate_blocks eq 100
}

test_small_blocks_get_a_figure_for_moving_block_by_block() {
	local i truth
	busybox mkdir -p tree/a
	for i in {1..12}; do random_file "tree/a/$i" $((200 + i * i)); done
	busybox cp -r tree/a tree/b
	random_file tree/a/5-odd 1
	add_layer old "$SPARE" 8
	mkfs.ext4 -q -b 1024 -N 64 -O ^has_journal,^resize_inode -d tree /dev/mapper/old
	estimate /dev/mapper/old
	figure saved_percent
	truth=$VALUE
	assert_lt "$truth" 40 'the saving on the device'
	mount -t ext4 -o ro /dev/mapper/old "$MNT"
	estimate "$MNT"
	assert_figure saved_percent eq 49
	assert_figure block_copy_saved_percent le $((truth + 1))
	assert_figure block_copy_saved_percent ge $((truth - 2))
	assert_contains "$(dedupctl estimate "$MNT")" 'Block by block'
}

test_access_times_stay_for_root_and_for_a_stranger() {
	local paths=("$MNT/folder" "$MNT/folder/file")
	mount -t tmpfs -o strictatime none "$MNT"
	trap 'busybox umount "$MNT"' EXIT
	busybox mkdir "$MNT/folder"
	random_file "$MNT/folder/file" 8
	busybox cp "$(command -v dedupctl)" "$MNT"
	touch -a -d @1000 "${paths[@]}"
	estimate "$MNT/folder"
	assert_eq "$(busybox stat -c %X "${paths[@]}")" $'1000\n1000'
	REPORT=$(setpriv --reuid 65534 --regid 65534 --clear-groups "$MNT/dedupctl" estimate "$MNT/folder" --json)
	assert_figure blocks eq 2
	# The kernel gives no user namespace to a process in a chroot, or if the host forbids it.
	if setpriv --reuid 65534 unshare --user true; then
		assert_eq "$(busybox stat -c %X "${paths[@]}")" $'1000\n1000'
	else
		assert_contains "$REPORT" '2 files and folders of other users may have a new access time'
	fi
}
