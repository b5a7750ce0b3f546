# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# fio and filesystems on a volume.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# fio's checksummed blocks are all unique. Its %o pattern repeats a request's offset, so that a
# request of n blocks holds n - 1 duplicates.
fio_verifies() {
	local size=$1
	fio --filename="$VOLUME" --direct=1 --ioengine=libaio --thread --verify_fatal=1 --size="$size" \
		--verify_state_save=0 --rw=randwrite --randseed="${SEED:-1}" --output=fio.log \
		--name=sectors --offset=0 --bsrange=512-12k --iodepth=32 --verify=crc32c --loops=2 \
		--name=large --offset=256M --bsrange=4k-2m --iodepth=4 --verify=crc32c --rw=write \
		--name=synced --offset=512M --bs=32k --iodepth=1 --verify=crc32c --fsync=4 \
		--name=mixed --offset=768M --bssplit=4k/50:64k/50 --iodepth=8 --verify=crc32c --rw=randrw \
		--name=half --offset=1G --bs=8k --iodepth=16 --verify=pattern --verify_pattern=%o \
		--name=most --offset=2G --bs=64k --iodepth=4 --verify=pattern --verify_pattern=%o \
		--name=all --offset=3G --bsrange=1k-16k --iodepth=64 --verify=pattern --verify_pattern=0xa5 ||
		fail "$(<fio.log)"
	assert_counter blocks_deduplicated gt $((size / 4096))
	stop_and_check
}

test_fio_verifies_mixed_sizes_depths_and_duplicates() {
	make_volume
	fio_verifies $((4 << 20))
}

test_fio_verifies_on_two_devices_with_xxhash64_on_flash() {
	format_volume "$DATA" "$META" 4G --hash xxhash64
	start_volume profile flash
	fio_verifies $((4 << 20))
}

soak_fio_verifies_in_little_memory() {
	make_volume memory 4M lazy_delay_ms 100
	fio_verifies $((96 << 20))
}

# keeps_files TYPE 'MKFS COMMAND' 'FSCK COMMAND'
keeps_files() {
	local empty first
	busybox tar -C "$REPO" -cf tree.tar docs kernel
	make_volume
	$2 "$VOLUME"
	mount -t "$1" "$VOLUME" "$MNT"
	busybox sync
	counter data_blocks_used
	empty=$VALUE
	copy_tree first
	first=$VALUE
	copy_tree second
	assert_le $((VALUE - first)) $(((first - empty) / 10)) 'blocks for the second copy'
	busybox rm -r "$MNT/first"
	busybox umount "$MNT"
	restart_volume

	mount -t "$1" "$VOLUME" "$MNT"
	tar -C "$MNT/second" --compare -f tree.tar
	dedup-workload read "$MNT/second/large" --size 8M
	busybox rm -r "$MNT/second"
	busybox sync
	busybox fstrim "$MNT"
	busybox umount "$MNT"
	assert_counter data_blocks_used lt $((empty + 1024))
	$3 "$VOLUME"
	stop_and_check
}

# Sets VALUE to the blocks in use afterwards.
copy_tree() {
	busybox mkdir "$MNT/$1"
	tar -C "$MNT/$1" -xf tree.tar
	: >"$MNT/$1/large"
	dedup-workload write "$MNT/$1/large" --size 8M
	busybox sync
	counter data_blocks_used
}

test_ext4_shares_a_second_copy_and_trims_both() {
	keeps_files ext4 'mkfs.ext4 -q -E lazy_itable_init=0' 'e2fsck -fn'
}

test_xfs_shares_a_second_copy_and_trims_both() { keeps_files xfs 'mkfs.xfs -q' 'xfs_repair -n'; }
