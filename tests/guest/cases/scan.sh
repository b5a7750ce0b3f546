# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# dedupctl scan and shutdown, without udev. tests/system has them with it.

# scan_gives STATUS 'NAME:STATE...' [DEV]
scan_gives() {
	assert_status "$1" dedupctl scan --json "${@:3}"
	assert_eq "$(jq -r 'map("\(.name):\(.state)") | sort | join(" ")' <<<"$OUTPUT")" "$2" "$OUTPUT"
}

test_scan_starts_complete_volumes_and_shutdown_stops_idle_ones() {
	scan_gives 0 ''
	dedupctl format "$SPARE" --metadata "$META" --name 'a#+-.:=@_'
	dedupctl format "$DATA" --name b
	dedupctl format "$HUGE"
	scan_gives 0 'a#+-.:=@_:started' "$META"
	scan_gives 0 'a#+-.:=@_:running b:started null:unnamed'

	# The upper volume sorts last, so the first attempt on the lower one is refused.
	dedupctl create upper /dev/mapper/b
	dmsetup create user --table "0 8 linear $(dmsetup info -c --noheadings -o major,minor 'a#+-.:=@_') 0"
	assert_status 1 dedupctl shutdown
	assert_contains "$OUTPUT" 'held by /dev/mapper/user'
	assert_eq "$(dedupctl list --json | jq -r '.[].name')" 'a#+-.:=@_'
}

test_scan_starts_nothing_that_is_doubtful() {
	dedupctl format "$DATA" --name twin
	dd if="$DATA" of="$SPARE" bs=1M count=40 iflag=direct oflag=direct conv=sparse status=none
	dedupctl format "$HUGE" --name other
	scan_gives 1 'other:started twin:failed'
	assert_contains "$OUTPUT" 'copies of one another'
	dedupctl stop other

	# What shows through a layer is started from the top of it.
	dmsetup create layer --table "0 2097152 linear $SPARE 0"
	assert_status 1 dedupctl scan "$SPARE"
	assert_contains "$OUTPUT" 'held by /dev/mapper/layer'
	dd if=/dev/zero of="$DATA" bs=4k count=1 oflag=direct status=none
	assert_status 1 dedupctl scan "$DATA"
	assert_contains "$OUTPUT" 'does not begin with a volume'
	scan_gives 0 'other:started twin:started'
	assert_contains "$OUTPUT" /dev/mapper/layer
	dedupctl shutdown

	dedupctl format "$DATA" --metadata "$META" --name half --force
	dd if=/dev/zero of="$META" bs=4k count=1 oflag=direct status=none
	scan_gives 0 half:incomplete "$DATA"
}
