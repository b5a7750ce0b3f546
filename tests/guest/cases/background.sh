# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# dedupctl optimize, dedupd and the online verify. tests/unit/pass has the finer points of policy.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

test_optimize_is_exact_and_reads_only_what_changed() {
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume profile flash policy off
	io write --size 8M --distinct 500 --twins 8
	io write --offset 1G --size 4M --distinct 500 --twins 8
	assert_status 0 dedupctl optimize v
	assert_contains "$OUTPUT" 'up to 12.0 MiB written within settle_seconds'
	optimize --all
	assert_reported shared_blocks gt 2000
	# Stored fingerprints alone must now do, and some canonicals are gone.
	restart_volume
	io write --size 2M --seed 2
	io write --offset 2G --size 2M --seed 2
	optimize --all
	assert_reported examined_blocks eq 1024
	assert_reported shared_blocks eq 512
	assert_counter background_blocks_hashed eq 1024
	io read --offset 1G --size 4M --distinct 500 --twins 8

	io discard --size 2G
	io write --size 2M --seed 2
	busybox rm -r "$DEDUP_STATE_DIR"/*/index
	optimize --all
	assert_counter data_blocks_used eq 512
	io read --size 2M --seed 2
	stop_and_check
}

# Sets VALUE to the KiB that are in use on $MNT.
find_state_size() { read -r VALUE _ < <(busybox du -sk "$MNT"); }

# The filesystem is too small for the whole index, and no configuration says so.
test_optimize_is_exact_in_a_small_folder_and_does_not_grow() {
	local before
	busybox mount -t tmpfs -o size=1100k state "$MNT"
	export DEDUP_STATE_DIR=$MNT
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume policy off
	io write --size 160M
	io write --offset 1G --size 32M
	optimize --all
	assert_reported index_parts ge 3
	assert_reported data_blocks_used eq 40960
	find_state_size
	before=$VALUE
	for _ in 1 2 3 4; do
		optimize --all
		assert_reported examined_blocks eq 0
	done
	find_state_size
	assert_le "$VALUE" $((before + 16)) 'the KiB of state'
	busybox umount "$MNT"
	io read --offset 1G --size 32M
	stop_and_check
}

test_a_pass_forgets_huge_holes_at_no_cost() {
	local place
	format_volume "$DATA" - 1P
	start_volume policy off
	for place in 0 400T 900T; do io write --offset $place --size 4K; done
	optimize --all
	assert_reported examined_blocks eq 3
	for place in 0 900T; do io discard --offset $place --size 4K; done
	send commit
	wait_until 60 counter_reaches map_pages_freed 2
	# Now it knows only that leaves were freed somewhere between the two.
	restart_volume
	optimize --all
	assert_reported examined_blocks le 1
	assert_reported data_blocks_used eq 1
	read -r VALUE _ < <(busybox du -k "$DEDUP_STATE_DIR"/*/regions)
	assert_le "$VALUE" 24 'the KiB of the table of regions'
	stop_and_check
}

test_plain_fingerprints_of_any_volume_are_deleted() {
	local old=$DEDUP_STATE_DIR/00000000-0000-0000-0000-000000000000/index/000004.sst
	make_volume
	busybox mkdir -p "${old%/*}" && : >"$old"
	optimize
	[[ ! -e $old ]] || fail "optimize left $old"
	busybox mkdir -p "${old%/*}" && : >"$old"
	start_daemon 'paused = yes'
	wait_for_log 'v: Serving it'
	[[ ! -e $old ]] || fail "dedupd left $old"
	stop_daemon
}

# rank_is OFFSET RANK
rank_is() { assert_matches "$(dedupctl map v "$1" 4K)" " $2\$" "the map at $1"; }

test_ranks_survive_a_restart_and_hot_data_is_defragmented_once() {
	make_volume profile hdd settle_seconds 0 hot_reads 256
	io write --size 2M --distinct 20
	io write --offset 2M --size 4M --seed 2
	io read --size 2M --distinct 20
	io read --offset 2M --size 1536K --request 4K --scatter 2M --any
	rank_is 0 0
	optimize
	assert_reported moved_blocks eq 512
	restart_volume
	rank_is 0 1
	rank_is 2M 2
	rank_is 4M 0
	set_live cold_days 0
	rank_is 4M 3
	optimize
	assert_reported moved_blocks eq 0
	assert_reported shared_blocks eq 0
	assert_reported sequential_blocks ge 492
	io read --size 2M --distinct 20
	stop_and_check
}

# count_reads OPTION...: sets READS to what reading that costs the disk.
count_reads() {
	mark_requests "$DATA"
	io read "$@" --any
	count_requests "$DATA"
}

test_single_blocks_are_shared_only_once_they_have_gone_unread() {
	make_volume policy off settle_seconds 0
	io write --size 6M --duplicates 20
	io write --offset 8M --size 1M --seed 2
	io write --offset 10M --size 1M --seed 2
	optimize
	assert_reported shared_blocks eq 256
	today=$EPOCHSECONDS
	trap 'date -s "@$today" >/dev/null' EXIT
	days_pass 10
	# Only the stop can tell the pass of these reads.
	io read --offset 2M --size 2M --request 64K --scatter 2M --any
	dedupctl stop v
	start_volume policy off settle_seconds 0
	days_pass 5
	optimize
	assert_reported shared_blocks gt 100
	assert_reported sequential_blocks gt 50
	rank_is 2M 1
	count_reads --offset 2M --size 2M --request 64K
	assert_le "$READS" 32 'the read requests'
	# Reads count from when they are collected.
	optimize
	days_pass 14
	optimize
	assert_reported sequential_blocks eq 0
	io read --size 6M --duplicates 20
	stop_and_check
}

test_an_old_volume_is_defragmented_though_its_free_space_is_scattered() {
	local sum
	add_layer data "$DATA" 64
	format_volume /dev/mapper/data - 64M
	start_volume settle_seconds 0
	counter data_blocks_total
	io churn --size 64M --keep $((VALUE * 4096 * 7 / 10)) --total 192M
	sum=$(dd if="$VOLUME" bs=1M iflag=direct status=none | cksum)
	count_reads --size 64M --request 512K
	assert_ge "$READS" $((3 * 128)) 'the read requests before'
	optimize
	assert_reported no_room_to_move eq false
	assert_reported low_space eq false
	optimize
	assert_reported moved_blocks eq 0
	# The disk's queue does not always merge the requests on both sides of a hole.
	count_reads --size 64M --request 512K
	assert_le "$READS" $((3 * 128 / 2)) 'the read requests'
	assert_eq "$(dd if="$VOLUME" bs=1M iflag=direct status=none | cksum)" "$sum" 'the content'
	stop_and_check
}

test_verify_names_every_range_that_shares_a_bad_block() {
	make_volume
	io write --size 64K
	io write --offset 3G --size 64K --flush
	assert_status 0 dedupctl verify v
	find_physical 5
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --size 8K --seed 9 >/dev/null
	assert_status 1 dedupctl verify "$VOLUME" --rate 1M
	assert_matches "$OUTPUT" "Bad +2 blocks.* 20480 +8192  mismatch.* $(((3 << 30) + 20480)) +8192  mismatch"
}

test_the_daemon_follows_volumes_pauses_and_gives_way() {
	local started
	configure '# slow' 'rate = fast'
	assert_status 1 dedupd --config dedupd.conf
	assert_contains "$OUTPUT" 'dedupd.conf:2: rate takes'
	start_daemon 'interval_seconds = 1' 'rate = 1M'
	make_volume profile flash policy off settle_seconds 0
	dedupctl pause v
	wait_for_log 'v: Paused'
	io write --size 2M --distinct 100
	pause 1.5
	assert_counter background_blocks_hashed eq 0
	dmsetup suspend v
	dedupctl resume v
	wait_for_log 'v: The volume is suspended'
	dmsetup resume v
	wait_for_log 'v: Examined 2.0 MiB, shared 1.6 MiB'
	assert_counter data_blocks_used eq 100

	# At its rate the daemon would need a minute for this.
	io write --offset 1G --size 24M --distinct 100
	wait_until 60 counter_reaches background_blocks_hashed 1024
	REPORT=$(dedupctl stats v --json)
	assert_reported state eq sharing
	assert_reported due_regions gt 0
	assert_reported last_pass_at gt 0
	optimize --all
	assert_reported data_blocks_used eq 100
	wait_for_log 'v: Giving way'
	io read --offset 1G --size 24M --distinct 100
	stop_and_check
	started=$SECONDS
	stop_daemon
	assert_le $((SECONDS - started)) 5 'the seconds to stop'
}

test_a_scrub_goes_on_after_a_restart_with_its_sums() {
	make_volume
	io write --size 6M --flush
	dedupctl verify v >/dev/null
	find_physical 0
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --size 4K --seed 9 >/dev/null
	counter background_blocks_hashed
	local hashed=$VALUE
	start_daemon 'interval_seconds = 1' 'scrub_days = 1' 'scrub_rate = 1MB'
	wait_until 30 compgen -G "$DEDUP_STATE_DIR/*/scrub" >/dev/null
	trap "date -s '2 days ago' >/dev/null" EXIT
	date -s '2 days' >/dev/null
	wait_until 60 counter_reaches background_blocks_hashed $((hashed + 512))
	stop_daemon
	assert_counter verified_blocks eq 1536
	start_daemon 'interval_seconds = 1' 'scrub_days = 1' 'scrub_rate = 0'
	wait_for_log 'v: Scrubbed: 1 bad blocks; 1536 blocks checked, 0 not'
	assert_contains "$(<dedupd.log)" 'DAMAGE (mismatch): 4096 bytes at 0'
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'CRITICAL: 1 bad blocks'
	io write --size 4K --flush
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'WARNING: found damage'
	dedupctl status v --clear
	assert_status 0 dedupctl health v
	stop_daemon
}

# As release 0.1 wrote it: its last scrub found 2 bad blocks, and its next was at logical block 4000.
write_old_summary() {
	local word
	for word in '' '' '' '' '' '' '' '' '' '' '' '' 3200 a00f '' 3200 0200; do
		word=${word:-0000}
		printf '%b' "\\x${word:0:2}\\x${word:2}\\0\\0\\0\\0\\0\\0"
	done
	printf '\x5c\x06\xd9\x51'
}

test_an_upgrade_scrubs_at_once_if_bad_blocks_were_known() {
	make_volume
	io write --size 64K --flush
	send uuid
	busybox mkdir -p "$DEDUP_STATE_DIR/$REPLY"
	write_old_summary >"$DEDUP_STATE_DIR/$REPLY/summary"
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'CRITICAL: a scrub before the upgrade found bad blocks'
	start_daemon 'scrub_days = 0'
	wait_for_log 'v: Scrubbed: 0 bad blocks; 16 blocks checked'
	assert_status 0 dedupctl health v
	stop_daemon
}

soak_the_daemon_reloads_keeps_its_hours_and_scrubs_on_schedule() {
	local hour
	make_volume profile flash policy off settle_seconds 0
	io write --size 1M --distinct 1
	printf -v hour '%(%-H)T'
	start_daemon 'interval_seconds = 1' "hours = $(((hour + 2) % 24))-$(((hour + 3) % 24))"
	assert_status 1 dedupd
	assert_contains "$OUTPUT" 'Another dedupd'
	wait_for_log 'v: Waiting for the hours of work'
	configure nonsense
	kill -HUP "$DAEMON"
	wait_for_log 'dedupd.conf:1:'
	assert_counter background_blocks_hashed eq 0
	configure 'interval_seconds = 1' 'scrub_days = 1'
	kill -HUP "$DAEMON"
	wait_for_log 'v: Examined'

	find_physical 0
	stop_and_check
	wait_for_log 'v: No longer serving it'
	dedup-workload write "$DATA" --offset $((PHYSICAL * 4096)) --seed 9 >/dev/null
	dedupctl start v "$DATA" --read-only
	wait_for_log 'v: It is read-only'
	assert_status 1 dedupctl optimize v
	assert_contains "$OUTPUT" 'cannot be written'
	date -s '2 days' >/dev/null
	wait_for_log 'v: Scrubbed: 1 bad blocks; 1 blocks checked, 0 not'
	assert_contains "$(<dedupd.log)" 'DAMAGE (mismatch): 1048576 bytes at 0'
	assert_contains "$(dedupctl stats v)" '1 bad blocks'
	stop_daemon
	date -s '2 days ago' >/dev/null
}

# Writes duplicates of the rest of the volume and other data in turn, and reads each back.
verifying_writer() {
	local seed=1
	until [[ -e stop ]]; do
		io write --offset 1G --size 1M --request 16K --depth 4 --distinct 300 --seed $seed &&
			io read --offset 1G --size 1M --distinct 300 --seed $seed || return
		seed=$((3 - seed))
	done
}

# interrupt_passes ROUNDS: ends passes in turn by SIGKILL and by a power cut.
interrupt_passes() {
	local round pass writer
	RANDOM=${SEED:=$SRANDOM}
	echo "SEED=$SEED"
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 4G
	start_volume profile flash policy off commit_interval_ms $((20 + RANDOM % 200))
	io write --offset 1G --size 1M --distinct 300
	for ((round = 0; round < $1; round++)); do
		io write --size 12M --distinct 300 --flush
		busybox rm -f stop
		verifying_writer 2>writer.log &
		writer=$!
		counter background_blocks_shared
		dedupctl optimize v --all >/dev/null &
		pass=$!
		wait_until 90 counter_reaches background_blocks_shared $((VALUE + 1 + RANDOM % 1500))
		if ((round % 2 == 0)); then
			kill -KILL $pass 2>/dev/null || true
			: >stop
			wait $writer || fail "$(<writer.log)"
			wait $pass || true
		else
			set_layer data dead
			: >stop
			wait $writer $pass || true
			[[ $(<writer.log) != *'wrong data'* ]] || fail "$(<writer.log)"
			cut_power data
			check_volume
			start_volume "${VOLUME_SETTINGS[@]}"
		fi
		io read --size 12M --distinct 300
		io read --offset 1G --size 1M --distinct 300 --or 2
	done
	io write --offset 1G --size 1M --distinct 300
	optimize --all
	assert_counter data_blocks_used eq 300
	stop_and_check
}

test_a_kill_or_a_power_cut_in_a_pass_loses_and_leaks_nothing() { interrupt_passes 2; }
soak_many_kills_and_power_cuts_in_passes() { interrupt_passes 40; }
