# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What status and health say of all volumes, and of what happened before a restart.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# assert_json FILTER ARGUMENT...: the filter holds for what that dedupctl command reports.
assert_json() {
	capture dedupctl "${@:2}" --json
	jq -e "$1" <<<"$OUTPUT" >/dev/null || fail "'$1' does not hold for $OUTPUT"
}

# A volume of 1 GiB on a device of 32 MiB.
small_volume() {
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 1G
	start_volume when_full error
}

run_full_and_recover() {
	assert_fails io write --size 32M
	io discard --size 32M --flush
	wait_until 10 counter_is mode rw
}

soak_running_full_is_remembered_until_it_is_cleared() {
	local began=$EPOCHSECONDS
	small_volume
	run_full_and_recover
	stop_volume
	assert_json ".incidents[] | select(.kind == \"full\") | .count >= 1 and .last_at >= $began - 1" \
		info /dev/mapper/data
	start_volume
	assert_status 1 dedupctl health v --timeout 30
	assert_matches "$OUTPUT" '^v: WARNING: .*ran full.*dedupctl status v --clear'
	assert_matches "$(dedupctl metrics --timeout 30)" 'occurrences\{volume="v",kind="full"\} [1-9]'
	assert_status 0 dedupctl status --clear --timeout 30
	assert_matches "$OUTPUT" '^v: OK.*Cleared +ran full'
	restart_volume
	assert_status 0 dedupctl health v --timeout 30
}

test_status_gives_the_figures_and_notices_a_grown_device() {
	small_volume
	io write --size 1M
	io write --offset 8M --size 1M --flush
	assert_status 0 dedupctl status --timeout 30
	assert_matches "$OUTPUT" '^v: OK.*2.00 to 1: 2.0 MiB is stored in 1.0 MiB.*no forecast.*none has ended$'
	resize_layer data 48
	assert_matches "$(dedupctl status v --timeout 30)" 'grown by 16.0 MiB, to 48.0 MiB: run dedupctl resize v'
	dedupctl resize v
	dedupctl verify v
	counter data_blocks_total
	assert_json ".resize_pending == false and .last_scrub_at > 0 and .free_bytes == ($VALUE - 256) * 4096" \
		status /dev/mapper/data --timeout 30
}

test_health_covers_all_volumes_and_is_unknown_without_the_right() {
	assert_status 0 dedupctl health --timeout 30
	dedupctl create a "$DATA"
	dedupctl create b "$SPARE"
	dedupctl stop b
	assert_status 1 dedupctl health --timeout 30
	assert_matches "$OUTPUT" $'^b: CRITICAL: not running[^\n]*\na: OK'
	assert_status 3 setpriv --reuid 65534 dedupctl health a --timeout 30
	assert_matches "$OUTPUT" '^a: UNKNOWN: .*as root'
	assert_status 3 setpriv --bounding-set -sys_admin dedupctl health --timeout 30
	assert_matches "$OUTPUT" '^UNKNOWN: '
}

soak_a_volume_under_another_name_is_not_missing() {
	dedupctl create a "$DATA"
	dedupctl stop a
	assert_json 'map([.name, .status]) == [["a", "critical"]]' status
	assert_status 1 dedupctl status a
	dedupctl start other "$DATA"
	assert_json 'map([.name, .status]) == [["other", "ok"]]' health
	assert_contains "$(dedupctl status)" 'not before its filesystem'
	assert_status 2 dedupctl status '' --clear
}

soak_a_read_only_volume_keeps_its_incidents_and_holds_up_no_other() {
	small_volume
	run_full_and_recover
	stop_volume
	assert_matches "$(dedupctl info /dev/mapper/data)" 'Incident +ran full'
	dedupctl start a /dev/mapper/data --read-only
	add_layer other "$SPARE" 32
	format_volume /dev/mapper/other "$META" 1G
	start_volume when_full error
	run_full_and_recover
	assert_status 1 dedupctl status --clear
	assert_matches "$OUTPUT" 'a: The incidents stay.*read-only.*a: WARNING.*v: OK.*Cleared.*Metadata'
}

soak_clearing_ends_the_warning_of_a_failed_read() {
	small_volume
	io write --size 64K --flush
	set_layer data failing reads
	assert_fails io read --size 64K
	set_layer data healthy
	assert_status 1 dedupctl health v
	assert_contains "$OUTPUT" 'I/O errors since the start'
	dedupctl status v --clear
	assert_status 0 dedupctl health v
}

soak_a_full_thin_pool_below_is_critical() {
	dmsetup create pool --table "0 $((16 * 2048)) thin-pool $META $DATA 128 0 1 error_if_no_space"
	dmsetup message pool 0 create_thin 0
	dmsetup create thin --table "0 $((128 * 2048)) thin /dev/mapper/pool 0"
	format_volume /dev/mapper/thin - 1G
	start_volume when_full error
	assert_fails io write --size 32M --request 64K
	assert_status 1 dedupctl health v
	assert_matches "$OUTPUT" '^v: CRITICAL: .*the thin device below it is full'
	assert_json '.full_in_seconds == 0' status v
}

soak_status_does_not_hang_on_a_device_that_never_answers() {
	small_volume
	set_layer data slow 600000 600000 600000
	assert_status 0 timeout 60 dedupctl status --timeout 2
	set_layer data healthy
	assert_matches "$OUTPUT" '^v: CRITICAL.*gives no answer within 2 s.*Free'
}

soak_the_forecast_follows_what_was_written() {
	small_volume
	io write --size 8M --flush
	pause 300
	wait_until 30 counter_reaches recent_growth_seconds 300
	assert_json '.full_in_seconds / (.free_bytes / 8388608 * 300) | . > 0.95 and . < 1.15' status v
	assert_matches "$(dedupctl status v)" 'in about [0-9]+ minutes, at the rate of 8.0 MiB in the last 5 minutes'
}
