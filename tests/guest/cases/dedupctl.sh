# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Every way to control a volume: dedupctl, table lines, messages and sysfs.

V=/dev/mapper/v
SECTORS=2097152 # of a volume as large as $DATA

# kernel_refuses WORDS COMMAND...: the words must be in what the command makes the kernel log.
kernel_refuses() {
	local mark="test mark $RANDOM$RANDOM" log
	echo "$mark" >/dev/kmsg
	assert_fails "${@:2}"
	log=$(busybox dmesg)
	assert_contains "${log##*"$mark"}" "$1" "the log of '${*:2}'"
}

# table_refused WORDS ARGUMENTS [SECTORS]
table_refused() {
	kernel_refuses "$1" dmsetup create wrong --table "0 ${3:-$SECTORS} dedup $2"
}

# json_holds FILTER ARGUMENT...
json_holds() {
	local json
	json=$(dedupctl "${@:2}" --json)
	jq -e "$1" <<<"$json" >/dev/null || fail "'$1' is not true of $json"
}

# setting_is KEY 'VALUE SOURCE'
setting_is() {
	assert_contains "$(dmsetup message v 0 get "$1")" "$1 $2 "
}

nothing_runs() {
	assert_eq "$(compgen -G '/sys/block/dm-*' || true)" '' 'the list of dm devices'
	assert_eq "$(echo /dev/mapper/*)" /dev/mapper/control
}

# Of the only dm device.
dedup_folder() {
	compgen -G '/sys/block/dm-*/dedup'
}

# store_in KEY VALUE
store_in() {
	echo "$2" >"$(dedup_folder)/$1"
}

writes_to() {
	local stat
	read -ra stat <"/sys/block/${1##*/}/stat"
	echo "${stat[6]} sectors written, ${stat[13]} discarded"
}

# put FILE MIB [DEVICE]
put() {
	dd if="$1" of="${3:-$V}" bs=1M seek="$2" oflag=direct conv=fsync status=none
}

make_sample() {
	head -c 1M /dev/urandom >sample
}

holds_sample() {
	cmp -n 1M sample $V
}

test_create_list_and_stop() {
	json_holds '. == []' list
	dedupctl create v "$DATA" --size 10G
	dedupctl create list "$SPARE" --size 1G --metadata "$META" --sector-size 4096
	assert_eq "$(blockdev --getsize64 --getss $V)" $'10737418240\n512'
	assert_eq "$(blockdev --getss /dev/mapper/list)" 4096
	assert_matches "$(dmsetup table v)" '^0 20971520 dedup [0-9]+:[0-9]+ -'
	assert_matches "$(dedupctl list)" "list +rw +1.0 GiB .* $SPARE +$META.v +rw +10.0 GiB .* $DATA +-"
	json_holds "map([.name, .metadata_device]) == [[\"list\", \"$META\"], [\"v\", null]]" list
	json_holds '.name == "v" and .clean == false' info "$DATA"
	dedupctl stop list
	dedupctl stop $V
	nothing_runs
	json_holds '.clean' info "$DATA"
}

test_stats_tell_duplicates_from_zeros() {
	make_sample
	head -c 1M /dev/zero >zeros
	dedupctl create v "$DATA"
	put sample 0
	put sample 1
	put zeros 2
	capture dedupctl stats v
	assert_matches "$OUTPUT" 'Holds +2.0 MiB.*Stored in +1.0 MiB.*Duplicates save +1.0 MiB \(50.0%'
	assert_contains "$OUTPUT" '1.0 MiB of duplicates, 1.0 MiB of zeros'
	json_holds '.mode == "rw" and .recount_pending == false and .logical_blocks_mapped == 512 and
		.data_blocks_used == 256' stats v
	assert_matches "$(dedupctl stats v --all)" 'data_blocks_saved +256 +blocks that sharing saves'

	local running space='[.logical_blocks_mapped, .data_blocks_used, .data_blocks_total]'
	running=$(dedupctl stats v --json | jq -c "$space")
	dedupctl stop v
	json_holds "$space == $running" info "$DATA"
}

test_map_shows_extents_and_their_sharing() {
	make_sample
	head -c 1M /dev/urandom >other
	dedupctl create v "$DATA" --size 4P
	json_holds '. == []' map v
	put sample 0
	put other 1
	put sample $((1 << 31))
	json_holds 'map([.start, .length, .references]) == [[0, 1048576, 2], [1048576, 1048576, 1],
		[2251799813685248, 1048576, 2]] and .[0].physical == .[2].physical' map v
	local physical
	read -r _ _ physical _ < <(dedupctl map v 1M 8K | tail -n 1)
	dd if="$DATA" bs=4K skip=$((physical / 4096)) count=2 iflag=direct status=none | cmp -n 8K - other
	json_holds 'map([.start, .length]) == [[4096, 8192]]' map v 4K 8K
	json_holds '. == []' map v 4P 0
	refused 1 'beyond the volume' map v 4P 4K
	refused 1 'beyond the volume' map v 16383P 16383P
}

test_map_pages_through_more_extents_than_one_reply_holds() {
	dedupctl create v "$DATA"
	yes | head -c 16M >same
	put same 0
	json_holds 'map(.start) == [range(4096) * 4096] and all(.references == 4096)' map v
}

test_the_later_source_of_a_setting_wins() {
	dedupctl create v "$DATA"
	setting_is lazy_delay_ms '30000 default'
	dedupctl set v lazy_delay_ms=1 memory=8M
	dedupctl stop v
	json_holds '.settings == {lazy_delay_ms: 1, memory: 8388608}' info "$DATA"

	dedupctl start --set lazy_delay_ms=2 v "$DATA" --set policy=off
	setting_is memory '8M stored'
	setting_is lazy_delay_ms '2 table'
	dmsetup message v 0 set lazy_delay_ms 3
	setting_is lazy_delay_ms '3 live'
	store_in lazy_delay_ms 4
	json_holds '. == {lazy_delay_ms: {value: 4, source: "live", in_force: 4}}' get v lazy_delay_ms
	assert_matches "$(dedupctl get v)" 'profile +auto \((hdd|flash)\) +default.policy +off +table'

	dmsetup reload v --table "$(dmsetup table v)"
	dmsetup resume v
	setting_is lazy_delay_ms '4 table'
	dedupctl stop v
	dedupctl start v "$DATA"
	setting_is lazy_delay_ms '1 stored'
	setting_is policy 'select default'
}

test_set_applies_nothing_if_one_pair_is_wrong() {
	dedupctl create v "$DATA"
	refused 2 'half of RAM' set v policy=off memory=900M
	refused 2 'from 0 to 100' set v policy=off low_water_percent=101
	setting_is policy 'select default'
}

test_a_suspended_volume_reports_but_refuses_what_needs_io() {
	dedupctl create v "$DATA"
	dmsetup suspend v
	json_holds '.[0].suspended' list
	json_holds '.mode == "rw"' stats v
	refused 1 'dmsetup resume v' set v policy=off
	refused 1 'dmsetup resume v' map v
	dedupctl stop v
	nothing_runs
}

test_a_read_only_start_writes_nothing() {
	local before
	make_sample
	dedupctl create v "$DATA" --metadata "$META"
	put sample 0
	dedupctl stop v
	before="$(writes_to "$DATA"), $(writes_to "$META")"

	dedupctl start v "$DATA" --metadata "$META" --read-only
	holds_sample
	assert_fails put sample 1
	json_holds '.mode == "ro"' stats v
	assert_status 0 dedupctl set v memory=8M
	assert_contains "$OUTPUT" 'not stored'
	setting_is memory '8M live'
	assert_eq "$(dedupctl stop v 2>&1)" ''
	assert_eq "$(writes_to "$DATA"), $(writes_to "$META")" "$before"
}

test_an_image_runs_through_a_loop_device_and_is_then_in_use() {
	local loop
	modprobe loop
	truncate -s 64M 'an image'
	dedupctl format 'an image'
	refused 1 losetup start v 'an image'
	loop=$(losetup --find --show --read-only 'an image')
	refused 1 "in use by $loop" format 'an image' --force
	refused 1 'read-only' format "$loop" --force
	refused 1 'add --read-only' start v "$loop"
	ln -s "$loop" 'a link'
	dedupctl start v 'a link' --read-only
	cmp -n 1M /dev/zero $V
}

test_the_sector_size_follows_the_device() {
	local loop
	modprobe loop
	truncate -s 64M image
	dedupctl format image
	loop=$(losetup --find --show --sector-size 4096 image)
	refused 1 '4096-byte sectors' start v "$loop"
	assert_contains "$OUTPUT" 'dedupctl export'
	[[ $OUTPUT != *format* ]] || fail "it advises a format: $OUTPUT"
	refused 1 '4096-byte sectors' format "$DATA" --metadata "$loop" --sector-size 512 --force
	dedupctl create v "$DATA" --metadata "$loop" --force
	assert_eq "$(blockdev --getss $V)" 4096
}

test_a_device_in_use_is_refused_even_with_force() {
	mkfs.ext4 -q "$META" 8M
	mount "$META" "$MNT"
	refused 1 "mounted on $MNT" format "$DATA" --metadata "$META" --force
	dedupctl create v "$DATA"
	refused 1 "held by $V" format "$DATA" --force
	refused 1 "held by $V" start second "$DATA"
	busybox cp -a "$SPARE" /dev/alias
	refused 1 'same device' format "$SPARE" --metadata /dev/alias
	busybox rm /dev/alias
}

test_create_formats_nothing_if_the_name_is_taken() {
	local before
	dedupctl create v "$DATA"
	before=$(writes_to "$SPARE")
	refused 1 'already running' create v "$SPARE"
	assert_eq "$(writes_to "$SPARE")" "$before"
}

test_start_names_the_cause_and_leaves_nothing() {
	refused 1 "$DATA: The device is not formatted" start v "$DATA"
	dedupctl format "$DATA" --metadata "$META"
	refused 1 '--metadata' start v "$DATA"
	refused 1 swapped start v "$META" --metadata "$DATA"
	dedupctl format "$SPARE" --metadata "$META" --force
	refused 1 'different volumes' start v "$DATA" --metadata "$META"
	nothing_runs
}

test_a_start_that_fails_in_the_kernel_leaves_nothing() {
	dedupctl format "$DATA"
	# The first superblock is all that dedupctl needs, so only the module meets the errors.
	dmsetup create below <<<"0 8 linear $DATA 0"$'\n'"8 $((SECTORS - 8)) error"
	refused 1 'root of its map is unreadable' start v /dev/mapper/below
	dmsetup remove below
	nothing_runs
}

test_start_warns_if_the_volume_comes_up_read_only() {
	dedupctl format "$DATA"
	modprobe dm-flakey
	dmsetup create below --table "0 $SECTORS flakey $DATA 0 0 1000 1 error_writes"
	assert_status 0 dedupctl start v /dev/mapper/below
	assert_contains "$OUTPUT" 'cannot be written. The kernel says'
	refused 1 'an error had ended its writing' stop v
	assert_contains "$OUTPUT" 'run dedupctl check /dev/mapper/below'
}

test_stop_and_shutdown_fail_if_the_last_commit_does() {
	local healthy="0 $SECTORS linear $DATA 0"
	make_sample
	dmsetup create below --table "$healthy"
	dedupctl create v /dev/mapper/below --set commit_interval_ms=3600000
	dd if=sample of=$V bs=64K count=1 oflag=direct status=none
	dmsetup load below --table "0 $SECTORS error"
	dmsetup resume below
	refused 1 'v: Stopped, but' shutdown
	[[ ! -e $V ]] || fail 'it still runs'

	# Only the second superblock fails, which nothing but the removal writes.
	dmsetup load below --table "$healthy"
	dmsetup resume below
	dedupctl create v /dev/mapper/below --force
	printf '%s\n' "0 49144 linear $DATA 0" '49144 8 error' "49152 $((SECTORS - 49152)) linear $DATA 49152" |
		dmsetup load below
	dmsetup resume below
	refused 1 'its last commit failed' stop v
}

test_start_names_a_device_that_is_too_short() {
	dedupctl format "$DATA"
	dmsetup create short --table "0 $((SECTORS - 2048)) linear $DATA 0"
	refused 1 'export' start v /dev/mapper/short
	assert_matches "$(dedupctl info /dev/mapper/short)" 'Too short'
}

test_the_default_size_holds_distinct_data_to_its_end() {
	local devices size
	dmsetup create --concise "data,,,,0 65536 linear $DATA 0;metadata,,,,0 65536 linear $META 0"
	for devices in /dev/mapper/data '/dev/mapper/data --metadata /dev/mapper/metadata'; do
		# shellcheck disable=SC2086 # they are words
		dedupctl create v $devices --force --set when_full=error
		size=$(blockdev --getsize64 $V)
		assert_ge "$size" $((28 << 20)) 'the size'
		dedup-workload write $V --size "$size" --request 1M --flush
		json_holds ".mode == \"rw\" and .data_blocks_used * 4096 == $size" stats v
		dedupctl stop v
	done
}

test_create_stores_only_what_it_is_told_to() {
	assert_status 0 dedupctl create v "$DATA" --store memory=8M --set policy=off
	assert_contains "$OUTPUT" 'use --store'
	setting_is memory '8M stored'
	dedupctl stop v
	json_holds '.settings == {memory: 8388608}' info "$DATA"
}

test_start_uses_the_second_superblock_and_restores_the_first() {
	make_sample
	dedupctl create v "$DATA"
	put sample 0
	dedupctl set v memory=8M
	dedupctl stop v
	head -c 1M /dev/zero >zeros
	put zeros 0 "$DATA"
	refused 1 'backup superblock' format "$DATA"

	dedupctl start v "$DATA"
	holds_sample
	setting_is memory '8M stored'
	dedupctl stop v
	json_holds '.damaged_superblocks == 0' info "$DATA"
}

test_start_spares_a_filesystem_made_over_a_volume() {
	local before
	dedupctl format "$DATA"
	mkfs.ext4 -q -E nodiscard "$DATA" 8M
	before=$(writes_to "$DATA")
	refused 1 ext4 start v "$DATA"
	refused 1 ext4 create v "$DATA"
	assert_eq "$(writes_to "$DATA")" "$before"
	dedupctl create v "$DATA" --force
}

test_stop_names_who_uses_the_volume() {
	dedupctl create v "$DATA" --size 8M
	mkfs.ext4 -q $V
	mount $V "$MNT"
	refused 1 "mounted on $MNT" stop v
	umount "$MNT"
	dmsetup create above --table "0 8 linear $V 0"
	refused 1 'held by /dev/mapper/above' stop v
	dmsetup remove above
	refused 1 'open in ' stop v 9<$V

	local loop stranger
	modprobe loop
	loop=$(losetup --find --show --read-only $V)
	busybox unshare -m sh -c "mount $V $MNT && echo \$\$ >mounted && exec sleep 60" &
	wait_until 30 test -s mounted
	stranger=$(<mounted)
	refused 1 "mounted on $MNT in the mount namespace of " stop v 9<$V
	assert_contains "$OUTPUT" "process $stranger; attached to $loop; open in"
	kill "$stranger"
	wait
	losetup --detach "$loop"
	dedupctl stop v
	refused 1 'No volume of this name' stop v
}

test_other_dm_devices_are_left_alone() {
	dmsetup create linear --table "0 8 linear $DATA 0"
	dmsetup create empty --notable
	dmsetup create remnant --notable --uuid DEDUP-1-remnant
	refused 1 'its target is linear' stop linear
	refused 1 'its target is linear' set linear policy=off
	refused 1 'no table' stop empty
	json_holds '. == []' list
	dedupctl stop remnant
	assert_eq "$(dmsetup info -c --noheadings -o name -O name)" $'empty\nlinear'
}

test_odd_names_stay_text() {
	local name
	printf -v name 'a#+-.:=@_%0118d' 0
	dedupctl create "$name" "$DATA" --size 1G
	[[ -b /dev/mapper/$name ]] || fail 'the node is missing'
	dedupctl stop "$name"
	dmsetup create 'a "b' --table "0 $SECTORS dedup $DATA -"
	json_holds '.[0].name == "a\\x20\\x22b"' list
	dedupctl stop 'a\x20\x22b'
	nothing_runs
}

test_a_wrong_table_line_is_refused_with_its_reason() {
	table_refused 'not formatted' "$DATA -"
	dedupctl format "$DATA" --metadata "$META"
	dedupctl format "$SPARE" --size 1G
	table_refused 'Expected <data device>' "$SPARE"
	table_refused 'number of words' "$SPARE - 4 policy off"
	table_refused 'pairs' "$SPARE - 1 policy"
	table_refused 'Unknown setting' "$SPARE - 2 colour red"
	table_refused 'policy takes' "$SPARE - 2 policy some"
	table_refused 'half of' "$SPARE - 2 memory 1T"
	table_refused 'logical size' "$SPARE -" 8
	table_refused 'swapped' "$META $DATA"
	table_refused 'name that too' "$DATA -"
	table_refused 'give no other' "$SPARE $META"
	table_refused 'dedup: ' "$DATA $DATA"
	table_refused 'dedup: ' '/dev/missing -'
	nothing_runs
	dedupctl start v "$SPARE"
	table_refused 'in use' "$SPARE -"
}

test_a_wrong_message_or_sysfs_write_changes_nothing() {
	local before
	dedupctl create v "$DATA"
	before=$(dedupctl get v)
	kernel_refuses 'Unknown message' dmsetup message v 0 frobnicate
	kernel_refuses 'Unknown setting' dmsetup message v 0 set colour red
	kernel_refuses 'a key and a value' dmsetup message v 0 set policy
	kernel_refuses 'policy takes' dmsetup message v 0 store policy some
	kernel_refuses 'half of' dmsetup message v 0 set memory 1T
	kernel_refuses 'Expected: map' dmsetup message v 0 map 0 x
	assert_fails dmsetup message v 0 map 1 18446744073709551615

	kernel_refuses 'policy takes' store_in policy some
	kernel_refuses 'half of' store_in memory 1T
	assert_fails store_in policy ''
	assert_fails store_in policy 'off off'
	assert_fails store_in lazy_delay_ms "$(printf '1%04000d' 0)"
	assert_fails store_in data_blocks_used 1
	assert_eq "$(dedupctl get v)" "$before"
}
