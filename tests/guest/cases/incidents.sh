# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The module's record of incidents, and the events that tell of trouble.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# small_volume [KEY VALUE]...: 1 GiB on 32 MiB.
small_volume() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data "${METADATA:--}" 1G
	start_volume when_full error "$@"
}

# assert_incident KIND COUNT TEXT: regular expressions for its line, whose time must be recent.
assert_incident() {
	local lines
	lines=$(dmsetup message v 0 incidents)
	[[ $lines =~ (^|$'\n')$1\ $2\ ([0-9]+)\ [^$'\n']*$3 ]] || fail "no such $1 among: $lines"
	assert_le $((EPOCHSECONDS - BASH_REMATCH[2])) 600 "the age of the $1"
}

events() { dmsetup info -c --noheadings -o events v; }
events_exceed() { (($(events) > $1)); }

test_running_full_outlasts_a_power_cut_until_it_is_cleared() {
	small_volume
	assert_counter incidents eq 0
	assert_fails io write --size 40M --flush
	pause 1
	cut_power data
	start_volume when_full error
	assert_incident full 1 'the volume ran out of space'
	assert_incident failed_write 1 'a write of .* failed for lack of space'
	wait_for_recount
	assert_fails io write --offset 100M --size 40M --seed 2
	assert_fails io write --offset 200M --size 1M --seed 3
	restart_volume
	assert_incident failed_write 3 'at byte 209715200'
	dmsetup message v 0 clear-incidents
	cut_power data
	start_volume
	assert_counter incidents eq 0
}

test_a_change_of_mode_is_kept_and_logged_by_name() {
	METADATA=$META small_volume
	io write --size 64K
	set_layer data failing flushes
	assert_fails io flush
	assert_counter mode eq ro
	assert_contains "$(dmesg)" 'dedup: v: read-only until restarted'
	set_layer data healthy
	stop_volume
	start_volume
	assert_incident mode 1 'the mode became ro: a flush of .* failed'
	assert_incident failed_write 1 'a flush failed'
}

soak_damage_is_kept_after_it_is_mended() {
	small_volume
	io write --size 128K --flush
	decay 1
	assert_unreadable --size 128K
	io write --size 128K --flush
	restart_volume
	assert_counter bad_blocks eq 0
	assert_incident damage 1 "data block $PHYSICAL is bad"
}

soak_a_flood_of_failures_costs_few_writes_and_events() {
	local writes before
	METADATA=$META small_volume lazy_delay_ms 3600000 commit_interval_ms 3600000
	io write --size 64K --flush
	io write --size 64K --seed 2 --flush
	set_layer data failing writes
	counter metadata_blocks_written
	writes=$VALUE before=$(events)
	local began=$SECONDS
	for _ in {1..100}; do assert_fails io write --seed 3; done
	assert_counter metadata_blocks_written le $((writes + (SECONDS - began) / 5 + 3))
	assert_le $(($(events) - before)) $(((SECONDS - began) / 5 + 3)) 'the events'
	set_layer data healthy
	restart_volume
	assert_incident failed_write 100 'with an I/O error'
}

soak_a_read_only_start_shows_the_record_and_leaves_it() {
	small_volume
	assert_fails io write --size 40M
	stop_volume
	mark_requests /dev/mapper/data
	dmsetup create v --readonly --table "$TABLE"
	assert_incident full 1 ''
	assert_fails dmsetup message v 0 clear-incidents
	stop_volume
	count_requests /dev/mapper/data
	assert_eq "$BLOCKS_WRITTEN" 0 'the blocks written'
}

soak_a_read_only_volume_spares_a_device_that_has_been_reused() {
	small_volume
	io write --size 64K
	set_layer data failing flushes
	assert_fails io flush
	set_layer data healthy
	dmsetup suspend v
	dedup-workload write "$DATA" --size 2M --seed 7
	dmsetup resume v
	assert_fails io write
	stop_volume
	dedup-workload read "$DATA" --size 2M --seed 7
}

soak_a_damaged_record_is_no_damage() {
	small_volume
	assert_fails io write --size 40M
	stop_volume
	busybox dd if=/dev/urandom of=/dev/mapper/data bs=4K seek=$((256 + 56)) count=1 conv=fsync
	check_volume
	start_volume
	assert_counter incidents eq 0
	assert_counter mode eq rw
}

test_growth_is_counted_and_raises_an_event_at_autoextend_percent() {
	local before
	small_volume autoextend_percent 50
	before=$(events)
	io write --size 10M --flush
	assert_counter recent_growth_blocks eq 2560
	assert_eq "$(events)" "$before" 'the events'
	io write --offset 10M --size 6M --seed 2
	wait_until 5 events_exceed "$before"
	restart_volume
	assert_counter recent_growth_blocks eq 0
}
