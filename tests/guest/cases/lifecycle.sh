# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Suspending, reloading, watching and tuning a volume that is busy.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

# Rewrites and verifies 4 MiB, with new content each time, until end_load.
start_load() {
	rewrite &
	LOAD=$!
	wait_until 30 is_busy
}

LOAD_SHAPE=(--size 4M --request 16K --scatter 1G --duplicates 40 --depth 16)

rewrite() {
	local seed=0
	until [[ -e enough ]] && ((seed > 1)); do
		io write "${LOAD_SHAPE[@]}" --seed $((++seed)) --flush
		io read "${LOAD_SHAPE[@]}" --seed "$seed"
	done
	echo "$seed" >last_seed
}

is_busy() { ! counter_is write_requests 0; }

end_load() {
	: >enough
	wait "$LOAD"
	restart_volume
	io read "${LOAD_SHAPE[@]}" --seed "$(<last_seed)"
	stop_and_check
}

test_suspend_and_resume_under_load() {
	local flags
	make_volume
	start_load
	for flags in '' --nolockfs --noflush '' --nolockfs --noflush; do
		dmsetup suspend v ${flags:+"$flags"}
		dmsetup resume v
	done
	end_load
}

test_a_suspended_volume_is_complete_on_disk_and_silent() {
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	start_volume commit_interval_ms 3600000
	io write --size 1M --distinct 128
	dmsetup suspend --nolockfs v
	mark_requests "$DATA"
	set_live commit_interval_ms 1
	set_live lazy_delay_ms 0
	assert_contains "$(dmsetup message v 0 stats)" 'data_blocks_used 128'
	assert_fails dmsetup message v 0 map 0 1
	pause 0.3
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0 'blocks written while suspended'
	cut_power data
	start_volume
	assert_counter recount_pending eq false
	io read --size 1M --distinct 128
	stop_and_check
}

test_reload_under_load_applies_the_new_settings() {
	local policy
	make_volume
	start_load
	for policy in off full off full; do
		set_live when_full error
		reload_volume policy "$policy" memory 8M
		assert_counter policy eq "$policy"
		assert_counter when_full eq queue
	done
	end_load
}

test_a_table_that_is_refused_or_dropped_leaves_the_volume_running() {
	make_volume
	start_load
	assert_fails dmsetup load v --table "0 $VOLUME_SECTORS dedup $DATA - 2 policy some"
	assert_fails dmsetup load v --table "0 $VOLUME_SECTORS dedup $SPARE -"
	assert_fails dmsetup load v --table "0 8 dedup $DATA -"
	assert_fails dmsetup create twin --table "$TABLE"
	dmsetup load v --table "0 $VOLUME_SECTORS dedup $DATA - 2 policy off"
	dmsetup clear v
	assert_counter policy eq select
	end_load
}

test_the_table_that_dmsetup_shows_loads_again() {
	local table
	format_volume "$DATA" "$META" 1G
	start_volume memory 8M
	dmsetup message v 0 set persistence strong
	set_live low_water_percent 33
	table=$(dmsetup table v)
	stop_volume
	dmsetup create v --table "$table"
	assert_eq "$(dmsetup table v)" "$table" table
	assert_counter memory eq 8M
	assert_counter persistence eq strong
	assert_counter low_water_percent eq 33
}

test_swapped_mismatched_and_blank_devices_are_refused_untouched() {
	local devices
	format_volume "$SPARE" "$HUGE" 1G
	format_volume "$DATA" "$META" 1G
	mark_requests "$DATA"
	for devices in "$META $DATA" "$DATA $HUGE" "$SPARE $META" "$DATA -" "$META -" "$DATA $DATA"; do
		assert_fails dmsetup create v --table "0 $VOLUME_SECTORS dedup $devices"
	done
	busybox blkdiscard "$META"
	assert_fails dmsetup create v --table "0 $VOLUME_SECTORS dedup $META -"
	count_requests "$DATA"
	assert_eq "$BLOCKS_WRITTEN" 0 'blocks written'
}

test_status_messages_and_sysfs_agree() {
	local key settings expected='rw '
	make_volume
	io write --size 1M --duplicates 25 --flush
	assert_sysfs_agrees get
	assert_contains "$OUTPUT" 'policy select'
	settings=$OUTPUT
	assert_sysfs_agrees stats
	assert_ge "$(grep -c . <<<"$settings"$'\n'"$OUTPUT")" 49 'the number of keys'
	assert_contains "$OUTPUT" 'recent_growth_seconds'
	for key in data_blocks_used/ 'data_blocks_total ' metadata_blocks_used/ 'metadata_blocks_total '; do
		counter "${key%?}"
		expected+=$VALUE${key: -1}
	done
	assert_eq "$(dmsetup status v)" "0 $VOLUME_SECTORS dedup $expected-" status
	assert_fails set_live data_blocks_used 0
	assert_fails set_live policy some
	assert_fails dmsetup message v 0 set memory 1M
	assert_counter policy eq select
}

# Until the file 'quiet' exists. The volume may vanish at any moment.
poll_sysfs() {
	local file
	until [[ -e quiet ]]; do
		for file in /sys/block/dm-*/dedup/*; do
			! read -r VALUE <"$file" || : >polled
			[[ $file != */low_water_percent ]] || echo 20 >"$file" || true
		done
	done 2>/dev/null
}

poll_status() {
	until [[ -e quiet ]]; do
		capture dmsetup status --target dedup
		[[ $OUTPUT != *' dedup '[a-z]* ]] ||
			assert_matches "$OUTPUT" ' dedup rw [0-9]+/[0-9]+ [0-9]+/[0-9]+ -$' status
		capture dmsetup message v 0 stats
	done
}

test_status_and_sysfs_can_be_polled_under_load_and_during_stops() {
	local round
	make_volume
	poll_sysfs &
	poll_status &
	for round in 1 2 3; do
		io write "${LOAD_SHAPE[@]}" --seed "$round"
		reload_volume
		wait_until 30 stop_volume
		start_volume
	done
	: >quiet
	wait
	[[ -e polled ]] || fail 'sysfs was never read'
	io read "${LOAD_SHAPE[@]}" --seed 3
	stop_and_check
}

test_memory_can_change_under_load() {
	local size budgets key
	make_volume
	start_load
	for size in 4 256 5 64 4 32; do
		set_live memory "${size}M"
		budgets=0
		for key in index_cache_bytes read_cache_bytes metadata_cache_bytes; do
			counter "$key"
			budgets=$((budgets + VALUE))
		done
		assert_le "$budgets" $((size << 20)) 'the budgets'
		assert_gt "$budgets" $((size << 19)) 'the budgets'
		pause 0.2
	done
	assert_fails set_live memory 1T
	assert_counter memory eq 32M
	end_load
}
