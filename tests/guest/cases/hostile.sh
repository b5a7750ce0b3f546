# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The module on metadata with wrong values and sound checksums. Any request may fail, but none may
# hang, and the driver fails a test on any kernel warning.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# make_original METADATA|-: shared and unshared blocks under several map pages. Leaves the volume
# stopped, and a copy of the start of each device, where all its metadata is, in ORIGINAL.
# With WITH_PACKS set, some of the blocks are packed.
make_original() {
	add_layer data "$DATA" 300
	format_volume /dev/mapper/data "$1" 2G
	start_volume
	io write --size 512K --distinct 96
	io write --size 64K --offset 2M
	io write --size 64K --offset 1G --seed 2
	if [[ -v WITH_PACKS ]]; then
		set_live compression on
		io write --size 256K --offset 32K --text
		pack_regions 0
		send clone 8 600 16
	fi
	stop_volume
	ORIGINAL=(data.img)
	copy_start /dev/mapper/data data.img 300M
	[[ $1 != - ]] || return 0
	ORIGINAL+=(meta.img)
	copy_start "$1" meta.img 256M
}

# copy_start DEVICE FILE SIZE
copy_start() {
	dd if="$1" of="$2" bs=1M count=24 iflag=direct conv=sparse status=none
	truncate -s "$3" "$2"
}

# Each start stamps the data device, after which the module would refuse the original's metadata.
restore_labels() {
	local block
	for block in 0 6143; do
		busybox dd if=data.img of=/dev/mapper/data bs=4096 skip=$block seek=$block count=1 conv=fsync status=none
	done
}

# try COMMAND...: it may fail, but not as a wrong command line or by a signal.
try() {
	local status=0
	"$@" >/dev/null 2>&1 || status=$?
	((status <= 1)) || fail "'$*' exited with $status"
}

exercise() {
	try dd if="$VOLUME" of=/dev/null bs=1M count=3 iflag=direct
	# Duplicates, overwrites of shared and unshared blocks, new blocks and a new leaf.
	try dedup-workload write "$VOLUME" --offset 64K --size 4M --request 260608 --distinct 80 \
		--depth 4 --keep-going --flush
	try dedup-workload discard "$VOLUME" --offset 4K --size 1100M --keep-going --flush
	try dedup-workload write "$VOLUME" --offset 1G --size 128K --seed 3 --keep-going --fua
}

# Whatever the module made of it, what repair leaves must be writable and stay sound. It may refuse
# a superblock that describes other devices or a newer format.
repair_and_write() {
	capture dedupctl repair "${VOLUME_DEVICES[@]}"
	rm -f dedup-*.undo
	[[ $OUTPUT != *@(grow it back|newer dm-dedup|--metadata|accept-older)* ]] || return 0
	assert_matches "$OUTPUT" "Repaired|No damage|The metadata is sound"
	start_volume when_full error
	io write --offset 64K --size 4M --distinct 600 --seed 4 --flush
	io read --offset 64K --size 4M --distinct 600 --seed 4
	assert_counter mode eq rw
	# Wrong fingerprints may have put blocks on record, and check fails until those are gone.
	counter_is bad_blocks 0 || io discard --size 2G --flush
	stop_and_check
}

# try_seeds FIRST COUNT METADATA|- [COMMAND AFTER EACH]
try_seeds() {
	local seed started=0 noticed=0 target=/dev/mapper/data
	make_original "$3"
	[[ $3 == - ]] || target=$3
	for ((seed = $1; seed < $1 + $2; seed++)); do
		echo "seed $seed"
		dedup-mutate $seed "$target" "${ORIGINAL[@]}"
		[[ $3 == - ]] || restore_labels
		volume_table when_full error lazy_delay_ms $((seed % 4 < 2 ? 0 : 30000))
		if ! dmsetup create v --table "$TABLE" 2>/dev/null; then
			assert_fails dmsetup status v
			continue
		fi
		started=$((started + 1))
		exercise
		find_sysfs "$VOLUME"
		[[ $(<"$FOUND/dedup/mode") != ro ]] || noticed=$((noticed + 1))
		stop_volume
		"${4:-true}"
	done
	assert_gt $started $(($2 / 2)) "volumes that started"
	assert_gt $noticed 0 "volumes that became read-only"
}

test_hostile_metadata_on_one_device() { try_seeds 0 14 -; }

test_hostile_metadata_on_two_devices() { try_seeds 1000 10 "$META"; }

test_hostile_packs() { WITH_PACKS=1 try_seeds 2000 14 -; }

soak_hostile_packs() { WITH_PACKS=1 try_seeds 2100 100 -; }

soak_repaired_hostile_packs_are_writable() { WITH_PACKS=1 try_seeds 2300 20 - repair_and_write; }

soak_hostile_metadata_on_one_device() { try_seeds 100 100 -; }

soak_repaired_hostile_metadata_is_writable() { try_seeds 300 20 - repair_and_write; }

soak_more_hostile_metadata_on_one_device() { try_seeds 200 100 -; }

soak_hostile_metadata_on_two_devices() { try_seeds 1100 100 "$META"; }
