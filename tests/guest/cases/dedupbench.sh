# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# dedupbench on real devices.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

test_it_verifies_a_volume_and_notices_one_wrong_sector() {
	local report figures run=(dedupbench generate "$VOLUME" --yes --json --size 256K --access uniform)
	make_volume
	echo '3 100' >distribution
	# So small a space keeps many overlapping requests waiting for each other.
	report=$("${run[@]}" --distribution distribution --request 8K --requests 400 --read-percent 40 --read-back)
	read -ra figures < <(jq -r '[.latency.all.requests, .blocks_verified, .blocks_written] +
		(.disks[] | [.name, .blocks_written]) | @tsv' <<<"$report")
	assert_eq "${figures[0]} /dev/${figures[3]}" "400 $DATA"
	assert_eq "${figures[1]}" $((800 - figures[2] + 64)) 'blocks verified'
	assert_gt "${figures[4]}" 0 'blocks written below'
	assert_counter blocks_deduplicated gt 0

	printf '%s 1 cat %s 8 R 6 0 0123456789abcdef0123456789abcdef\n' 0 80 300000000 160 >trace
	run=(dedupbench replay trace "$VOLUME" --yes)
	"${run[@]}" --only set-up
	assert_matches "$("${run[@]}" --only measure)" 'Took (0\.[3-9]|[1-9]).*2 blocks were read, all correct'
	io write --offset $((167 * 512)) --size 512
	assert_status 1 "${run[@]}" --only measure --flat-out
	assert_contains "$OUTPUT" 'Wrong data: block 20 '
	stop_and_check
}

test_it_writes_nothing_unconfirmed_or_in_use_and_reports_failed_requests() {
	local run=(dedupbench generate /dev/mapper/data --requests 4)
	add_layer data "$DATA" 32
	mark_requests "$DATA"
	assert_status 1 "${run[@]}" <<<yes
	assert_matches "$OUTPUT" 'DESTROYS.*/dev/mapper/data, 32.0 MiB.*Not confirmed'
	assert_status 1 dedupbench generate "$DATA" --yes
	assert_contains "$OUTPUT" 'in use (held by /dev/mapper/data)'
	assert_status 1 "${run[@]}" --yes 9</dev/mapper/data
	assert_contains "$OUTPUT" 'in use (open in'
	assert_status 1 "${run[@]}" --yes --size 33M
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0

	"${run[@]}" <<<erase
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 4
	set_layer data dead
	assert_status 1 "${run[@]}" --yes
	assert_contains "$OUTPUT" 'Cannot write 1 blocks at block'
}

# Tool for test_*: nbd-client
test_it_records_a_filesystem_and_replays_its_flushes() {
	local recorder flushes PATH=$PATH$TOOLS
	modprobe nbd nbds_max=1 || skip 'this kernel has no nbd'
	dedupbench record "$META" trace --socket "$PWD/socket" 2>log &
	recorder=$!
	wait_until 60 test -s log
	assert_status 1 dedupbench record "$META" other --socket other-socket
	assert_contains "$OUTPUT" 'in use'
	nbd-client -unix "$PWD/socket" /dev/nbd0
	mke2fs -q -t ext4 -b 4096 -O ^has_journal /dev/nbd0 8M
	busybox mount -t ext4 /dev/nbd0 "$MNT"
	busybox dd if=/dev/urandom of="$MNT/first" bs=64K count=4 conv=fsync
	busybox cp "$MNT/first" "$MNT/second"
	busybox umount "$MNT"
	nbd-client -d /dev/nbd0
	wait $recorder
	e2fsck -fn "$META"

	flushes=$(busybox grep -c '^#flush' trace)
	assert_gt "$flushes" 1 'flushes recorded'
	mark_requests "$SPARE"
	assert_contains "$(dedupbench replay trace "$SPARE" --yes --flat-out)" 'all correct'
	count_requests "$SPARE"
	assert_gt "$FLUSHES" 2 'flushes replayed'
	make_volume profile flash
	dedupbench replay trace "$VOLUME" --yes --flat-out --read-back
	assert_counter data_blocks_saved ge 64
	stop_and_check
}
