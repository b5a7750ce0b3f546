# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# A pool's disks and snapshots, through dedupctl. tests/crash/disks.sh has the power cuts.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"
# shellcheck source=tests/guest/disks.sh
. "$REPO/tests/guest/disks.sh"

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

count_at() { busybox dd if="/dev/mapper/v-$1" bs=4096 skip="$2" count=1 iflag=direct status=none | busybox tr -d ' \0'; }

has_counted_beyond() { [[ $(count_at b 0) -gt $1 ]]; }

test_snapshots_of_busy_disks_are_of_one_instant() {
	local n first second third writer
	make_pool "$DATA" -
	new_disk a --size 16M
	new_disk b --size 16M
	count_on_both &
	writer=$!
	for n in 1 2 3 4; do
		wait_until 60 has_counted_beyond "${third:-0}"
		dedupctl snapshot v/b@$n v/a@$n
		third=$(count_at b 0)
	done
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
