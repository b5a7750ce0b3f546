# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# A pool's disks, snapshots and streams, through dedupctl. tests/crash/disks.sh has the power cuts.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

# refused STATUS WORDS ARGUMENT OF dedupctl...
refused() {
	assert_status "$1" dedupctl "${@:3}"
	assert_contains "$OUTPUT" "$2"
}

# A pool with the disk a, of 16 MiB, whose first MiB has the seed 1.
pool_with_a_disk() {
	make_pool "$DATA" - "$@"
	new_disk a --size 16M
	on_disk a write --size 1M
}

# read_snapshot NAME [OPTION]...
read_snapshot() {
	dedupctl disk start "v/$1" >/dev/null
	on_disk "$1" read "${@:2}"
}

assert_same() {
	local name
	for name; do [[ -e /dev/mapper/$name ]] || dedupctl disk start "${name/-//}" >/dev/null; done
	cmp "/dev/mapper/$1" "/dev/mapper/$2"
}

# find_start NAME: sets START to its first block in the pool.
find_start() {
	describe "$1" start
	START=$((VALUE / 4096))
}

test_a_disk_is_snapshotted_rolled_back_sent_and_removed() {
	pool_with_a_disk
	dedupctl snapshot v/a@1
	on_disk a write --size 64K --seed 2
	dedupctl send v/a@1 | dedupctl receive v/b
	dedupctl stop v
	start_pool
	on_disk a read --size 64K --seed 2
	on_disk b read --size 1M
	dedupctl rollback v/a@1 --yes
	on_disk a read --size 1M
	dedupctl disk remove v/b --snapshots --yes
	assert_pool_holds 512 256
	stop_pool
}

test_the_list_says_what_removing_each_frees() {
	pool_with_a_disk
	dedupctl snapshot v/a@1
	new_disk b --from a@1 --size 32M
	new_disk c --from v/a
	on_disk a write --size 64K --seed 2
	on_disk b write --size 128K --seed 3
	on_disk c discard --size 32K
	assert_names a a@1 b c
	describe a@1 size_bytes mapped_bytes exclusive_bytes device
	assert_eq "$VALUE" '16777216 1048576 32768 null'
	describe b size_bytes mapped_bytes exclusive_bytes device
	assert_eq "$VALUE" '33554432 1048576 131072 /dev/mapper/v-b'
	assert_pool_holds 1016 304
	refused 1 'add --snapshots' disk remove v/a --yes
	refused 1 'add --yes' disk remove v/a@1
	dedupctl disk remove v/a@1 --yes
	assert_pool_holds 760 296
	dedupctl disk remove v/b --yes
	assert_pool_holds 504 264
	[[ ! -e /dev/mapper/v-b ]] || fail 'a removed disk has a device'
	assert_contains "$(dedupctl stats v --json)" '"label": "c"'
	stop_pool
}

has_pages() { dmsetup message v 0 commit && counter_is metadata_blocks_used "$1"; }

test_a_snapshot_moves_no_data_and_returns_its_pages() {
	make_pool "$DATA" "$META"
	new_disk a --size 3G
	on_disk a write --size 8M
	on_disk a write --offset 2G --size 4K --seed 2
	dedupctl stop v
	start_pool
	wait_until 20 counter_is samples_pending false
	counter metadata_blocks_used
	local pages=$VALUE
	mark_requests "$DATA"
	dedupctl snapshot v/a@1
	new_disk b --from a@1
	count_requests "$DATA"
	# The table's two blocks, at each step.
	assert_le "$BLOCKS_WRITTEN" 8 'blocks written'
	assert_le "$BLOCKS_READ" 24 'blocks read'
	# Five leaves and two pages above them each, and one above those at most.
	assert_counter metadata_blocks_used ge $((pages + 14))
	assert_counter metadata_blocks_used le $((pages + 16))
	mark_requests "$DATA"
	on_disk a write --seed 3
	count_requests "$DATA"
	assert_eq "$BLOCKS_READ $BLOCKS_WRITTEN" '0 1' 'blocks read and written for the first write'
	dedupctl disk remove v/b --yes
	dedupctl disk remove v/a@1 --yes
	wait_until 60 has_pages "$pages"
	stop_pool
}

# Writes 1, 2, 3 and so on to two far places of a, and then to b.
count_on_both() {
	local i place
	for ((i = 1; ; i++)); do
		for place in a:0 a:3000 b:0; do
			printf '%-4095s\n' $i | busybox dd of="/dev/mapper/v-${place%:*}" bs=4096 seek="${place#*:}" \
				iflag=fullblock oflag=direct conv=notrunc status=none
		done
		[[ ! -e enough ]] || return 0
	done
}

count_at() { busybox dd if="/dev/mapper/v-$1" bs=4096 skip="$2" count=1 status=none | busybox tr -d ' \0'; }

test_snapshots_of_busy_disks_are_of_one_instant() {
	local n first second third writer
	make_pool "$DATA" -
	new_disk a --size 16M
	new_disk b --size 16M
	count_on_both &
	writer=$!
	for n in 1 2 3 4; do dedupctl snapshot v/b@$n v/a@$n; done
	: >enough
	wait $writer
	for n in 1 2 3 4; do
		dedupctl disk start v/a@$n
		dedupctl disk start v/b@$n
		first=$(count_at a@$n 0) second=$(count_at a@$n 3000) third=$(count_at b@$n 0)
		((first >= second && second >= third && third >= first - 1)) || fail "@$n has $first $second $third"
	done
	assert_gt "$third" "$(count_at b@1 0)" 'the last count'
	assert_fails dedup-workload write /dev/mapper/v-a@1
	stop_pool
}

test_a_mounted_filesystem_is_frozen_for_its_snapshot() {
	make_pool "$DATA" -
	new_disk a --size 64M
	mkfs.ext4 -q -b 4096 /dev/mapper/v-a
	mount /dev/mapper/v-a "$MNT"
	echo unsynced >"$MNT/file"
	dedupctl snapshot v/a@1
	echo later >"$MNT/file"
	refused 1 "mounted on $MNT" rollback v/a@1 --yes
	refused 1 "mounted on $MNT" disk remove v/a --snapshots --yes
	dedupctl disk start v/a@1
	refused 1 "mounted on $MNT" stop v
	e2fsck -fn /dev/mapper/v-a@1
	dedupctl disk resize v/a --size +64M
	find_sectors /dev/mapper/v-a
	assert_eq "$SECTORS" $((128 << 11))
	busybox umount "$MNT"
	dedupctl rollback v/a@1 --yes
	mount /dev/mapper/v-a "$MNT"
	assert_eq "$(<"$MNT/file")" unsynced
	busybox umount "$MNT"
	stop_pool
}

is_suspended() { find_sysfs "$1" && [[ $(<"$FOUND/dm/suspended") == "${2:-1}" ]]; }

# A write that is slow to end keeps the command in its pause, with a suspended already.
test_no_signal_leaves_a_disk_suspended() {
	local signal command writer
	add_layer data "$DATA"
	make_pool /dev/mapper/data "$META" --set check_reads=off
	new_disk a --size 16M
	new_disk b --size 16M
	on_disk b write --size 1M
	mkfs.ext4 -q -b 4096 -O ^has_journal /dev/mapper/v-a
	for signal in TERM KILL; do
		mount /dev/mapper/v-a "$MNT"
		set_layer data slow 0 700 0
		on_disk b write --size 1M --request 4K --depth 1 --loop &
		writer=$!
		dedupctl snapshot v/a@1 v/b@1 &
		command=$!
		until is_suspended /dev/mapper/v-a; do kill -0 $command || fail 'the pause was missed'; done
		kill -$signal $command
		if wait $command; then fail "the snapshot went on after SIG$signal"; fi
		wait_until 20 is_suspended /dev/mapper/v-a 0
		wait_until 20 is_suspended /dev/mapper/v-b 0
		set_layer data healthy
		kill "$(<"/proc/$writer/task/$writer/children")" || true
		kill $writer || true
		busybox umount "$MNT"
		assert_names a b
	done
	dedupctl disk remove v/a --yes
	assert_pool_holds 256 256
}

test_the_next_command_revives_what_a_killed_one_has_halted() {
	pool_with_a_disk
	new_disk b --size 1M
	dedupctl snapshot v/a@1
	dmsetup suspend v-b
	hold_before arm snapshot v/a@2 v/b@2
	kill_held
	is_suspended /dev/mapper/v-a || fail 'the pause was missed'
	assert_names a a@1 b
	is_suspended /dev/mapper/v-a 0 || fail 'the disk is still paused'
	is_suspended /dev/mapper/v-b || fail "another's pause was ended"
	dmsetup resume v-b

	# A change clears up, so that the rollback's first commit is its own.
	dedupctl disk set v/b autostart=off
	dedupctl disk stop v/b
	hold_before commit rollback v/a@1 --yes
	assert_names a a@1 b
	[[ ! -e /dev/mapper/v-a ]] || fail 'the disk was started during its rollback'
	kill_held
	assert_names a a@1 b
	on_disk a read --size 1M
	dedupctl disk stop v/a
	assert_names a a@1 b
	assert_eq "$(echo /dev/mapper/v-*)" '/dev/mapper/v-*' 'the devices'
}

test_a_pause_holds_up_only_commands_for_its_own_disks() {
	local second
	pool_with_a_disk
	new_disk b --size 1M
	hold_before arm snapshot v/a@1
	dedupctl snapshot v/a@2 &
	second=$!
	dedupctl snapshot v/b@1
	dedupctl disk remove v/b --snapshots --yes
	refused 1 'has paused it' disk rename v/a c
	assert_names a
	is_suspended /dev/mapper/v-a || fail 'the pause was ended by another command'
	let_go
	wait $second
	read_snapshot a@2 --size 1M
	stop_pool
}

test_disks_are_renamed_set_and_started_with_their_pool() {
	pool_with_a_disk
	new_disk b-1 --size 1M
	dedupctl snapshot v/a@1
	dedupctl disk start v/a@1
	refused 1 'exists already' disk rename v/a b-1
	dedupctl disk rename v/a c
	dedupctl disk rename v/c@1 @2
	on_disk c@2 read --size 1M
	dedupctl disk set v/b-1 autostart=off
	dedupctl rename v v-x
	dedup-workload read /dev/mapper/v--x-c@2 --size 1M
	dedupctl rename v-x v
	dedupctl shutdown
	dedupctl scan "$DATA"
	assert_eq "$(echo /dev/mapper/v-*)" /dev/mapper/v-c
	dedupctl disk stop v/c
	assert_eq "$(dedupctl disk start v/b-1)" /dev/mapper/v-b-1
	stop_pool
	mark_requests "$DATA"
	start_pool --read-only
	on_disk c read --size 1M
	assert_fails dedup-workload write /dev/mapper/v-c
	dedupctl send v/c@2 >stream
	refused 1 read-only snapshot v/c@3
	dedupctl stop v
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0 'blocks written'

	VOLUME_SECTORS=$((4 << 41))
	start_volume
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'dedupctl disk start v'
	refused 1 'told of its disks' optimize v
	dedupctl disk start v
	on_disk c read --size 1M
	assert_status 0 dedupctl health v
}

test_a_disk_that_outgrows_its_place_moves() {
	local before
	pool_with_a_disk
	new_disk b --size 1G
	find_start a
	before=$START
	exec {held}</dev/mapper/v-a
	dedupctl disk resize v/a --size 1T
	refused 1 'has to move' disk resize v/a --size 100T
	exec {held}<&-
	refused 1 'cannot shrink' disk resize v/a --size 1G
	dedupctl disk resize v/a --size 100T
	find_start a
	assert_ne "$START" "$before" 'its start'
	on_disk a read --size 1M
	on_disk a write --offset 99T --seed 2
	dedupctl snapshot v/a@1
	read_snapshot a@1 --offset 99T --seed 2
	optimize --all
	assert_reported examined_blocks eq 514
	assert_pool_holds 514 257
	stop_pool
}

test_an_import_leaves_its_holes() {
	make_pool "$DATA" -
	busybox dd if=/dev/urandom of=image bs=4096 seek=300 count=5
	busybox dd if=/dev/zero of=image bs=4096 seek=305 count=50
	busybox dd if=/dev/urandom of=image bs=512 seek=20000 count=9
	new_disk a --import image
	assert_pool_holds 7 7
	cmp -n $((20009 * 512)) image /dev/mapper/v-a
	describe a size_bytes
	assert_eq "$VALUE" $((2502 * 4096))
	new_disk b --import /dev/mapper/v-a --domain other
	assert_same v-a v-b
	refused 1 quota disk create v/c --import image --quota 16K
	refused 1 'less than' disk create v/c --import image --size 1M
	printf 'QFI\373' >image
	refused 1 qemu-img disk create v/c --import image
	assert_names a b
	assert_pool_holds 14 14
	stop_pool
}

has_lock() { [[ $(</proc/locks) == *OFDLCK*" $1"* ]]; }

test_what_is_being_written_is_not_imported() {
	local machine
	pool_with_a_disk
	exec {held}<>/dev/mapper/v-a
	refused 1 'use --from a' disk create v/b --import /dev/mapper/v-a
	exec {held}<&-
	busybox cp /dev/mapper/v-a image
	qemu-io -f raw image -c 'sleep 300000' &
	machine=$!
	wait_until 60 has_lock '100 101'
	refused 1 'is writing to it' disk create v/b --import image
	kill $machine
	wait $machine || true
	# As the base of other images.
	qemu-io -r -f raw image -c 'sleep 300000' &
	wait_until 60 has_lock '100 100'
	new_disk b --import image
	assert_same v-a v-b
}

test_domains_share_nothing() {
	pool_with_a_disk --store profile=flash
	new_disk b --size 16M --domain red
	new_disk c --from a --domain blue
	new_disk d --from c
	on_disk b write --size 1M
	on_disk b write --offset 4M --size 1M
	on_disk d read --size 1M
	assert_pool_holds 1280 768
	dedupctl stop v
	start_pool
	on_disk c write --offset 4M --size 1M
	optimize --all
	assert_pool_holds 1536 768
	describe d domain
	assert_eq "$VALUE" blue
	assert_status 0 dedupctl verify v
	stop_pool
}

test_a_quota_holds_across_a_restart_and_a_rollback() {
	pool_with_a_disk
	refused 1 quota disk create v/b --from a --quota 512K
	new_disk b --from a --quota 2M
	dedupctl snapshot v/b@1
	for step in 'rollback v/b@1 --yes' 'stop v'; do
		on_disk b write --offset 4M --size 1M --seed 2
		assert_fails dedup-workload write /dev/mapper/v-b --offset 8M
		# shellcheck disable=SC2086 # the words of a command
		dedupctl $step
	done
	start_pool
	assert_fails dedup-workload write /dev/mapper/v-b --offset 8M
	on_disk b write --size 1M --seed 3
	on_disk a write --size 4M --seed 4
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" "at a disk's quota"
	dedupctl disk set v/b quota=none
	on_disk b write --offset 8M
	stop_pool
}

test_a_quota_holds_from_the_start_and_is_not_passed_in_silence() {
	add_layer meta "$META"
	make_pool "$DATA" /dev/mapper/meta
	new_disk a --size 1G
	on_disk a write --size 32K --request 4K --scatter 512M
	dedupctl snapshot v/a@1
	dedupctl disk set v/a quota=32K
	dedupctl stop v
	VOLUME_SECTORS=$((4 << 41))
	start_volume
	set_layer meta slow 300 0 0
	dedupctl disk start v &
	wait_until 60 test -e /dev/mapper/v-a
	assert_fails dedup-workload write /dev/mapper/v-a --offset 600M
	wait $!
	set_layer meta healthy
	on_disk a discard --size 1G
	dedupctl disk set v/a quota=8K
	refused 0 'over its quota' rollback v/a@1 --yes

	# A stream of copies is refused before its end.
	new_disk b --size 1M
	on_disk b write --size 256K --distinct 1
	dedupctl snapshot v/b@1
	dedupctl send v/b@1 >whole
	refused 1 quota receive v/c --quota 32K < <(busybox head -c -1 whole)
}

test_a_full_pool_pauses_no_disk_and_grows_under_its_disks() {
	local writer
	add_layer data "$DATA" 40
	make_pool /dev/mapper/data -
	new_disk a --size 1G
	new_disk b --size 1G
	on_disk b write --size 1M --seed 2
	dedupctl snapshot v/b@{1..5}
	on_disk a write --size 48M --flush &
	writer=$!
	wait_until 100 counter_is mode out_of_space
	refused 1 'v-a is in use' snapshot v/a@1
	# The table would need another block for the second.
	refused 1 'no space left' snapshot v/b@6 v/b@7
	dedupctl disk remove v/b@1 --yes
	assert_counter no_space_errors eq 0
	dmsetup load data --table "0 $((128 << 11)) linear $DATA 0"
	dmsetup resume --nolockfs data
	dedupctl resize v
	wait $writer
	dedupctl snapshot v/a@1
	read_snapshot a@1 --size 48M
	on_disk b read --size 1M --seed 2
	stop_pool
}

test_a_full_pool_lets_a_disk_be_removed() {
	add_layer data "$DATA" 40
	make_pool /dev/mapper/data - --store when_full=error
	new_disk a --size 1G
	new_disk b --size 1G
	on_disk b write --size 1M --seed 2
	assert_fails dedup-workload write /dev/mapper/v-a --size 64M
	capture dedup-workload write /dev/mapper/v-a --offset 64M --size 2M --request 4K --seed 3 --keep-going
	assert_fails dedup-workload write /dev/mapper/v-a --offset 100M --seed 4
	busybox dd if=/dev/urandom of=image bs=4096 count=64
	refused 1 'no space left' disk create v/c --import image
	assert_names a b
	dedupctl disk remove v/a --yes
	assert_pool_holds 256 256
	on_disk b read --size 1M --seed 2
	stop_pool
}

# A second pool w, which has received a@1.
pools_with_a_common_snapshot() {
	pool_with_a_disk "$@"
	dedupctl create w "$SPARE" --pool "$@" >/dev/null
	on_disk a write --offset 4M --size 4M --seed 2 --distinct 32 --text
	dedupctl snapshot v/a@1
	dedupctl send v/a@1 >whole
	dedupctl receive w/a <whole
}

assert_stream_has() {
	local size
	size=$(busybox stat -c %s "$1")
	assert_ge "$size" $(($2 * 4096)) "the size of $1"
	assert_le "$size" $(($2 * 4096 * 21 / 20 + 1024)) "the size of $1"
}

test_a_difference_carries_trims_growth_and_each_block_once() {
	pools_with_a_common_snapshot
	assert_stream_has whole $((256 + 32))
	on_disk a write --offset 64K --size 16K --seed 3
	on_disk a discard --offset 512K --size 4M
	dedupctl disk resize v/a --size 20M
	on_disk a write --offset 18M --size 16K --seed 3
	# These have one fingerprint, but are not equal.
	on_disk a write --offset 19M --size 8K --seed 4 --twins 1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	assert_stream_has second 6
	dedupctl receive w/a <second
	assert_same v-a w-a
	assert_same v-a@1 w-a@1
	# And back to a smaller one.
	dedupctl rollback v/a@1 --yes
	dedupctl snapshot v/a@3
	dedupctl send --since 2 v/a@3 | dedupctl receive w/a@other
	assert_same v-a@1 w-a@other
	assert_same v-a w-a
	dedupctl stop w
	dedupctl check "$SPARE"
}

test_what_the_pass_has_moved_or_packed_is_no_difference() {
	pools_with_a_common_snapshot --compression
	find_start a
	send move "$START" 256
	on_disk a write --offset 8M --size 1M --seed 5 --text
	on_disk a write --offset 10M --size 8K --seed 4 --twins 1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	assert_stream_has second 258
	optimize --all
	assert_reported packed_blocks ge 256
	dedupctl send --since @1 v/a@2 | cmp - second
	dedupctl receive w/a <second
	dedupctl optimize w --all
	assert_same v-a w-a
	# The block is replaced by its twin.
	busybox dd if=/dev/mapper/v-a of=/dev/mapper/v-a bs=4096 skip=2561 seek=2560 count=1 conv=fsync
	new_disk b --from a
	dedupctl snapshot v/a@3
	dedupctl send --since @2 v/a@3 | dedupctl receive w/a
	assert_same v-a w-a
	dedupctl disk remove v/a --snapshots --yes
	describe b exclusive_bytes
	measure_table
	assert_counter data_blocks_used eq $((VALUE / 4096 + TABLE_BLOCKS))
	assert_counter pack_blocks gt 0
	stop_pool
	dedupctl export "$DATA" copy --disk b
	cmp copy /dev/mapper/w-a
}

state_of_w() {
	dedupctl disk list w --json
	busybox md5sum /dev/mapper/w-a
	dmsetup status w | busybox cut -d' ' -f5
}

test_a_bad_stream_changes_nothing() {
	local before size
	pools_with_a_common_snapshot
	on_disk a write --size 512K --seed 3
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	new_disk b --from a
	dedupctl snapshot v/b@1
	dedupctl snapshot v/b@2
	dedupctl send --since @1 v/b@2 >foreign
	before=$(state_of_w)
	size=$(busybox stat -c %s second)
	refused 1 empty receive w/a </dev/null
	refused 1 'not a stream' receive w/a </dev/zero
	refused 1 'cut short' receive w/a < <(busybox head -c $((size - 1)) second)
	refused 1 'cut short' receive w/new < <(busybox head -c 1100000 whole)
	refused 1 'More follows' receive w/a < <(busybox cat second second)
	busybox cp second damaged
	printf damage | busybox dd of=damaged bs=1 seek=$((size / 2)) conv=notrunc
	refused 1 'is damaged' receive w/a <damaged
	refused 1 'another base' receive w/a <foreign
	refused 1 'another base' receive w/new <second
	refused 1 'already' receive w/a <whole
	refused 1 quota receive w/new --quota 1M <whole
	exec {held}</dev/mapper/w-a
	refused 1 'in use' receive w/a <second
	exec {held}<&-
	assert_eq "$(state_of_w)" "$before"

	dedup-workload write /dev/mapper/w-a --offset 15M
	refused 1 'add --yes' receive w/a <second
	dedupctl receive w/a --yes <second
	assert_same v-a w-a
}

test_a_receive_that_is_killed_is_cleared_up_and_one_at_work_is_left_alone() {
	local command
	pool_with_a_disk
	on_disk a write --offset 4M --size 1M --seed 2
	dedupctl snapshot v/a@1
	dedupctl send v/a@1 >whole
	busybox mkfifo pipe
	dedupctl receive v/b <pipe &
	command=$!
	exec {feed}>pipe
	busybox head -c 1500000 whole >&$feed
	wait_until 20 has_mapped 1282
	refused 1 'Another command is making it' disk create v/b --size 1M
	assert_pool_holds 1280
	kill -KILL $command
	wait $command || true
	new_disk b --size 1M
	assert_pool_holds 1024 512
	stop_pool
}

test_damage_is_named_by_disk_and_is_not_sent() {
	pool_with_a_disk --store check_reads=off
	dedupctl snapshot v/a@1
	new_disk b --size 1M
	on_disk b write --size 1M --seed 2
	busybox cp /dev/mapper/v-a backup
	find_start a
	dedupctl stop v
	start_pool
	decay $((START + 5))
	assert_fails dedupctl send v/a@1
	assert_contains "$OUTPUT" 'at byte 20480 is DAMAGED'
	assert_status 1 dedupctl verify v
	assert_matches "$OUTPUT" 'a +20480 +4096 +mismatch.*a@1 +20480 +4096'
	dedupctl stop v
	assert_status 1 dedupctl verify "$DATA" --json
	assert_contains "$OUTPUT" '"disk": "a@1", "offset": 20480'
	refused 1 'It has a, a@1, b' export "$DATA" copy
	refused 1 'disk at byte 20480' export "$DATA" copy --disk a@1
	dedupctl export "$DATA" other --disk b
	start_pool
	cmp other /dev/mapper/v-b
	dedupctl verify v --mend backup --disk a
	read_snapshot a@1 --size 1M
	stop_pool
}

test_a_difference_is_not_received_onto_damage() {
	pools_with_a_common_snapshot
	on_disk a write --size 4K --seed 3
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	dedupctl send v/a@2 >whole
	dedupctl stop v
	dedupctl autostart --remove v
	dedupctl rename w v
	VOLUME_DEVICES=("$SPARE")
	find_start a
	dedupctl stop v
	start_pool
	DATA=$SPARE decay $((START + 5))
	assert_status 1 dedupctl verify v
	refused 1 'v/a@1: Its data at byte 20480 is DAMAGED' receive v/a <second
	refused 0 'v/a@own: Its data at byte 20480 is DAMAGED' snapshot v/a@own
	refused 0 'v/b: Its data at byte 20480 is DAMAGED' disk create v/b --from a@1
	refused 0 'v/a: Its data at byte 20480 is DAMAGED' rollback v/a@1 --yes
	dedupctl receive v/a --yes <whole
	on_disk a read --offset 4K --piece 1,1,255
	dedupctl stop v
	refused 1 'a@1 has bad blocks for 4096 bytes from byte 20480 on' check "$SPARE"
}

# find_leaf DISK MIB: sets LEAF to the block of $META that maps that part of a disk, by changing it.
# The pool is then stopped.
find_leaf() {
	local byte map=(busybox dd "if=$META" bs=4096 skip=505 count=64 iflag=direct status=none)
	dedupctl stop v
	"${map[@]}" of=before
	start_pool
	on_disk "$1" write --offset $(($2 + 1))M --seed 77
	dedupctl stop v
	read -r byte _ < <("${map[@]}" | cmp -l before -)
	LEAF=$((505 + (byte - 1) / 4096))
}

spoil_leaf() { dedup-workload write "$META" --offset $((LEAF * 4096)) --size "$1" --seed 9 >/dev/null; }

test_a_bad_leaf_harms_one_disk_and_keeps_only_its_own_blocks() {
	make_pool "$DATA" "$META"
	new_disk a --size 16M
	new_disk b --size 16M
	dedupctl snapshot v/a@empty
	on_disk a write --size 64K
	on_disk a write --offset 2M --size 4M --seed 2
	on_disk b write --size 1M --seed 3
	find_leaf a 0
	spoil_leaf 4K
	refused 1 'a has a damaged map for 2097152 bytes from byte 0 on' check "${VOLUME_DEVICES[@]}"
	start_pool
	assert_fails dedup-workload read /dev/mapper/v-a
	on_disk a read --offset 2M --size 4M --seed 2
	on_disk b write --offset 4M --seed 4 --flush
	dedupctl snapshot v/b@1
	refused 0 'Not all of its old space' rollback v/a@empty --yes
	assert_pool_holds $((17 + 2 * 257)) $((17 + 257))
	dedupctl rollback v/a@empty --yes
	on_disk a read --size 1M --seed 0
	dedupctl disk remove v/a --snapshots --yes
	dedupctl stop v
	assert_status 1 dedupctl repair "${VOLUME_DEVICES[@]}"
	start_pool
	on_disk b read --size 1M --seed 3
	assert_pool_holds $((2 * 257)) 257
	stop_pool
}

test_lost_entries_are_not_taken_for_changes() {
	make_pool "$DATA" "$META"
	new_disk a --size 16M
	on_disk a write --size 64K
	dedupctl snapshot v/a@1
	dedupctl snapshot v/a@2
	dedupctl send --since @1 v/a@2 >second
	dedupctl disk remove v/a@2 --yes
	find_leaf a 0
	spoil_leaf 512
	start_pool
	refused 1 'v/a: Its data at byte 0 is DAMAGED' receive v/a <second
	refused 0 'v/a@3: Its data at byte 0 is DAMAGED' snapshot v/a@3
	dedupctl receive v/a --yes <second
	on_disk a read --size 64K
}

# spoil_table BLOCK...: while the pool is stopped.
spoil_table() {
	local block places=()
	for block; do
		find_physical "$block"
		places+=("$PHYSICAL")
	done
	dedupctl stop v
	for block in "${places[@]}"; do dedup-workload write "$DATA" --offset $((block * 4096)) --seed 999; done
}

test_a_damaged_table_is_mended_or_recovered() {
	pool_with_a_disk
	spoil_table 0
	refused 1 'one damaged copy' check "$DATA"
	start_pool
	on_disk a read --size 1M
	stop_pool
	start_pool
	spoil_table 0 2048
	refused 1 'no sound copy' check "$DATA"
	refused 0 'disk recover' repair "$DATA" --dry-run
	dedupctl export "$DATA" copy --disk found-1
	refused 1 'disk recover' start v "$DATA"
	watch_pool
	refused 1 'disk recover' disk create v/b --size 1M
	assert_counter disks_pending eq true
	dedupctl disk recover v --yes
	read_snapshot found-1 --size 1M
	cmp -n 2M copy /dev/mapper/v-found-1
	assert_counter disks_pending eq false
	stop_pool
}

test_a_new_domain_shares_nothing_with_recovered_disks() {
	make_pool "$DATA" -
	new_disk gone --size 1M --domain red
	new_disk a --size 1M
	new_disk b --size 1M --domain blue
	new_disk c --size 1M --domain grey
	on_disk a write --size 64K
	on_disk b write --size 64K --seed 2
	on_disk c write --size 64K --seed 3
	dedupctl disk remove v/gone --yes
	spoil_table 0 2048
	capture dedupctl start v "$DATA"
	watch_pool
	dedupctl disk recover v --yes
	new_disk d --size 1M --domain green
	on_disk d write --size 64K --seed 2
	on_disk d write --offset 64K --size 64K --seed 3
	optimize --all
	assert_pool_holds 80 80
	assert_names d found-1 found-1.2 found-1.3
	read_snapshot found-1.2 --size 64K --seed 2
	stop_pool

	# As if a recovery had been cut short.
	start_pool
	io write --offset 3P
	refused 1 'disk recover' disk create v/e --size 1M --domain white
}

test_a_start_fails_if_a_disk_does_not_start() {
	pool_with_a_disk
	new_disk b --size 1M
	dedupctl stop v
	dmsetup create v-a --table '0 8 zero'
	refused 1 'without some disks' start v "$DATA"
	on_disk b read --seed 0
}

test_a_repair_without_superblocks_finds_the_pool_again() {
	local block metadata
	for metadata in - "$META"; do
		make_pool "$DATA" "$metadata"
		new_disk a --size 16M --domain red
		on_disk a write --size 1M
		dedupctl stop v
		for block in 0 6143; do
			dedup-workload zero "${VOLUME_DEVICES[-1]}" --offset $((block * 4096))
		done
		refused 0 'it is a pool' repair "${VOLUME_DEVICES[@]}" --name v
		start_pool
		on_disk a read --size 1M
		stop_pool
	done
}

test_defragmentation_leaves_what_a_snapshot_holds() {
	local used
	pool_with_a_disk --store settle_seconds=0 --store hot_reads=1
	on_disk a write --size 256K --request 4K --scatter 1M --seed 2
	dedupctl snapshot v/a@1
	on_disk a write --size 256K --request 4K --scatter 1M --seed 3 --flush
	counter data_blocks_used
	used=$VALUE
	pause 2
	on_disk a read --size 1M --any
	optimize
	assert_reported data_blocks_used eq "$used"
	# The same pass joins it once the snapshot is gone.
	dedupctl disk remove v/a@1 --yes
	on_disk a write --seed 4 --flush
	pause 2
	on_disk a read --size 1M --any
	optimize
	assert_reported moved_blocks ge 128
	stop_pool
}

test_wrong_requests_are_refused_by_their_cause() {
	refused 2 excludes format "$DATA" --pool --size 1G
	refused 2 sha256 format "$DATA" --pool --hash sha256
	refused 0 'snapshots of each' format "$DATA" --metadata "$META" --pool
	dedupctl create plain "$SPARE"
	refused 1 'not a pool' disk create plain/a --size 1M
	pool_with_a_disk
	refused 2 '--size, --from or --import' disk create v/b
	refused 2 'cannot be the name' disk create 'v/b c' --size 1M
	refused 2 'between 4K and 1P' disk create v/b --size 2P
	refused 2 'not in the pool' disk create v/b --from plain/a
	refused 2 POOL/DISK@SNAPSHOT snapshot v/a
	refused 2 twice snapshot v/a@1 v/a@1
	refused 1 'no such disk' snapshot v/a@1 v/b@1
	refused 1 'exists already' disk create v/a --size 1M
	dmsetup create v-b --table '0 8 zero'
	refused 1 'Another device' disk create v/b --size 1M
	refused 1 'is a pool' clone v 0 1G 4K
	refused 1 'is a pool' range v add x 1G 4K
	assert_names a
	assert_eq "$(printf '%s\n' rollback v/ | dedupctl complete)" $'v/\nv/a'
	assert_pool_holds 256 256
}
