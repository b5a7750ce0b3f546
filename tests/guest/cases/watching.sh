# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# What the tools predict and report, against what the volume does.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# The estimate in $REPORT is within 2 points of the volume's savings, and 1% of the data in metadata.
assert_estimate_holds() {
	local actual
	actual=$(dedupctl stats v --json)
	jq -e --argjson v "$actual" '$v.logical_blocks_mapped as $mapped |
		(.saved_percent - 100 * $v.data_blocks_saved / $mapped | fabs) < 2 and
		(.metadata_blocks - $v.metadata_blocks_used | fabs) < $mapped / 100' <<<"$REPORT" ||
		fail "$REPORT against $actual"
}

test_a_sampled_estimate_of_a_device_in_use_comes_true() {
	local device=/dev/mapper/old
	add_layer old "$SPARE" 176
	dedup-workload write "$device" --size 128M --duplicates 30
	dedup-workload write "$device" --offset 140M --size 32M --duplicates 30
	add_layer holder "$device"
	REPORT=$(dedupctl estimate "$device" --memory 256K --json)
	assert_reported sampled eq true
	assert_reported zero_blocks eq 4096
	make_volume profile flash
	dd if="$device" of="$VOLUME" bs=1M iflag=direct oflag=direct conv=fsync status=none
	assert_estimate_holds
}

test_an_estimate_of_files_comes_true_on_a_filesystem() {
	local i
	busybox mkdir -p tree/a
	dedup-workload write "$SPARE" --size 16M --duplicates 20
	for i in 1 2 3 4; do
		dd if="$SPARE" of="tree/a/$i" bs=1M iflag=count_bytes,skip_bytes count=$((i * 3000017)) \
			skip=$((i == 4 ? 100 : 0)) status=none
	done
	busybox cp -r tree/a tree/b
	busybox ln tree/a/4 tree/link
	REPORT=$(dedupctl estimate tree --json)
	assert_reported sampled eq false
	make_volume profile flash
	mkfs.ext4 -q -b 4096 -d tree "$VOLUME" 256M
	assert_estimate_holds
}

# assert_space LABEL MAPPED EXCLUSIVE SHARED: in MiB.
assert_space() {
	assert_matches "$(dedupctl range v list)" " $2.0 MiB +$3.0 MiB +$4.0 MiB +no +$1"
}

test_discarding_a_range_frees_its_exclusive_space() {
	make_volume
	dedupctl range v add first 0 1G
	dedupctl range v add second 1G 1G
	io write --size 1M --seed 1
	io write --offset 8M --size 2M --seed 2
	io write --offset 16M --size 2M --seed 2
	io write --offset 24M --size 4M --seed 3
	io write --offset 32M --size 4M --seed 3
	io write --offset 1G --size 4M --seed 3
	io write --offset 1032M --size 1M --seed 4
	io write --offset 3G --size 1M --seed 4 --flush
	# Not flushed: until then the counts still have this reference.
	io write --offset 3073M --size 1M --seed 1
	io discard --offset 3073M --size 1M
	assert_space first 13 3 4
	assert_counter data_blocks_used eq $((8 * 256))
	io discard --size 1G --flush
	assert_counter data_blocks_used eq $((5 * 256))
	assert_space second 5 4 1
	REPORT=$(dedupctl range v list --json | jq '.[1]')
	assert_reported exclusive_bytes eq $((4 << 20))
	io discard --offset 1G --size 1G --flush
	assert_counter data_blocks_used eq 256
	dmsetup suspend v
	assert_matches "$(dedupctl range v list)" '\? +\? +\? +no +first'
	dmsetup resume v
}

# assert_health STATUS REGEX
assert_health() {
	assert_status "$1" dedupctl health v
	assert_matches "$OUTPUT" "^v: $2[^"$'\n'"]*\$"
}

test_health_follows_the_volume() {
	assert_health 1 'CRITICAL: No volume'
	add_layer data "$DATA" 32
	format_volume /dev/mapper/data - 1G
	start_volume when_full error
	assert_health 0 'OK: 0.0% full'
	io write --size 28M --flush
	assert_health 1 'WARNING: low on space'
	assert_fails io write --offset 32M --size 4M --seed 2
	assert_health 1 'CRITICAL: out of space'
	io discard --size 64M --flush
	wait_until 10 counter_is mode rw
	assert_health 1 'WARNING: .*ran full'
	dedupctl status v --clear
	assert_health 0 OK
	set_live reserve released
	assert_health 1 'WARNING: its reserve is released'
	set_live reserve held
	dmsetup suspend v
	assert_health 1 'WARNING: suspended'
	dmsetup resume v
	set_layer data failing flushes
	assert_fails io write --flush
	assert_health 1 'CRITICAL: .*read-only after an error \([^)]*flush'
	cut_power data
	dedupctl start v /dev/mapper/data
	wait_for_recount
	dedupctl status v --clear
	dedupctl stop v
	dedupctl start v /dev/mapper/data --read-only
	assert_health 0 'OK: .*started read-only'
}

test_any_of_a_volumes_names_will_do_and_no_option_is_ignored() {
	make_volume
	assert_matches "$(dedupctl health "$DATA")" '^v: OK'
	assert_matches "$(dedupctl stats "/dev/${FOUND##*/}")" '^v: OK'
	assert_matches "$(dedupctl top "$VOLUME" --interval 0.1)" '^v: OK'
	dedupctl pause "$DATA"
	REPORT=$(dedupctl stats v --json)
	assert_reported state eq paused
	assert_status 2 dedupctl stats v --all --json
	assert_status 2 dedupctl health v --timeout 0
	assert_status 2 dedupd --check optimize v
}

test_top_shows_the_load_of_the_moment() {
	local writer
	make_volume
	dedupctl range v add busy 1G 1G
	io read --size 1M --seed 0
	dedup-workload write "$VOLUME" --offset 1G --size 64K --request 4K --distinct 2 --loop &
	writer=$!
	wait_until 60 counter_reaches write_requests 32
	REPORT=$(dedupctl top v --json --count 2 --interval 0.5)
	jq -se 'length == 2 and all(.per_second.read_requests == 0) and
		any(.per_second.category_1_requests > 0 and .streams[0].label == "busy" and
			.per_second.written_bytes > 0 and .write_latency_ms >= 0 and .read_latency_ms == null)' <<<"$REPORT" ||
		fail "$REPORT"
	capture dedupctl top v
	assert_matches "$OUTPUT" '^v: OK.*Space.*0 reads, [1-9].* 0 B read, [1-9].*no reads, [0-9.]+ ms a write.*Cache split.*busy'
	[[ $OUTPUT != *slice* ]] || fail "an idle slice is shown: $OUTPUT"
	kill "$writer"
	wait "$writer"
	assert_matches "$(dedupctl stats v)" '^v: OK: 0.0% full.*busy'
}

soak_top_measures_the_latency_and_the_throughput_of_a_slow_device() {
	local reader
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 1G
	start_volume index_percent 100
	io write --size 8M --flush
	set_layer data slow 100 0 0
	dedup-workload read "$VOLUME" --size 8M --request 64K --depth 1 --loop &
	reader=$!
	wait_until 60 counter_reaches read_requests 4
	REPORT=$(dedupctl top v --json --interval 3)
	kill "$reader"
	wait "$reader"
	jq -e '.read_latency_ms > 90 and .read_latency_ms < 200 and
		(.per_second.read_bytes / .per_second.read_requests / 65536 - 1 | fabs) < 0.2' <<<"$REPORT" ||
		fail "$REPORT"
}

test_slices_begin_again_after_a_resize() {
	make_volume
	dedupctl range v add kept 0 1M
	io write --size 64K --request 4K
	io write --offset 3G --size 64K --request 4K --flush
	dedupctl resize v --size 8G --yes
	io write --offset 1G --size 32K --request 4K
	REPORT=$(dedupctl stats v --json)
	jq -e '[.streams[] | select(.write_requests > 0) | [.label, .start, .write_requests]] ==
		[[null, 1073741824, 8], ["kept", 0, 16]]' <<<"$REPORT" || fail "$(jq .streams <<<"$REPORT")"
}

test_top_on_a_terminal_ends_at_q_and_gives_the_keyboard_back() {
	make_volume
	[[ -e /dev/pts/ptmx ]] || { busybox mkdir -p /dev/pts && busybox mount -t devpts devpts /dev/pts; }
	: >screen
	# shellcheck disable=SC2094 # the typist watches the screen
	{ wait_until 60 grep -q STREAM screen && echo -n q && wait_until 60 grep -q icanon screen; } |
		script -qfec 'dedupctl top v --interval 0.2 && stty -a' screen >/dev/null
	assert_matches "$(<screen)" $'\033\\[H.*v: OK.* icanon .* echo '
}
