# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# Settings as people type them, and removing them.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

test_settings_are_set_in_any_spelling_and_unset() {
	make_volume policy full
	dedupctl set v Memory 0.125GiB WHEN-FULL=Error threshold 7 POLICY OFF
	assert_counter memory eq 128M
	assert_counter when_full eq error
	assert_status 2 dedupctl unset v threshold colour
	assert_counter threshold eq 7
	assert_status 0 dedupctl unset v MEMORY when_full policy
	assert_contains "$OUTPUT" 'policy is full until the volume stops'
	assert_counter memory eq auto
	dedupctl set v memory=AUTO
	assert_matches "$(dedupctl get v)" 'memory +auto \(64M\) +stored'
	stop_volume
	dedupctl start v "$DATA" --read-only
	assert_matches "$(dedupctl get v)" 'policy +select +default.*when_full +queue +default.*threshold +7 +stored'
	assert_status 1 dedupctl unset v threshold
	assert_contains "$OUTPUT" 'start it for writing'
}
