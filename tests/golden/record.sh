# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of make.sh. Leaves in $OUT, for each volume, an archive of its devices and a
# list of facts. The hashes are of what was written, not of what the module read back.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

GIB=$((1 << 18))

fact() { echo "$*" >>"$facts"; }

# put BLOCK WORD COUNT: writes that many different blocks, which compress well, into ./piece too.
put() {
	local i
	for ((i = 0; i < $3; i++)); do printf '%-4088s%7d\n' "$2 $i" $i; done >piece
	dd if=piece of="$VOLUME" bs=4096 seek="$1" oflag=direct conv=fsync status=none
}

# holds BLOCK FILE
holds() { fact content "$1" $(($(stat -c %s "$2") / 4096)) "$(sha256sum <"$2" | cut -d' ' -f1)"; }

keep() {
	put "$@"
	holds "$1" piece
}

# The volume's first run, which ends cleanly: 200 blocks mapped, and 128 used.
write_history() {
	dedupctl set v threshold=7 memory=8M index_policy=tlc
	fact setting threshold 7
	fact setting memory 8M
	fact setting index_policy tlc
	dedupctl range v add plain 0 1M
	dedupctl range v add guarded 1G 1M --protect
	fact range 0 256 range 706c61696e
	fact range $GIB 256 protect 67756172646564
	keep 0 shared 24
	# Across two leaves; kept apart by its range; under other map pages of every level.
	keep 500 shared 24
	keep $GIB shared 24
	keep $(((1 << 39) + 5)) shared 24
	keep $(((1 << 40) - 24)) shared 24
	put 100 overwritten 40
	keep 100 in-place 40
	keep $((2 * GIB)) elsewhere 40
	put 200 discarded 8
	io discard --offset 800K --size 32K --flush
	head -c 32K /dev/zero >piece
	holds 200 piece
}

# Counts that only the recount can put right: 24 more blocks mapped, and 16 more used.
write_and_crash() {
	start_volume profile flash commit_interval_ms 3600000 lazy_delay_ms 3600000
	keep $((3 * GIB)) late 16
	keep $((3 * GIB + 1000)) late 8
	put $((3 * GIB + 2000)) unflushed 1
	io discard --offset $(((3 * GIB + 2000) * 4096)) --flush
	io write --offset $(((3 * GIB + 2000) * 4096))
	head -c 4K /dev/zero >piece
	holds $((3 * GIB + 2000)) piece
	assert_counter open_groups gt 0
	cut_power "${layers[@]}"
}

# add_image LAYER SIZE
add_image() {
	modprobe loop
	truncate -s "$2" "$1.img"
	add_layer "$1" "$(losetup --find --show "$1.img")"
}

# record NAME DEVICES clean|crashed [OPTION OF dedupctl format]...
record() {
	local facts=$OUT/$1.txt layers=(data) meta=- mapped=200 used=128
	# Large enough for each GiB of the volume to have a group of its own.
	add_image data 16G
	if (($2 == 2)); then
		add_image meta 129M
		layers+=(meta) meta=/dev/mapper/meta
	fi
	format_volume /dev/mapper/data $meta 4P --name golden "${@:4}"
	start_volume profile flash
	write_history
	stop_and_check
	if [[ $3 == crashed ]]; then
		write_and_crash
		mapped=224 used=144
	fi
	fact state "$3"
	fact counter logical_blocks $((1 << 40))
	fact counter logical_blocks_mapped $mapped
	fact counter data_blocks_used $used
	tar --sparse --mtime=@0 -cf "$OUT/$1.tar" -- *.img
}

test_one_clean() { record one-device-sha256-clean 1 clean --hash sha256; }
test_two_clean() { record two-devices-xxhash64-clean 2 clean --hash xxhash64 --sector-size 4096; }
test_one_crashed() { record one-device-xxhash64-crashed 1 crashed --hash xxhash64; }
test_two_crashed() { record two-devices-sha256-crashed 2 crashed --hash sha256; }
test_two_auto() { record two-devices-auto-clean 2 clean --hash auto; }

# Two devices with their stamps, and a shared block on record as bad. Its host left it running.
test_damaged() {
	local facts=$OUT/two-devices-damaged.txt physical
	add_image data 1G
	add_image meta 32M
	dedupctl create v /dev/mapper/data --metadata /dev/mapper/meta --size 4G >/dev/null
	keep 0 sound 24
	put 100 decayed 1
	put 900 decayed 1
	read -r _ physical _ < <(dmsetup message v 0 map 100 1)
	VOLUME=/dev/mapper/data put "$physical" other 1
	assert_status 1 dedupctl verify v
	fact unreadable 100
	fact unreadable 900
	fact counter bad_blocks 1
	fact counter verified_blocks 25
	fact secret "$(dmsetup message v 0 secret)"
	cut_power data meta
	tar --sparse --mtime=@0 -cf "$OUT/two-devices-damaged.tar" -- *.img
}

# A volume that has run full, and then lost its power.
test_incidents() {
	local facts=$OUT/incidents-crashed.txt line
	add_image data 32M
	format_volume /dev/mapper/data - 1G --name golden
	start_volume when_full error
	keep 0 early 24
	assert_fails io write --offset 1M --size 40M
	io discard --offset 1M --size 40M --flush
	stop_volume
	# The freed blocks still hold random bytes, which would not compress.
	start_volume
	dedupctl trim v
	while read -r line; do fact incident "$line"; done < <(dmsetup message v 0 incidents)
	fact counter incidents 2
	keep 100 late 8
	cut_power data
	tar --sparse --mtime=@0 -cf "$OUT/incidents-crashed.tar" -- *.img
}

# record_packs NAME clean|crashed: 200 blocks in packs, 64 of them twice, and one pack partly dead.
record_packs() {
	local facts=$OUT/$1.txt all
	printf -v all %064d 0
	all=${all//0/f}
	add_image data 1G
	format_volume /dev/mapper/data - 4G --name golden
	start_volume compression on lazy_delay_ms 3600000
	keep 0 packed 64
	keep 100 more 128
	put 300 partly 32
	dmsetup message v 0 pack 0 "$all" "$all"
	dmsetup message v 0 clone 0 1000 64
	put 300 partly 8
	holds 300 piece
	io discard --offset 1232K --size 96K --flush
	keep 2000 plain 8
	put 1000 packed 64
	holds 1000 piece
	fact counter packs_feature true
	fact counter logical_blocks_mapped 272
	counter pack_blocks
	fact counter pack_blocks "$VALUE"
	if [[ $2 == clean ]]; then stop_and_check; else cut_power data; fi
	tar --sparse --mtime=@0 -cf "$OUT/$1.tar" -- *.img
}

test_packs_clean() { record_packs packs-clean clean; }
test_packs_crashed() { record_packs packs-crashed crashed; }

# A shrink to 40M that a power cut has ended. Of three sharers of 24 blocks, the first two have moved.
test_shrinking() {
	local facts=$OUT/shrinking-crashed.txt
	add_image data 1G
	format_volume /dev/mapper/data - 4G --name golden
	start_volume lazy_delay_ms 3600000
	keep 100 early 16
	keep 0 late 24
	dmsetup message v 0 move 0 24 40000
	dmsetup message v 0 clone 0 1000 24
	dmsetup message v 0 clone 0 $GIB 24
	holds 1000 piece
	holds $GIB piece
	dmsetup message v 0 limit 10240
	dmsetup message v 0 evacuate 0 24 1000 24
	io flush
	fact sizes "$(dmsetup message v 0 sizes)"
	fact counter logical_blocks_mapped 88
	fact counter data_blocks_used 64
	cut_power data
	tar --sparse --mtime=@0 -cf "$OUT/shrinking-crashed.tar" -- *.img
}

# shows DISK FILE
shows() { fact disk "$1" "$(sha256sum <"$2" | cut -d' ' -f1)"; }

# Two disks, one in a domain and with a quota, a snapshot, and a receive that a power cut has ended.
# The archive also has a stream, of a@2 since a@1.
test_pool() {
	local facts=$OUT/pool-crashed.txt receiver i
	add_image data 1G
	make_pool /dev/mapper/data -
	new_disk a --size 1M
	VOLUME=/dev/mapper/v-a put 0 first 256
	cp piece first
	dedupctl snapshot v/a@1
	new_disk b --from a@1 --domain red --quota 2M --size 4M
	VOLUME=/dev/mapper/v-a put 0 second 16
	dd if=piece of=/dev/mapper/v-a bs=4096 seek=16 oflag=direct status=none
	on_disk a discard --offset 128K --size 64K
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >stream.img
	dedupctl rollback v/a@1 --yes
	dedupctl disk remove v/a@2 --yes
	shows a first
	shows a@1 first
	{ cat piece piece && head -c 64K /dev/zero && tail -c +$((48 * 4096 + 1)) first; } >second
	fact received a@2 "$(sha256sum <second | cut -d' ' -f1)"
	truncate -s 4M first
	shows b first

	mkfifo pipe
	dedupctl receive v/a <pipe &
	receiver=$!
	exec {i}>pipe
	head -c -1 stream.img >&$i
	wait_until 20 has_mapped $((2 + 3 * 256 + 240))
	kill -KILL $receiver
	wait $receiver || true
	cut_pools_power data
	fact counter logical_blocks_mapped $((2 + 3 * 256))
	fact counter data_blocks_used $((2 + 2 * 256))
	tar --sparse --mtime=@0 -cf "$OUT/pool-crashed.tar" -- *.img
}

# On two devices, and stopped: packed data in a domain, and a disk that does not start with the pool.
test_clean_pool() {
	local facts=$OUT/pool-clean.txt
	add_image data 1G
	add_image meta 64M
	make_pool /dev/mapper/data /dev/mapper/meta --compression
	new_disk template --size 1M --domain red
	VOLUME=/dev/mapper/v-template put 0 first 256
	shows template piece
	dedupctl disk set v/template autostart=off
	new_disk a --from template --quota 1M
	dedupctl snapshot v/a@1 v/template@1
	shows a@1 piece
	shows template@1 piece
	dedupctl optimize v --all
	assert_counter pack_blocks gt 0
	fact counter pack_blocks "$VALUE"
	VOLUME=/dev/mapper/v-a put 0 second 256
	shows a piece
	fact counter logical_blocks_mapped $((2 + 4 * 256))
	stop_pool
	tar --sparse --mtime=@0 -cf "$OUT/pool-clean.tar" -- *.img
}

# Two members: o offers 24 blocks and stops; v borrows those, offers 40 of its own, and crashes.
record_cluster() {
	local facts=$OUT/$1.txt all other=/dev/mapper/o
	printf -v all %064d 0
	all=${all//0/f}
	add_image data 1G
	add_image meta 32M
	add_image other 32M
	dedup-make-members "${@:2}" /dev/mapper/{data,meta,other}
	VOLUME_DATA=/dev/mapper/data VOLUME_META=/dev/mapper/meta VOLUME_SECTORS=$((4 << 21))
	dmsetup create o --table "0 $VOLUME_SECTORS dedup $VOLUME_DATA /dev/mapper/other"
	dmsetup message o 0 grant 2 own
	VOLUME=$other put 0 shared 24
	dmsetup message o 0 pin 256 "$all"
	dmsetup remove o

	start_volume commit_interval_ms 3600000 lazy_delay_ms 3600000
	dmsetup message v 0 grant 1 own
	keep 100 own 40
	dmsetup message v 0 pin 128 "$all"
	keep 0 shared 24
	dmsetup message v 0 hold 256 "ffffff$(printf %058d 0)"
	dmsetup message v 0 share 0 65536 24
	keep 200 late 16
	assert_counter open_groups gt 0
	cut_power data meta
	fact counter logical_blocks_mapped 80
	fact counter data_blocks_used 56
	fact counter cluster_blocks_pinned 40
	fact counter cluster_blocks_borrowed 24
	tar --sparse --mtime=@0 -cf "$OUT/$1.tar" -- *.img
}

test_cluster() { record_cluster cluster-crashed; }
test_sampled_cluster() { record_cluster sampled-cluster-crashed --sampled; }
