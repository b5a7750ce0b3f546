# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The tracepoints.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"

test_requests_categories_and_commits_are_traced() {
	local tracing=/sys/kernel/tracing trace
	[[ -d $tracing ]] || skip "this kernel has no tracing"
	[[ -e $tracing/trace ]] || busybox mount -t tracefs none "$tracing"
	assert_eq "$(<"$tracing/options/record-cmd")" 0 'record-cmd, which guest.sh turns off'
	make_volume
	io write --size 16K
	echo >"$tracing/trace"
	echo 1 >"$tracing/events/dm_dedup/enable"
	dd if="$VOLUME" of="$VOLUME" bs=16K count=1 seek=4 iflag=direct oflag=direct conv=fsync status=none
	io discard --size 8K
	echo 0 >"$tracing/events/dm_dedup/enable"
	trace=$(<"$tracing/trace")

	assert_matches "$trace" 'dedup_request: [0-9:]+ read 0 \+ 32 '
	assert_matches "$trace" 'dedup_request_end: [0-9:]+ write 128 \+ 32 error=0'
	assert_matches "$trace" 'dedup_request: [0-9:]+ flush '
	assert_matches "$trace" 'dedup_request_end: [0-9:]+ discard 0 \+ 16 '
	assert_matches "$trace" 'dedup_category: [0-9:]+ 128 stream=0 category=1 new=0 in_place=0 duplicate=4 '
	assert_matches "$trace" 'dedup_commit: [0-9:]+ requests=1 '
	assert_matches "$trace" 'dedup_commit_end: [0-9:]+ requests=1 dirty_pages=[0-9]+ error=0'
}
