# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The module's side of pools, without the table of disks.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

GIB=$((1 << 18))

# bare_pool DATA [KEY VALUE]...: disks of 1 GiB at 2G, 4G and 6G, of which the last is in domain 1.
bare_pool() {
	dedupctl format "$1" --pool --force >/dev/null
	VOLUME_DATA=$1 VOLUME_META=- VOLUME_DEVICES=("$1") VOLUME_SECTORS=$((1 << 43))
	start_volume "${@:2}"
	assert_fails send fingerprints 0 1
	send disk $((2 * GIB)) $GIB 0 0 61
	send disk $((4 * GIB)) $GIB 0 0 -
	send disk $((6 * GIB)) $GIB 1 0 62
	send disks-known
}

# The table has its own blocks, so a test counts from here.
note_used() {
	io flush
	counter data_blocks_used
	USED=$VALUE
}

assert_grown() {
	io flush
	assert_counter data_blocks_used eq $((USED + $1))
}

# `check` would find data that the table does not list.
empty_and_check() {
	io discard --offset 1G --size 1T --flush
	stop_and_check
}

finish_snapshot() {
	until send copy $((4 * GIB)) && [[ $REPLY == "next $GIB" ]]; do [[ $REPLY == next* ]]; done
	send disarm $((4 * GIB))
}

test_a_snapshot_is_of_the_instant_at_which_it_was_armed() {
	bare_pool "$DATA"
	io write --offset 2G --size 40M
	note_used
	send arm $((2 * GIB)) $((4 * GIB)) $GIB
	assert_fails send arm $((2 * GIB)) $((4 * GIB)) $GIB
	assert_fails send arm $((4 * GIB)) $((8 * GIB)) $GIB
	assert_fails send clone 0 $((2 * GIB)) 1
	assert_fails send clone $((4 * GIB)) $((8 * GIB)) 1
	io write --offset $((2048 + 36))M --seed 2
	assert_grown 1
	io discard --offset $((2048 + 38))M --size 2M
	io write --offset 2560M --seed 3
	dedup-workload write "$VOLUME" --offset 2G --size 1M --request 4K --scatter 32M --depth 8 --seed 4 >/dev/null &
	finish_snapshot
	wait $!
	io read --offset 4G --size 40M
	io read --offset 4608M --seed 0
	assert_grown 258
	assert_reply "$((2 * GIB + 9216)) 1 data,$((2 * GIB + 9728)) 512 hole,$((2 * GIB + 131072)) 1 data,next $((3 * GIB))" \
		differs $((4 * GIB + 8192)) $((2 * GIB + 8192)) $((GIB - 8192))
	empty_and_check
}

test_a_snapshot_that_finds_no_room_fails_and_the_write_does_not() {
	add_layer data "$DATA" 64
	bare_pool /dev/mapper/data when_full error
	io write --offset 2G --size 4M
	io write --offset 6G --size 64M --seed 2 --keep-going
	io write --offset 8G --size 1M --request 4K --scatter 512G --distinct 1 --keep-going --flush
	send arm $((2 * GIB)) $((4 * GIB)) $GIB
	io write --offset $((2048 * 1024 + 2052))K --seed 3
	assert_fails send copy $((4 * GIB))
	assert_contains "$OUTPUT" 'No space'
	send disarm $((4 * GIB))
	empty_and_check
}

is_reading() {
	local reads
	find_sysfs "$1"
	read -r reads _ <"$FOUND/inflight"
	((reads))
}

soak_arming_waits_for_no_other_message() {
	local scrub
	add_layer gate "$DATA"
	add_layer data /dev/mapper/gate
	bare_pool /dev/mapper/data
	io write --offset 2G --size 64K --flush
	wait_until 30 counter_is samples_pending false
	dmsetup suspend --nolockfs gate
	send verify $((2 * GIB)) 16 &
	scrub=$!
	wait_until 30 is_reading /dev/mapper/data
	send arm $((2 * GIB)) $((4 * GIB)) $GIB && : >armed &
	wait_until 30 test -e armed
	is_reading /dev/mapper/data || fail 'the other message has ended'
	dmsetup resume gate
	wait $scrub
	finish_snapshot
	io read --offset 4G --size 64K
	dmsetup suspend v
	assert_fails send arm $((2 * GIB)) $((8 * GIB)) $GIB
	dmsetup resume v
	blockdev --setro "$VOLUME"
	assert_fails send arm $((2 * GIB)) $((8 * GIB)) $GIB
	blockdev --setrw "$VOLUME"
}

test_domains_share_nothing() {
	bare_pool "$DATA" profile flash compression on
	io write --offset 2G --size 2M --text
	note_used
	io write --offset 6G --size 2M --text
	assert_grown 512
	io write --offset 6146M --size 2M --text
	assert_grown 512
	send clone $((2 * GIB)) $((6 * GIB + 1024)) 8
	assert_grown 520
	find_physical $((2 * GIB))
	assert_reply dd share $((6 * GIB)) "$PHYSICAL" 2
	pack_regions $((2 * GIB / 512))
	find_physical $((2 * GIB))
	assert_reply dd share $((6 * GIB)) "$PHYSICAL" 2
	assert_reply ss share $((6 * GIB + 1024)) "$(send map $((6 * GIB)) 1 && read -r _ at _ <<<"$REPLY" && echo "$at")" 2
	assert_fails send arm $((6 * GIB)) $((4 * GIB)) $GIB
	set_live check_reads on
	io read --offset 6G --size 2M --text
	assert_counter read_blocks_checked eq 512
	decay $((6 * GIB + 9))
	assert_unreadable --offset 6G --size 1M
}

test_a_quota_fails_only_what_would_map_more() {
	bare_pool "$DATA"
	io write --offset 2G --size 1M
	send disk $((2 * GIB)) $GIB 0 512 61
	until send held $((2 * GIB)) && [[ $REPLY == *' 1' ]]; do [[ $REPLY == *' 0' ]]; done
	assert_eq "$REPLY" '256 1'
	io write --offset 2100M --size 1M
	assert_fails dedup-workload write "$VOLUME" --offset 2200M
	assert_contains "$OUTPUT" 'No space'
	assert_counter quota_errors eq 1
	assert_counter mode eq rw
	io write --offset 2G --size 1M --seed 2
	io write --offset 2200M --seed 0
	io write --offset 6G --size 4M
	io discard --offset 2G --size 8K
	assert_reply '510 1' held $((2 * GIB))
	io write --offset 2200M --size 8K
}

test_wrong_disks_are_refused() {
	bare_pool "$DATA"
	assert_fails send disk $((2 * GIB)) $((3 * GIB)) 0 0 -
	assert_fails send disk $((8 * GIB + 1)) 1 0 0 -
	assert_fails send disk 0 1 0 0 -
	assert_fails send disk $((1 << 39)) $((1 << 40)) 0 0 -
	assert_fails send arm $((2 * GIB)) $((3 * GIB)) $((2 * GIB))
	assert_fails send copy $((4 * GIB))
	assert_fails send range add 61 0 1
	send streams
	assert_contains "$REPLY" " $((6 * GIB)) $GIB range 62 "
	send disk $((6 * GIB)) 0 0 0 -
	assert_fails send held $((6 * GIB))
	stop_volume
	make_volume
	assert_fails send disks-known
}
