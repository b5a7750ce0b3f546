# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# du, verify --files and dump. What du promises is compared with what a deletion and a trim then free.
# Tool for soak_*: lvm
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

PATH+=${TOOLS:-}
ODD=$'odd\n\xff'

random_file() { busybox dd if=/dev/urandom of="$1" bs=1K count="$2" status=none; }

copy() { busybox dd if="$1" of="$2" bs=1M status=none; }

# make_ext4 DEVICE [OPTION]...: on $MNT, which becomes the current folder.
make_ext4() {
	mkfs.ext4 -q -b 4096 "${@:2}" "$1"
	mount -t ext4 -o noinit_itable "$1" "$MNT"
	cd "$MNT" || return
}

# The same on the volume.
make_xfs() {
	modprobe xfs || skip 'this kernel has no XFS'
	mkfs.xfs -q -d size=320m "$VOLUME"
	mount -t xfs "$VOLUME" "$MNT"
	cd "$MNT" || return
}

# The second piece of the volume comes first in it.
make_lv() {
	dmsetup create lv <<-EOF
		0 16384 linear $VOLUME 1048576
		16384 114688 linear $VOLUME 2048
	EOF
}

# measure PATH...: sets REPORT, and HOLDS, STORED and FREES to the total's blocks.
measure() {
	REPORT=$(dedupctl du --json "$@")
	[[ ${REPORT#*\"total\"} =~ ([0-9]+)[^0-9]+([0-9]+)[^0-9]+([0-9]+) ]] || fail "no total in $REPORT"
	HOLDS=$((BASH_REMATCH[1] / 4096)) STORED=$((BASH_REMATCH[2] / 4096)) FREES=$((BASH_REMATCH[3] / 4096))
}

# assert_du 'HOLDS STORED FREES' PATH...
assert_du() {
	measure "${@:2}"
	assert_eq "$HOLDS $STORED $FREES" "$1" "du of ${*:2}"
}

# Sets VALUE to the blocks in use, once all is written and trimmed.
settle() {
	busybox fsfreeze --freeze "$MNT"
	busybox fsfreeze --unfreeze "$MNT"
	busybox fstrim "$MNT"
	send commit
	counter data_blocks_used
}

# delete_and_trim PATH...: measures them first. Sets FREED to the fall in the blocks that are used, and
# TAKEN to the new space that the filesystem wrote to meanwhile.
delete_and_trim() {
	local before
	measure "$@"
	counter data_blocks_used
	before=$VALUE
	counter blocks_written_new
	TAKEN=$VALUE
	busybox rm -rf "$@"
	settle
	FREED=$((before - VALUE))
	counter blocks_written_new
	TAKEN=$((VALUE - TAKEN))
	echo "du gave $FREES of $HOLDS blocks. Deleting freed $FREED, after taking $TAKEN"
}

# assert_within_a_percent PROMISED REAL LEAST
assert_within_a_percent() {
	assert_ge "$2" "$3" 'what was freed'
	assert_le $((100 * ($1 > $2 ? $1 - $2 : $2 - $1))) "$2" '100 times the error'
}

# assert_frees_as_promised LEAST PATH...: deletes them. They must free at least LEAST blocks.
assert_frees_as_promised() {
	settle
	delete_and_trim "${@:2}"
	assert_within_a_percent $FREES $FREED "$1"
}

# In ./gone, MIB are its own. It has 1 MiB more of each kind that deleting it does not free.
make_tree() {
	busybox mkdir -p gone/below kept
	random_file "gone/$ODD" $(($1 * 1024 - 1024))
	random_file gone/twice 1024
	random_file gone/linked 1024
	random_file kept/original 1024
	busybox ln gone/linked kept/
	busybox ln gone/twice gone/below/link
	busybox sync
	copy gone/twice gone/below/copy
	copy kept/original gone/copy
	busybox ln -s ../kept gone/symbolic
	busybox mkfifo gone/fifo
	busybox fallocate -l 2M gone/reserved
}

# make_mail FOLDER FILES: of 3 to 6 KiB, in two folders that take turns.
make_mail() {
	local i
	busybox mkdir -p "$1"/{0,1}
	for ((i = 0; i < $2; i++)); do printf "%0$((3000 + i % 4 * 1000))d$1$i" $i >"$1/$((i % 2))/message-$i"; done
}

test_du_is_within_a_percent_on_ext4_in_a_linear_lv() {
	make_volume profile flash
	make_lv
	make_ext4 /dev/mapper/lv
	make_tree 12
	# Nothing has been synced since the copies were made.
	assert_du '256 256 0' gone/copy
	assert_du '256 256 0' gone/linked gone/linked ./gone/linked
	assert_du '256 256 256' gone/linked kept/linked
	assert_du '0 0 0' gone/reserved gone/symbolic
	assert_contains "$REPORT" 'gone/symbolic: This is a symbolic link'
	assert_frees_as_promised 3000 gone/below gone gone/twice
}

soak_du_is_within_a_percent_when_earlier_deletions_were_not_trimmed() {
	local type untrimmed
	for type in ext4 xfs; do
		make_volume profile flash
		if [[ $type == xfs ]]; then make_xfs; else make_ext4 "$VOLUME" -J size=4; fi
		random_file new 8192
		random_file other 2048
		copy new old
		settle
		busybox rm old other
		busybox fsfreeze --freeze "$MNT"
		busybox fsfreeze --unfreeze "$MNT"
		assert_contains "$(dedupctl du new)" "$VOLUME: A trim also frees 2.0 MiB"
		delete_and_trim new
		assert_eq $FREES 2048 'what only a deleted file shares'
		untrimmed=$(jq '.untrimmed[0].freed_bytes / 4096' <<<"$REPORT")
		echo "$type: $untrimmed were not trimmed"
		assert_within_a_percent $((FREES + untrimmed)) $FREED 2500
		cd /
		busybox umount "$MNT"
		stop_volume
	done
}

soak_du_and_verify_follow_a_logical_volume_of_lvm_in_a_partition() {
	local loop=/dev/loop0
	export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
	cat >lvm.conf <<-'END'
		devices { obtain_device_list_from_udev = 0 hints = "none" filter = ["a|loop0p1|", "r|.*|"] }
		activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
		global { use_lvmpolld = 0 notify_dbus = 0 }
		backup { backup = 0 archive = 0 }
	END
	modprobe loop
	make_volume
	losetup --partscan --direct-io $loop "$VOLUME"
	addpart $loop 1 2048 524288
	busybox rm -rf /dev/vg
	vgcreate -q vg ${loop}p1
	lvcreate -q -l 3 -n mail vg ${loop}p1:40-42
	lvextend -q -l 16 vg/mail ${loop}p1:2-14
	make_ext4 /dev/vg/mail
	make_tree 12
	find_block kept/original 5
	# Its first 12 MiB are LVM's extents 40 to 42, and both the partition and the extents begin at 1 MiB.
	decay $((512 + (VALUE < 3072 ? 40 * 1024 + VALUE : 2 * 1024 + VALUE - 3072)))
	assert_status 1 dedupctl verify v --files
	assert_matches "$OUTPUT" " 20480 +4096  file +$MNT/kept/original"
	assert_frees_as_promised 3000 gone
	cd /
	busybox umount "$MNT"
	dmsetup remove vg-mail
	losetup --detach $loop
}

soak_du_answers_on_a_full_volume() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 64M
	start_volume when_full error
	dmsetup create lv --table "0 32768 linear $VOLUME 0"
	make_ext4 /dev/mapper/lv
	random_file log 4096
	settle
	assert_fails io write --offset 16M --size 48M
	assert_counter mode eq out_of_space
	assert_du '1024 1024 1024' log
}

soak_du_is_within_a_percent_on_xfs_with_reflinks() {
	make_volume profile flash
	make_xfs
	make_tree 12
	random_file gone/cloned 2048
	random_file kept/cloned 2048
	cp --reflink=always gone/cloned gone/clone
	cp --reflink=always kept/cloned gone/other
	cp --reflink=always kept/cloned gone/another
	assert_du '512 512 0' gone/cloned
	assert_du '512 512 512' gone/cloned gone/clone
	# The last owner is hidden by a mount.
	mount -t tmpfs none kept
	assert_du '512 512 0' gone/other gone/another
	busybox umount kept
	busybox dd if=/dev/urandom of=gone/other bs=64K seek=8 count=4 conv=notrunc status=none
	assert_frees_as_promised 3600 gone
}

soak_du_is_within_a_percent_for_small_files_on_xfs() {
	make_volume
	make_xfs
	make_mail kept 100
	make_mail gone 1200
	assert_frees_as_promised 1000 gone
}

# Until a journal has been filled once, each deletion takes new space for it.
soak_du_misses_only_what_the_deletion_writes_to_a_new_journal() {
	make_volume
	make_lv
	make_ext4 /dev/mapper/lv
	make_mail kept 100
	make_mail gone 1200
	settle
	delete_and_trim gone
	assert_within_a_percent $FREES $((FREED + TAKEN)) 1000
}

# The journal has gone round once since they were written, so it shares no block with their inodes.
soak_du_is_within_a_percent_for_small_files_on_ext4() {
	make_volume
	make_lv
	make_ext4 /dev/mapper/lv
	make_mail kept 100
	make_mail gone 1200
	settle
	# Each write commits at least three blocks, and the journal has 1024.
	dd if=/dev/urandom of=log bs=10 count=400 oflag=sync status=none
	assert_frees_as_promised 1000 gone
}

soak_du_is_within_a_percent_with_small_blocks_in_an_unaligned_partition() {
	local loop i
	modprobe loop
	make_volume profile flash
	loop=$(losetup --find --show --partscan --direct-io --offset 1M "$VOLUME")
	addpart "$loop" 1 63 131072
	make_ext4 "${loop}p1" -b 1024 -O ^has_journal
	busybox mkdir all
	random_file all/source 6000
	split -b 23k -a 3 all/source all/
	busybox sync
	# Some of their neighbours stay, and some are free already.
	busybox rm all/source all/??[aeimq]
	assert_frees_as_promised 500 all/??[bcfjknrsuvwx]
	cd /
	busybox umount "$MNT"
	losetup --detach "$loop"
}

soak_du_knows_packs_and_snapshots_in_a_pools_disk() {
	local before
	make_pool "$DATA" - --compression
	new_disk a --size 64M
	make_ext4 /dev/mapper/v-a -O ^has_journal
	seq 300000 >old
	dedupctl snapshot v/a@then >/dev/null
	seq 2000000 3500000 >new
	busybox sync
	optimize --all
	assert_reported packed_blocks ge 3000
	measure old
	assert_eq $FREES 0 'what a snapshot holds'
	assert_lt $((STORED * 2)) $HOLDS 'twice the packs'
	dedupctl disk start v/a@then >/dev/null
	measure /dev/mapper/v-a /dev/mapper/v-a@then
	assert_eq $FREES $STORED 'a disk with its snapshot'
	# The filesystem's tables are packed too, and their first change takes five new blocks.
	random_file touched 4
	assert_frees_as_promised 200 old new
	cd /
	busybox umount "$MNT"
	measure /dev/mapper/v-a /dev/mapper/v-a@then
	counter data_blocks_used
	before=$VALUE
	dedupctl disk remove v/a@then --yes
	dedupctl disk remove v/a --yes
	send commit
	assert_counter data_blocks_used eq $((before - FREES))
	echo "du gave $FREES of $HOLDS blocks for the disk and its snapshot"
}

soak_du_measures_devices_and_says_what_it_cannot() {
	make_volume profile flash
	make_lv
	io write --offset 512M --size 1M
	io write --offset 1M --size 2M
	io write --offset 100M --size 512K
	dmsetup create striped --table "0 2048 striped 1 8 $VOLUME 409600"
	assert_du '768 512 384' /dev/mapper/lv
	assert_status 1 dedupctl du /dev/mapper/{striped,lv} "$VOLUME" "$SPARE" . '[missing]'
	assert_contains "$OUTPUT" '/dev/mapper/striped cannot be followed to the volume below, since it is of the type striped'
	assert_contains "$OUTPUT" "$SPARE, which is no running volume and lies on none"
	assert_contains "$OUTPUT" '.: Its filesystem does not tell on which device it lies'
	assert_contains "$OUTPUT" '[missing]: Cannot examine it: No such file'
	assert_matches "$OUTPUT" '3.5 MiB +2.0 MiB +2.0 MiB +\(all together\)'
	VOLUME=/dev/mapper/lv io discard --size 64M --flush
	send commit
	assert_counter data_blocks_used eq $((512 - 384))
}

soak_du_leaves_out_mounts_and_awaits_a_recount() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 64M
	start_volume profile flash
	# A journal would share the folders' blocks.
	make_ext4 "$VOLUME" -O ^has_journal
	busybox mkdir -p a/{bound,other} b
	random_file b/file 400
	mount --bind b a/bound
	mount -t tmpfs none a/other
	assert_du '1 1 1' a
	assert_contains "$REPORT" 'a/other: This is another mount'
	assert_du '101 101 101' b a/bound a/bound/file
	busybox umount a/{bound,other}
	random_file "$ODD" 4
	random_file '-"\[a,b]' 8
	assert_matches "$(dedupctl du "$ODD")" $'PATH\n[^\n]* odd\\\\x0a\\\\xff($|\nNote)'
	assert_eq "$(dedupctl du --json -- -* "$ODD" | jq -c '[.paths[] | .path[:4], .freed_bytes]')" \
		'["-\"\\[",8192,"odd\n",4096]'
	cd /
	cut_power data
	dedupctl start v /dev/mapper/data --read-only
	assert_status 1 dedupctl du "$VOLUME"
	assert_matches "$OUTPUT" 'iB +\? +\? .*not known until the recount ends'
	stop_volume
	start_volume
	measure "$VOLUME"
	assert_counter data_blocks_used eq $FREES
	dmsetup suspend v
	assert_status 1 dedupctl du "$VOLUME"
	assert_contains "$OUTPUT" 'dmsetup resume v'
	dmsetup resume v
}

# find_block FILE BLOCK: sets VALUE to where that lies on its filesystem.
find_block() {
	[[ $(filefrag -sv "$1") =~ $'\n'\ +0:\ +0\.\.\ +[0-9]+:\ +([0-9]+) ]] || fail "$1 has no extent"
	VALUE=$((BASH_REMATCH[1] + $2))
}

# decay_in_lv BLOCK
decay_in_lv() { decay $(($1 < 2048 ? $1 + 131072 : $1 - 2048 + 256)); }

test_verify_names_each_file_that_shares_a_bad_block_and_says_where_none_does() {
	local name deleted
	make_volume profile flash
	make_lv
	make_ext4 /dev/mapper/lv
	random_file first 64
	random_file sound 64
	random_file deleted 64
	find_block deleted 0
	deleted=$VALUE
	copy first "$ODD"
	busybox ln first link
	busybox rm deleted
	io write --offset 100M --seed 7
	find_block first 3
	busybox sync
	decay_in_lv "$VALUE"
	decay_in_lv "$deleted"
	decay 25600
	assert_status 1 dedupctl verify v --files
	for name in first link 'odd\\x0a\\xff'; do assert_matches "$OUTPUT" " 12288 +4096  file +$MNT/$name"; done
	[[ $OUTPUT != *"$MNT/sound"* ]] || fail "a sound file is named: $OUTPUT"
	assert_matches "$OUTPUT" " $((deleted * 4096)) +4096  free +/dev/mapper/lv: "
	assert_matches "$OUTPUT" " 104857600 +4096  unmounted +$VOLUME: It is outside"
	cd /
	busybox umount "$MNT"
	assert_status 1 dedupctl verify v --files --json
	assert_contains "$OUTPUT" '{"kind":"unmounted","device":"/dev/mapper/lv","path":null'
}

soak_verify_names_the_files_of_a_damaged_pack_in_a_pools_disk() {
	local first
	make_pool "$DATA" - --compression
	new_disk a --size 64M
	make_ext4 /dev/mapper/v-a
	seq 100000 >"$ODD"
	busybox ln "$ODD" text
	dedupctl snapshot v/a@then >/dev/null
	optimize --all
	describe a start
	first=$((VALUE / 4096))
	find_block text 70
	find_physical $((first + VALUE))
	assert_gt "$PHYSICAL" $((1 << 49)) 'a packed address'
	dedup-workload write "$DATA" --offset $(((PHYSICAL >> 5 & (1 << 44) - 1) * 4096)) --seed 9 >/dev/null
	assert_status 1 dedupctl verify v --files --json
	assert_eq "$(jq -c '[.files[] | select(.path_hex) | [.path_hex[-10:], .length]]' <<<"$OUTPUT")" \
		'[["6f64640aff",131072]]'
	assert_contains "$OUTPUT" 'It is in a@then, which is not started'
	assert_status 0 dedupctl dump v --live
	assert_matches "$OUTPUT" 'live=true.*disk id=[0-9]+ name=a parent=0 .*name=then .*flaw=differs.*packed logical='
}

soak_verify_names_lost_blocks_and_folders_on_xfs() {
	local leaf
	make_volume
	make_xfs
	make_mail mail 60
	random_file large 6144
	cp --reflink=always large clone
	find_block large 768
	leaf=$((VALUE / 512 * 512))
	cd /
	busybox umount "$MNT"
	assert_status 1 dedupctl dump v
	assert_contains "$OUTPUT" 'add --live'
	stop_volume
	[[ $(dedupctl dump "$DATA") =~ page\ level=0\ logical=$leaf\ block=([0-9]+) ]] || fail 'no leaf'
	dedup-workload write "$DATA" --offset $((BASH_REMATCH[1] * 4096)) --size 512 >/dev/null
	assert_status 1 dedupctl dump "$DATA"
	assert_contains "$OUTPUT" "unknown logical=$leaf blocks=64"
	assert_status 1 dedupctl repair "$DATA" --undo "$TMPDIR/undo"
	start_volume
	mount -t xfs "$VOLUME" "$MNT"
	[[ $(xfs_io -r -c bmap "$MNT/mail/0") =~ \]:\ ([0-9]+) ]] || fail 'the folder has no block'
	busybox umount "$MNT"
	decay $((BASH_REMATCH[1] / 8))
	mount -t xfs "$VOLUME" "$MNT"
	assert_status 1 dedupctl verify v --files --json
	assert_eq "$(jq -c '[.files[] | [.kind, .path, .trouble, .length]] | sort' <<<"${OUTPUT//$MNT/}")" \
		'[["file","/clone","lost",262144],["file","/large","lost",262144],["folder","/mail/0","mismatch",4096],["not_searched","/mail/0",null,null]]'
}

soak_verify_names_metadata_reserved_space_and_what_it_cannot_follow() {
	make_volume
	make_lv
	make_ext4 /dev/mapper/lv
	busybox fallocate -l 64K reserved
	find_block reserved 1
	VOLUME=/dev/mapper/lv io write --offset $((VALUE * 4096)) --flush
	decay_in_lv "$VALUE"
	decay_in_lv 1
	io write --offset 200M --seed 2 --flush
	dmsetup create striped --table "0 2048 striped 1 8 $VOLUME 409600"
	decay 51200
	assert_status 1 dedupctl verify v --files
	assert_matches "$OUTPUT" " 4096 +4096  unwritten +$MNT/reserved: "
	assert_matches "$OUTPUT" ' 4096 +4096  metadata +/dev/mapper/lv: '
	assert_matches "$OUTPUT" "not_followed +$VOLUME: /dev/mapper/striped cannot be followed"
}

# dump_of SEED SIZE: sets DUMP to that of a new volume with such data, some of it shared, packed and
# damaged. It lacks the random numbers that name the volume and its history, and the times.
dump_of() {
	format_volume "$DATA" - 64M --compression
	start_volume
	io write --seed "$1" --size "$2" --depth 1 --flush
	io write --seed "$1" --size "$2" --depth 1 --offset 8M --text --flush
	pack_regions 4
	dedupctl clone v 0 16M 64K >/dev/null
	decay 3
	assert_status 1 dedupctl verify v
	stop_volume
	DUMP=$(dedupctl dump "$DATA" | busybox sed -E 's/ (uuid|history|time|verified_at)=[^ ]+//g')
}

# The two have other data, other fingerprints and another secret.
soak_a_dump_is_the_same_whatever_a_volume_holds() {
	local first
	dump_of 1 256K
	first=$DUMP
	assert_matches "$DUMP" 'incident kind=damage.*bad first=.*references=2.*extent logical=0 .*packed logical=2048 '
	dump_of 2 256K
	assert_eq "$DUMP" "$first" 'the dump'
	dump_of 1 260K
	assert_ne "$DUMP" "$first" 'the dump of a volume that holds more'
}
