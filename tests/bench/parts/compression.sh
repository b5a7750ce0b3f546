# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034,SC2153
# Compression of the ext4 images that images.sh has made, with the shipped defaults.
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# copy_images FIRST_GIB NAME...: each to its own GiB of $VOLUME, without its zeros.
copy_images() {
	local gib=$1 name
	for name in "${@:2}"; do
		dd if="$IMAGES/$name.img" of="$VOLUME" bs=1M seek=$((gib++ << 10)) oflag=direct \
			conv=sparse,notrunc,fsync status=none
	done
}

compare_images() {
	local gib=$1 name
	for name in "${@:2}"; do
		cmp -n "$(stat -c %s "$IMAGES/$name.img")" -i "0:$((gib++))G" "$IMAGES/$name.img" "$VOLUME"
	done
}

# Sets VALUE to the blocks that dm-vdo has in use.
vdo_used() { read -r _ _ _ _ _ _ _ _ VALUE _ < <(dmsetup status v); }

# vdo_space NAME...: sets VDO to the blocks that those add. What it takes when empty is left out.
vdo_space() {
	modprobe dm-vdo
	"$VDOFORMAT" --force --logical-size=4G --slab-bits=15 "$DATA" >/dev/null
	dmsetup create v --table "0 $((4 << 21)) vdo V4 $DATA $((4 << 18)) 4096 32768 16380 compression on"
	vdo_used
	VDO=$VALUE
	copy_images 0 "$@"
	vdo_used
	VDO=$((VALUE - VDO))
	dmsetup remove v
	busybox blkdiscard "$DATA"
}

compressed_volume() {
	format_volume "${1:-$DATA}" - 4G --compression
	start_volume
}

# Sets VALUE to the blocks of data and metadata in use, once the lazy metadata is written.
settled_space() {
	dmsetup suspend v
	space_used
	dmsetup resume v
}

# pass_after DAYS: the first pass only learns when the data was written.
pass_after() {
	optimize
	days_pass "$1"
	days_passed=$((days_passed + $1))
	optimize
}

# space_beside_vdo LABEL NAME...: leaves them packed on a running volume.
space_beside_vdo() {
	local plain
	vdo_space "${@:2}"
	compressed_volume
	copy_images 0 "${@:2}"
	settled_space
	plain=$VALUE
	pass_after 1
	settled_space
	figure "$1, packed, against dm-vdo" "$VALUE" "$VDO" 3 '<=' 0.75 \
		"$((VALUE / 256)) MiB; dm-vdo $((VDO / 256)); as written $((plain / 256))"
	pass_after 15
	settled_space
	figure '  once it is cold' "$VALUE" "$VDO" 3 '<=' 0.75 "$((VALUE / 256)) MiB"
	compare_images 0 "${@:2}"
}

second_packed_copy() {
	local mapped
	restart_volume
	wait_until 60 counter_is samples_pending false
	counter logical_blocks_mapped
	mapped=$VALUE
	copy_images 1 files
	counter blocks_deduplicated
	figure 'Second copy of them after a restart, % found inline' $((100 * VALUE)) "$mapped" 1 '>=' 90
	stop_and_check
}

# The trimmed blocks are chosen at random.
nine_in_ten() {
	local blocks after
	blocks=$(($(stat -c %s "$IMAGES/files.img") / 4096))
	compressed_volume
	copy_images 0 files
	optimize --all
	io discard --size $((blocks * 9 / 10 << 12)) --request 4K --scatter $((blocks * 4096)) --depth 8 --flush
	pass_after 1
	settled_space
	after=$VALUE
	dd if="$VOLUME" of="$SPARE" bs=1M count=$((blocks / 256)) iflag=direct oflag=direct status=none
	stop_and_check
	compressed_volume
	dd if="$SPARE" of="$VOLUME" bs=1M count=$((blocks / 256)) iflag=direct oflag=direct conv=fsync status=none
	optimize --all
	settled_space
	figure 'Nine in ten blocks trimmed and a pass, against packing afresh' "$after" "$VALUE" 3 '<=' 1.1 \
		"$after and $VALUE blocks"
	stop_and_check
}

incompressible_data() {
	compressed_volume
	io write --size 32M --flush
	pass_after 1
	counter data_blocks_used
	figure 'Blocks used by 8192 that do not compress' "$VALUE" 1 0 '==' 8192
	restart_volume
	wait_until 60 counter_is samples_pending false
	mark_requests "$DATA"
	counter metadata_blocks_read
	local metadata=$VALUE
	pass_after 1
	count_requests "$DATA"
	counter metadata_blocks_read
	figure '  read by the next pass, after a restart' $((BLOCKS_READ - VALUE + metadata)) 1 0 '<=' 0
	stop_and_check
}

full_volume() {
	local total mib
	add_layer small "$DATA" 48
	compressed_volume /dev/mapper/small
	set_live when_full error
	# A first write makes the leaves that the clone needs, which a full volume has no room for.
	for ((mib = 1024; mib < 1024 + 96; mib += 2)); do io write --offset ${mib}M --size 4K; done
	assert_fails copy_images 0 files
	assert_fails dedup-workload write "$VOLUME" --offset 90M --size 4M --request 4K --seed 2
	dedupctl clone v 0 1G 96M --force >/dev/null
	counter data_blocks_total
	total=$VALUE
	counter data_blocks_used
	figure 'A full volume with every block shared, % free' $((100 * (total - VALUE))) "$total" 1
	optimize
	counter data_blocks_used
	figure '  after one pass' $((100 * (total - VALUE))) "$total" 1 '>=' 10
	stop_and_check
}

bench_compression() {
	local days_passed=0
	space_beside_vdo 'Headers and programs' files
	second_packed_copy
	nine_in_ten
	incompressible_data
	space_beside_vdo 'Three Debian systems' system0 system1 system2
	stop_and_check
	full_volume
	days_pass -$days_passed
}
