# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# A cluster's messages, with no etcd. The member v has group 1, and a second member, o, group 2.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

LEDGER=$((1 << 44)) OTHER=/dev/mapper/o
# The first chunk of each of those groups, and its first block and byte.
OWN_CHUNK=128 OWN=32768 OWN_AT=128M
FOREIGN_CHUNK=256 FOREIGN=65536 FOREIGN_AT=256M
printf -v NONE %064d 0
ALL=${NONE//0/f} HALF=${ALL:32}${NONE:32}

# make_member [KEY VALUE]...: starts v, with no grant, on the layers "data" and "meta".
make_member() {
	dedup-make-members "$DATA" "$META" "$SPARE"
	add_layer data "$DATA"
	add_layer meta "$META"
	VOLUME_DATA=/dev/mapper/data VOLUME_META=/dev/mapper/meta VOLUME_SECTORS=$((4 << 21))
	VOLUME_DEVICES=("$VOLUME_DATA" --metadata "$VOLUME_META")
	start_volume when_full error "$@"
}

other() { dmsetup message o 0 "$@" >/dev/null; }

# Starts o, which pins a chunk with the content of seed 1.
offer_from_other() {
	dmsetup create o --table "0 $VOLUME_SECTORS dedup $VOLUME_DATA $SPARE"
	other grant 2 own
	dedup-workload write $OTHER --size 1M >/dev/null
	other pin $FOREIGN_CHUNK "$ALL"
}

# stored_is OFFSET SEED: a chunk of the shared device.
stored_is() { dedup-workload read "$DATA" --offset "$1" --size 1M --seed "$2" >/dev/null 2>&1; }

# assert_ledger PINNED BORROWED USED MAPPED
assert_ledger() {
	send commit
	assert_counter cluster_blocks_pinned eq "$1"
	assert_counter cluster_blocks_borrowed eq "$2"
	assert_counter data_blocks_used eq "$3"
	assert_counter logical_blocks_mapped eq "$4"
}

# assert_shares LETTER LOGICAL PHYSICAL: for a whole chunk.
assert_shares() {
	send share "$2" "$3" 256
	assert_matches "$REPLY" "^$1{256}\$" "sharing block $3"
}

test_a_single_volume_takes_no_cluster_message() {
	local words
	make_volume
	io write --size 1M
	assert_reply none member
	for words in 'groups 0 1' 'grant 1 foreign' {pin,unpin,hold,release}" 1 $ALL" "map $LEDGER 1"; do
		# shellcheck disable=SC2086 # the words of a message
		assert_fails dmsetup message v 0 $words
	done
	io read --size 1M
	stop_and_check
}

test_a_member_refuses_compression() {
	make_member
	assert_status 1 dedupctl set v low_water_percent=5 compression=on
	assert_contains "$OUTPUT" "member cannot use compression"
	assert_counter low_water_percent eq 10
}

test_a_member_allocates_only_in_its_own_groups() {
	local writer
	make_member
	assert_reply '0 0 0' member
	mark_requests /dev/mapper/data
	assert_fails io write
	count_requests /dev/mapper/data
	assert_eq "$BLOCKS_WRITTEN" 0 'blocks written with no grant'

	send grant 1 own
	assert_reply "0 $((32768 - 2048)) 0" member
	io write --size 1M --flush
	assert_reply "0 $OWN 256 1,next 256" map 0 256
	send grant 1 draining
	assert_reply '1 draining 256 256 0 0,next 8' groups 0 8
	assert_fails io write --offset 1M --seed 2
	assert_fails dmsetup message v 0 grant 1 foreign

	set_live when_full queue
	io write --offset 1M --size 1M --seed 2 &
	writer=$!
	send grant 7 own
	wait $writer
	stored_is $((7 * 128))M 2
	io discard --size 1M --flush
	send grant 1 foreign
	assert_reply '7 own 256 256 0 0,next 8' groups 0 8
	stop_and_check
}

test_wrong_cluster_messages_change_nothing() {
	local words many=''
	make_member
	send grant 1 own
	io write --size 1M --flush
	for words in {1..25}; do many+=" $OWN_CHUNK $ALL"; done
	for words in 'member 1' 'groups 0' 'groups 0 9' 'groups 9 0' 'groups 1 18446744073709551615' \
		'grant 1' 'grant 1 mine' 'grant 8 own' 'grant 18446744073709551615 own' pin "pin $OWN_CHUNK" \
		"pin $OWN_CHUNK "{"${ALL:1}","${ALL}f","${ALL^^}"} "pin$many" "hold x $ALL" "hold 1024 $ALL" \
		"hold $((1 << 56)) $ALL" "release 18446744073709551615 $ALL" "map $LEDGER 262145" \
		"share $((LEDGER + OWN)) $OWN 1" "move $((LEDGER + OWN)) 1" "clone 0 $((LEDGER + OWN)) 1"; do
		# shellcheck disable=SC2086 # the words of a message
		assert_fails dmsetup message v 0 $words
	done
	# The wrong grant, free blocks, the label and the slots.
	assert_reply "$NONE,$NONE" pin $FOREIGN_CHUNK "$ALL" $((OWN_CHUNK + 1)) "$ALL"
	assert_reply "$NONE,$NONE,$NONE" hold $OWN_CHUNK "$ALL" 0 "$ALL" 1 "$ALL"
	assert_reply "$NONE" release $OWN_CHUNK "$ALL"
	dmsetup suspend v
	assert_fails dmsetup message v 0 pin $OWN_CHUNK "$ALL"
	assert_fails dmsetup message v 0 grant 2 own
	dmsetup resume v
	assert_reply '1 own 256 256 0 0,next 8' groups 0 8
	assert_counter mode eq rw
	io read --size 1M
	stop_and_check
}

test_a_pinned_block_is_neither_overwritten_nor_freed() {
	make_member discard_passdown on
	send grant 1 own
	io write --size 1M --seed 9
	io write --size 1M
	assert_counter blocks_written_in_place eq 256
	assert_reply "$ALL,$ALL" pin $OWN_CHUNK "$ALL" $OWN_CHUNK "$ALL"
	assert_ledger 256 0 256 256
	io write --offset 512 --size 512 --seed 2
	io write --size 512K --seed 2
	io discard --size 1M --flush
	assert_ledger 256 0 256 0
	# All that is free is used once.
	set_live reserve released
	io write --size 127M --seed 3 --depth 4 --flush
	assert_fails io write --offset 1G --seed 4
	stored_is $OWN_AT 1

	assert_reply "$HALF" unpin $OWN_CHUNK "$HALF"
	assert_ledger 128 0 $((32768 - 128)) $((127 * 256))
	assert_reply "$ALL" unpin $OWN_CHUNK "$ALL"
	wait_until 30 stored_is $OWN_AT 0
	stop_and_check
}

test_a_foreign_block_is_never_written_freed_or_discarded() {
	make_member discard_passdown on
	send grant 1 own
	offer_from_other
	io write --size 1M --flush
	assert_shares d 0 $FOREIGN
	assert_reply "$ALL" hold $FOREIGN_CHUNK "$ALL"
	assert_shares s 0 $FOREIGN
	assert_ledger 0 256 0 256
	assert_reply "$NONE" release $FOREIGN_CHUNK "$ALL"
	io read --size 1M

	io write --offset 512 --size 512 --seed 2
	io write --size 256K --seed 2
	io discard --offset 256K --size 256K --flush
	assert_reply "$HALF" release $FOREIGN_CHUNK "$ALL"
	io zero --offset 512K --size 512K --flush
	assert_reply "$ALL" release $FOREIGN_CHUNK "$ALL"
	assert_ledger 0 0 64 64
	# Discards go below in order, so those for the foreign blocks would be done after this one.
	io discard --size 1M --flush
	io write --size 1M --seed 5 --flush
	counter blocks_passed_down
	io discard --size 1M --flush
	wait_until 30 counter_reaches blocks_passed_down $((VALUE + 256))
	stop_and_check
	stored_is $FOREIGN_AT 1
}

test_no_cache_knows_a_released_block() {
	make_member index_percent 50
	send grant 1 own
	offer_from_other
	io write --size 1M
	send hold $FOREIGN_CHUNK "$ALL"
	assert_shares s 0 $FOREIGN
	for _ in 1 2 3; do io read --size 1M --request 4K --scatter 1M --any; done
	assert_counter read_cache_hits gt 0
	io discard --size 1M --flush
	assert_reply "$ALL" release $FOREIGN_CHUNK "$ALL"
	io write --size 1M --flush
	assert_ledger 0 0 256 256

	other unpin $FOREIGN_CHUNK "$ALL"
	dedup-workload write $OTHER --size 1M --seed 2 >/dev/null
	other pin $FOREIGN_CHUNK "$ALL"
	stored_is $FOREIGN_AT 2
	io write --offset 1M --size 1M --seed 2
	send hold $FOREIGN_CHUNK "$ALL"
	assert_shares d 0 $FOREIGN
	assert_shares s 256 $FOREIGN
	io read --request 4K --piece 1,0,256 --piece 2,0,256
	send verify 0 512
	assert_eq "$REPLY" 'next 512' 'the scrub'
	stop_and_check
}

assert_ledger_is_kept() {
	wait_for_recount
	assert_reply '1 own 256 256 128 0,2 foreign 256 512 256 0,5 draining 0 0 0 0,next 8' groups 0 8
	assert_reply "$((LEDGER + OWN)) $OWN 128 1,next $((LEDGER + FOREIGN))" map $LEDGER $FOREIGN
	assert_ledger 128 256 256 384
	io read --piece 0,0,128 --piece 2,128,128 --piece 1,0,256
}

test_the_ledger_survives_a_crash_a_reload_and_a_restart() {
	make_member commit_interval_ms 3600000
	send grant 1 own
	send grant 4 own
	send grant 4 foreign
	send grant 5 draining
	offer_from_other
	io write --size 1M --seed 2
	io write --offset 1M --size 1M
	send hold $FOREIGN_CHUNK "$ALL" $((FOREIGN_CHUNK + 1)) "$ALL"
	assert_shares s 256 $FOREIGN
	send pin $OWN_CHUNK "$ALL"
	io discard --size 512K
	send release $((FOREIGN_CHUNK + 1)) "$ALL"
	send unpin $OWN_CHUNK "${NONE:32}${ALL:32}"
	cut_power data meta
	start_volume
	assert_ledger_is_kept
	reload_volume
	assert_ledger_is_kept
	restart_volume
	assert_ledger_is_kept
	stop_and_check
}

test_a_pin_is_not_confirmed_if_its_data_cannot_be_flushed() {
	make_member commit_interval_ms 3600000
	send grant 1 own
	io write --size 1M --seed 9 --flush
	io write --size 1M
	set_layer data failing flushes
	assert_fails dmsetup message v 0 pin $OWN_CHUNK "$ALL"
	cut_power data meta
	start_volume
	wait_for_recount
	assert_ledger 0 0 256 256
	stop_and_check
}

test_pins_become_holds_when_a_group_is_handed_over() {
	make_member discard_passdown on
	send grant 1 own
	io write --size 1M
	send pin $OWN_CHUNK "$HALF"
	assert_fails dmsetup message v 0 grant 1 foreign
	send pin $OWN_CHUNK "$ALL"
	send grant 1 foreign
	assert_ledger 0 256 0 256
	assert_fails io write --seed 2
	io read --size 1M
	send grant 1 own
	assert_ledger 256 0 256 256
	send grant 1 foreign
	io discard --size 1M --flush
	assert_reply "$ALL" release $OWN_CHUNK "$ALL"
	stop_and_check
	stored_is $OWN_AT 1
}

# Each round starts with blocks that are being overwritten in place.
pin_beside_writers() {
	local round seed pinned writers
	for ((round = 0; round < $1; round++)); do
		make_member policy off
		send grant 1 own
		io write --size 1M
		writers=()
		for seed in 2 3; do
			dedup-workload write "$VOLUME" --size 1M --request 16K --seed $seed --loop >/dev/null &
			writers+=($!)
		done
		wait_until 30 counter_reaches blocks_written_in_place 512
		send pin $OWN_CHUNK "$ALL"
		pinned=$REPLY
		assert_ne "$pinned" "$NONE" 'the mask of what is pinned'
		busybox dd if="$DATA" of=before bs=1M skip=128 count=1 iflag=direct status=none
		counter write_requests
		wait_until 30 counter_reaches write_requests $((VALUE + 256))
		kill "${writers[@]}"
		wait "${writers[@]}"
		busybox dd if="$DATA" of=after bs=1M skip=128 count=1 iflag=direct status=none
		assert_unchanged "$pinned"
		stop_and_check
		remove_devices
	done
}

# assert_unchanged MASK: those blocks are the same in the files "before" and "after".
assert_unchanged() {
	local block
	for block in $(cmp -l before after | busybox awk '!seen[b = int(($1 - 1) / 4096)]++ { print b }'); do
		assert_eq $((16#${1:block / 4:1} >> block % 4 & 1)) 0 "the pin of block $block, which changed,"
	done
}

test_pinning_beside_writers() { pin_beside_writers 1; }
soak_pinning_beside_writers_for_long() { pin_beside_writers 40; }
