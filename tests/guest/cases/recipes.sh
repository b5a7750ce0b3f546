# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# Runs the commands of docs/recipes.md, which it takes from that page.
# Tool for test_*: lvm
# Tool for soak_*: mdadm
# Tool for soak_*: vdoformat
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

PATH+=$TOOLS
SIZE=1G POOL=/dev/mapper/pool
CONTENT=(--size 2M --distinct 256)
export LVM_SYSTEM_DIR=$TMPDIR/lvm LVM_SUPPRESS_FD_WARNINGS=1 MDADM_NO_UDEV=1

# find_block HEADING [N]: sets BLOCK to the first, or Nth, block of commands under that heading.
find_block() {
	local line heading='' inside='' block=0 commands=''
	while IFS= read -r line; do
		case $line in
		'## '*) heading=${line#'## '} block=0 ;;
		'```sh') inside=1 block=$((block + 1)) ;;
		'```') inside='' ;;
		*) [[ -z $inside || $heading != "$1" || $block != "${2:-1}" ]] || commands+=$line$'\n' ;;
		esac
	done <"$REPO/docs/recipes.md"
	[[ -n $commands ]] || fail "docs/recipes.md has no block ${2:-1} under '$1'"
	BLOCK=$commands
}

# follow HEADING [N]: runs it as a shell does that it is pasted into, which goes on after a failure.
follow() {
	find_block "$@"
	eval "$BLOCK" || return
}

follow_move() {
	follow 'Moving a logical volume'
	follow "$@"
}

needs_modules() { modprobe -a "$@" || skip "this kernel lacks one of: $*"; }

# disks MIB VARIABLE...: sets each to a new device of that size.
disks() {
	local variable devices=''
	for variable in "${@:2}"; do
		devices+="disk-$variable,,,,0 $(($1 * 2048)) linear $HUGE $((carved += 1 << 25));"
		printf -v "$variable" %s "/dev/mapper/disk-$variable"
	done
	dmsetup create --concise "$devices"
}
carved=0

# The guest has no udev, no daemons and no cache_check or thin_check.
configure_lvm() {
	busybox rm -rf /dev/{vg,vms,tiers}
	busybox mkdir "$LVM_SYSTEM_DIR"
	cat >"$LVM_SYSTEM_DIR/lvm.conf" <<-'END'
		devices { obtain_device_list_from_udev = 0 hints = "none" }
		activation { udev_sync = 0 udev_rules = 0 monitoring = 0 polling_interval = 1 }
		global { use_lvmpolld = 0 notify_dbus = 0 cache_check_executable = "" thin_check_executable = "" }
		backup { backup = 0 archive = 0 }
	END
}

# on DEVICE write|read [OPTION]...: CONTENT, which is 256 blocks twice over.
on() { dedup-workload "$2" "$1" "${CONTENT[@]}" "${@:3}" >/dev/null; }

find_pool() {
	find_sysfs "$POOL"
	SYSFS=$FOUND/dedup
}

# assert_saved eq|ge|... BLOCKS
assert_saved() {
	find_pool
	dedup-workload flush "$POOL" >/dev/null
	assert_counter data_blocks_saved "$@"
}

# restart_pool DEVICE [--metadata DEVICE]
restart_pool() {
	dedupctl stop pool
	dedupctl check "$@"
	dedupctl start pool "$@"
}

# Prints the labels of the ranges that CONTENT has been written to.
written_ranges() {
	dedupctl stats pool --json | jq -r '[.streams[] | select(.label and .blocks_hashed >= 512).label] | join(" ")'
}

test_lvm_on_top() {
	configure_lvm
	disks 64 DISK
	follow 'LVM on top'
	on /dev/vms/web write
	assert_eq "$(written_ranges)" web.0 'the ranges written'
	on /dev/vms/db write
	assert_eq "$(written_ranges)" 'web.0 db.0' 'the ranges written'
	on /dev/vms/web write --offset 8M --seed 2
	assert_saved ge 1024
	counter data_blocks_used
	local used=$VALUE
	follow 'LVM on top' 2
	assert_saved ge 256
	assert_counter data_blocks_used le $((used - 250))
	on /dev/vms/db read
}

soak_virtual_machines() {
	local IMAGE=base.qcow2 POOL=/dev/mapper/vms options
	disks 128 DISK
	busybox dd if=/dev/urandom of=base.raw bs=1M count=4
	qemu-img convert -f raw -O qcow2 base.raw $IMAGE
	follow 'Virtual machines'
	assert_saved eq $((3 * 1024))
	follow 'Virtual machines' 2
	options=$(busybox sed -n 's/^-blockdev //p' "$REPO/docs/recipes.md")
	qemu-io --image-opts "$options" -c 'discard 0 1M' -c 'write -P 7 39G 4K' -c flush
	qemu-io --image-opts "$options" -c 'read -P 0 0 1M' -c 'read -P 7 39G 4K'
	assert_counter logical_blocks_mapped eq $((5 * 1024 - 256 + 1 + 2))
	follow 'Virtual machines' 3
	dedupctl stop vms
	dedupctl start vms "$DISK"
	cmp -n 4M base.raw /dev/mapper/vms-web
	cmp -n 4M base.raw /dev/mapper/vms-db
}

soak_thin_pool_on_top() {
	local used
	needs_modules dm-thin-pool
	configure_lvm
	disks 128 DISK
	follow "LVM's thin pool on top"
	lvremove --yes vms/monday
	on /dev/vms/web write
	lvcreate --type thin --name sunday vms/web
	on /dev/vms/web write --seed 2
	lvcreate --type thin --name monday vms/web
	on /dev/vms/web write --seed 3 --flush
	find_pool
	counter data_blocks_used
	used=$VALUE
	lvremove --yes vms/sunday
	dedup-workload flush $POOL >/dev/null
	assert_counter data_blocks_used ge $((used - 16))
	follow "LVM's thin pool on top" 2
	dedup-workload flush $POOL >/dev/null
	assert_counter data_blocks_used le $((used - 200))
	on /dev/vms/web read --seed 3
}

soak_raw_vm_images() {
	local IMAGE=base.qcow2 DIR=$MNT
	disks 128 DISK
	busybox dd if=/dev/urandom of=base.raw bs=1M count=8
	qemu-img convert -f raw -O qcow2 base.raw $IMAGE
	follow 'Raw VM images'
	busybox sync
	assert_saved ge 2000
	qemu-io -f raw -t none -d unmap -c 'discard 0 4M' "$DIR/web.raw"
	busybox umount "$DIR"
	restart_pool "$DISK"
	mount -o discard $POOL "$DIR"
	cmp base.raw "$DIR/db.raw"
	cmp -i 4M base.raw "$DIR/web.raw"
	assert_saved lt 1500
}

# Measuring the key derivation would take most of the test's time.
cryptsetup() {
	[[ $1 != luksFormat ]] || set -- "$@" --pbkdf pbkdf2 --pbkdf-force-iterations 1000
	command cryptsetup "$@"
}

soak_dm_crypt_below() {
	local KEY=key
	needs_modules dm-crypt
	disks 64 DISK
	echo passphrase >$KEY
	follow 'dm-crypt below'
	on $POOL write
	assert_saved eq 256
	dedupctl stop pool
	cryptsetup close secret
	assert_fails dedupctl info "$DISK"
	cryptsetup open --key-file $KEY "$DISK" secret
	dedupctl start pool /dev/mapper/secret
	on $POOL read
}

stop_arrays() {
	[[ ! -e $POOL ]] || dmsetup remove pool
	mdadm --stop /dev/md0 /dev/md1
}

soak_md_raid_below() {
	needs_modules raid1 raid456
	disks 40 DISK DISK2 DISK3 SSD SSD2
	trap stop_arrays EXIT
	follow 'md RAID below, with metadata on SSDs'
	on $POOL write
	assert_saved eq 256
	# It fails if there was nothing left to wait for.
	mdadm --wait /dev/md0 /dev/md1 || true
	mdadm /dev/md0 --fail "$DISK"
	mdadm /dev/md1 --fail "$SSD"
	on $POOL write --offset 8M --seed 2
	restart_pool /dev/md0 --metadata /dev/md1
	on $POOL read
	on $POOL read --offset 8M --seed 2
}

cache_has_hits() {
	local status
	on $POOL read --request 64K
	read -ra status <<<"$(dmsetup status tiers-slow)"
	((status[7] > $1))
}

soak_dm_cache_below() {
	local status
	needs_modules dm-cache dm-cache-smq
	configure_lvm
	disks 128 DISK
	disks 32 SSD
	follow 'dm-cache below'
	on $POOL write
	assert_saved eq 256
	restart_pool /dev/tiers/slow
	read -ra status <<<"$(dmsetup status tiers-slow)"
	wait_until 60 cache_has_hits $((status[7] + 32))
	# The disk alone has it all.
	dedupctl stop pool
	lvconvert --yes --uncache tiers/slow
	dedupctl start pool /dev/tiers/slow
	on $POOL read
}

assert_lv_is_on() {
	local number
	find_sysfs "$1"
	read -r number <"$FOUND/dev"
	assert_matches "$(dmsetup table vg-data)" "^0 [0-9]+ linear $number [0-9]+\$"
	on /dev/vg/data read
	on /dev/vg/data read --offset 8M --seed 2
}

# make_old_lv SIZE: vg/data on $OLD.
make_old_lv() {
	needs_modules dm-raid raid1
	configure_lvm
	vgcreate vg "$OLD"
	lvcreate --name data --size "$1" vg
}

# From $OLD to $NEW by way of a volume, under a writer.
move_in_and_out() {
	make_old_lv 16M
	on /dev/vg/data write
	dedup-workload write /dev/vg/data "${CONTENT[@]}" --offset 8M --seed 2 --flush-each --loop >writer &
	follow_move 'Moving in'
	kill $!
	wait $!
	assert_lv_is_on $POOL
	assert_saved ge 256
	follow_move 'Moving out'
	assert_lv_is_on "$NEW"
	dedupctl check "$DISK"
}

soak_moving_in_from_a_plain_disk_and_out() {
	disks 64 DISK OLD NEW
	move_in_and_out
}

# More than a device of 32 MiB holds.
UNIQUE=(--size 36M --seed 3)

# assert_lv_stays_on DEVICE: with UNIQUE in it.
assert_lv_stays_on() {
	local number
	find_sysfs "$1"
	read -r number <"$FOUND/dev"
	assert_matches "$(dmsetup table vg-data)" "^0 [0-9]+ linear $number [0-9]+\$"
	dedup-workload read /dev/vg/data "${UNIQUE[@]}" >/dev/null
}

# Has the check of the room pass, as it does if the data changes afterwards.
overlook_the_room() {
	# shellcheck disable=SC2317 # the recipe calls it
	dedupctl() { [[ $1 == estimate ]] || command dedupctl "$@"; }
}

test_moving_into_a_volume_that_fills_loses_nothing() {
	disks 64 OLD
	disks 32 DISK
	make_old_lv 36M
	dedup-workload write /dev/vg/data "${UNIQUE[@]}"
	overlook_the_room
	assert_fails follow_move 'Moving in'
	assert_contains "$OUTPUT" "it stays on $OLD"
	find_pool
	assert_counter no_space_errors gt 0
	assert_lv_stays_on "$OLD"
}

soak_moving_without_the_room_does_not_begin() {
	disks 64 OLD
	disks 32 DISK NEW
	make_old_lv 36M
	dedup-workload write /dev/vg/data "${UNIQUE[@]}"
	assert_fails follow_move 'Moving in'
	assert_contains "$OUTPUT" 'The data needs 36'
	assert_lv_stays_on "$OLD"
	dedupctl stop pool
	disks 64 LARGER
	DISK=$LARGER
	follow_move 'Moving in'
	assert_fails follow_move 'Moving out'
	assert_lv_stays_on $POOL
}

soak_moving_out_to_a_disk_that_drops_writes_loses_nothing() {
	disks 64 OLD DISK NEW
	make_old_lv 36M
	dedup-workload write /dev/vg/data "${UNIQUE[@]}"
	follow_move 'Moving in'
	drop_writes_at 20
	assert_fails follow_move 'Moving out'
	assert_contains "$OUTPUT" "it stays on $POOL"
	assert_lv_stays_on $POOL
}

test_copying_into_too_small_a_volume_does_not_begin() {
	disks 40 OLD
	disks 32 DISK
	dedup-workload write "$OLD" "${UNIQUE[@]}"
	assert_fails follow 'Moving in' 2
	assert_matches "$OUTPUT" 'The data needs 36.* is free: [a-z, ]*$'
	find_pool
	assert_counter write_requests eq 0
}

soak_an_image_that_does_not_fit_is_not_copied() {
	local IMAGE=base.raw DIR=$MNT SIZE=128M
	disks 32 DISK
	busybox dd if=/dev/urandom of=$IMAGE bs=1M count=32
	assert_fails follow 'Raw VM images'
	assert_contains "$OUTPUT" "keep $IMAGE"
	[[ ! -e $DIR/web.raw ]] || fail 'the copy began'
}

# Sets OLD to a dm-vdo device of 64 MiB.
make_vdo() {
	needs_modules dm-vdo
	disks 4096 BELOW
	vdoformat --logical-size=64M --slab-bits=13 --uds-memory-size=0.25 "$BELOW"
	dmsetup create vdo --table "0 131072 vdo V4 $BELOW 1048576 4096 32768 16380"
	OLD=/dev/mapper/vdo
}

soak_moving_in_from_dm_vdo_and_out() {
	make_vdo
	disks 64 DISK
	truncate -s 64M new.img
	modprobe loop
	NEW=$(losetup --find --show --sector-size 4096 new.img)
	move_in_and_out
}

soak_copying_in_from_dm_vdo() {
	make_vdo
	disks 64 DISK
	on "$OLD" write --offset 60M
	follow 'Moving in' 2
	on $POOL read --offset 60M
	assert_saved eq 256
	assert_counter logical_blocks_mapped eq 512
}

# make_pool_on_lv SIZE: on vg/data, which lies on $OLD.
make_pool_on_lv() {
	make_old_lv "$1"
	dedupctl create pool /dev/vg/data --size $SIZE
	find_pool
}

# Sets WRITER to a process that writes CONTENT of seed 2 at 8M.
start_writer() {
	dedup-workload write $POOL "${CONTENT[@]}" --offset 8M --seed 2 --flush-each --loop >writer &
	WRITER=$!
}

stop_writer() {
	kill "$WRITER"
	wait "$WRITER"
}

soak_shrinking_the_device_below() {
	local SMALLER=32M
	disks 128 OLD
	make_pool_on_lv 100M
	dedup-workload write $POOL --offset 100M "${UNIQUE[@]}"
	on $POOL write
	assert_fails follow 'Shrinking the device below'
	assert_eq "$(blockdev --getsize64 /dev/vg/data)" $((100 << 20)) "the device's size"
	dedup-workload discard $POOL --offset 100M --size 36M
	start_writer
	follow 'Shrinking the device below'
	stop_writer
	assert_eq "$(blockdev --getsize64 /dev/vg/data)" $((32 << 20)) "the device's size"
	assert_saved eq 512
	restart_pool /dev/vg/data
	on $POOL read
	on $POOL read --offset 8M --seed 2
	lvextend --size 64M vg/data
	assert_contains "$(dedupctl resize pool)" '64.0 MiB, from 32.0 MiB'
}

# drop_writes_at MIB: $NEW, which was carved last and has 64 MiB, loses what is written to that MiB.
drop_writes_at() {
	local first=$(($1 * 2048))
	dmsetup load disk-NEW <<-END
		0 $first linear $HUGE $carved
		$first 2048 zero
		$((first + 2048)) $((129024 - first)) linear $HUGE $((carved + first + 2048))
	END
	dmsetup resume disk-NEW
}

soak_moving_a_volume_in_use_with_pvmove() {
	needs_modules dm-mirror
	disks 64 OLD NEW
	make_pool_on_lv 32M
	on $POOL write
	start_writer
	follow 'Moving a volume to another disk'
	stop_writer
	dmsetup wipe_table disk-OLD
	restart_pool /dev/vg/data
	on $POOL read
	on $POOL read --offset 8M --seed 2
}

soak_a_pvmove_that_loses_data_keeps_the_old_disk() {
	needs_modules dm-mirror
	disks 64 OLD NEW
	make_pool_on_lv 32M
	dedup-workload write $POOL --size 8M --flush
	drop_writes_at 5
	assert_fails follow 'Moving a volume to another disk'
	assert_contains "$OUTPUT" "$OLD: Moved: 100"
	assert_contains "$(pvs --noheadings -o vg_name "$OLD")" vg
}

soak_moving_a_stopped_volume_with_dd() {
	disks 40 OLD
	disks 64 NEW
	dedupctl create pool "$OLD" --size $SIZE
	on $POOL write
	drop_writes_at 2
	assert_fails follow 'Moving a volume to another disk' 2
	assert_contains "$OUTPUT" differ
	dedupctl start pool "$OLD"
	disks 64 GOOD
	NEW=$GOOD
	follow 'Moving a volume to another disk' 2
	assert_fails dedupctl info "$OLD"
	assert_contains "$(dmsetup message pool 0 sizes)" ' 16384 0'
	on $POOL read
}
