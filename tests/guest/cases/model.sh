# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2153
# The seeded random workload against its model. run.sh --seed repeats a run.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

suspend() {
	dmsetup suspend v
	dmsetup resume v
}

reload() { reload_volume; }
restart() { restart_volume; }

crash() {
	cut_power "${LAYERS[@]}"
	check_volume
	start_volume "${VOLUME_SETTINGS[@]}"
	wait_for_recount
}

# run_model [OPTION]...: serves each event that the workload asks for with the function of its name.
run_model() {
	local line events replies pid
	busybox rm -f events replies
	busybox mkfifo events replies
	dedup-workload model "$VOLUME" --seed "${SEED:-$SRANDOM}" --size 8M --regions 4 --depth 16 \
		--rounds "${ROUNDS:-300}" "$@" >events <replies &
	pid=$!
	exec {events}<events {replies}<>replies
	while read -r line <&"$events" && [[ $line != *=* ]]; do
		"$line"
		echo >&"$replies"
	done
	exec {events}<&- {replies}>&-
	wait "$pid" && RESULT=$line
}

# against_model DEVICES 'FORMAT OPTIONS' [KEY VALUE]...: with policy full, no block may be stored twice.
against_model() {
	local meta=- exact=() options
	read -ra options <<<"$2"
	LAYERS=(data)
	add_layer data "$DATA"
	if (($1 == 2)); then
		add_layer meta "$META"
		meta=/dev/mapper/meta LAYERS=(meta data)
	fi
	[[ " $* " != *' policy full '* ]] || exact=(--exact)
	format_volume /dev/mapper/data "$meta" 64G "${options[@]}"
	start_volume "${@:3}"
	run_model "${exact[@]}" --event suspend --event reload --event restart --event crash
	result contested
	assert_gt "$VALUE" 0 'sectors with concurrent writers'
	stop_and_check
}

test_one_device() { against_model 1 ''; }
test_policy_full_with_xxhash64_on_flash() { against_model 1 '--hash xxhash64' policy full profile flash; }
test_policy_full_on_two_devices() { against_model 2 '' policy full; }
test_4096_byte_sectors_and_strong_persistence() {
	ROUNDS=150 against_model 1 '--sector-size 4096' policy full persistence strong
}
test_constant_commits_and_no_deduplication() {
	ROUNDS=150 against_model 2 '' policy off commit_interval_ms 1 lazy_delay_ms 0 memory 4M
}

test_deduplication_stays_exact_through_suspends_and_reloads() {
	make_volume profile flash commit_interval_ms 20 lazy_delay_ms 50
	run_model --exact --size 2M --event suspend --event reload
	result exact_checks
	assert_eq "$VALUE" 13 'exact checks'
	stop_and_check
}

test_select_on_hdd_with_little_memory() {
	ROUNDS=${ROUNDS:-200} against_model 1 '' memory 4M icache_interval 32
}

# The index holds a few hundred blocks, so most duplicates are found through stored fingerprints.
test_select_on_flash_with_hardly_an_index() {
	ROUNDS=${ROUNDS:-200} against_model 2 '--hash xxhash64' profile flash memory 4M index_percent 1 \
		index_policy tlc lazy_delay_ms 20
}

defragment() {
	# shellcheck disable=SC2119 # it takes no option here
	optimize
	reported moved_blocks
	moved=$((moved + VALUE))
}

# Every region that is read has rank 1, so passes share runs and move data beside the writers.
test_passes_defragment_beside_writers() {
	local moved=0
	LAYERS=(data)
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 64G
	start_volume settle_seconds 0 hot_reads 1 sequential_percent 0
	run_model --moves --event defragment --event defragment --event crash
	assert_gt "$moved" 0 'the blocks moved'
	stop_and_check
}

# The model's regions lie a third of the volume apart.
pack() {
	local place first
	for place in 0 1 2 3; do
		first=$((place * ((VOLUME_SECTORS / 8 - 512) / 3)))
		pack_regions $((first / 512)) $((first % 512 ? 2 : 1))
	done
	counter background_blocks_packed
	packed=$((packed + VALUE))
}

test_packing_beside_writers_with_every_read_checked() {
	local packed=0
	LAYERS=(data)
	add_layer data "$DATA"
	format_volume /dev/mapper/data - 64G
	start_volume compression on check_reads on profile flash
	run_model --text --moves --event pack --event pack --event pack --event crash --event restart
	assert_gt "$packed" 0 'the blocks packed'
	assert_counter bad_blocks eq 0
	stop_and_check
}

soak_packing() { ROUNDS=5000 test_packing_beside_writers_with_every_read_checked; }
soak_passes_defragment_beside_writers() { ROUNDS=5000 test_passes_defragment_beside_writers; }
soak_select_on_hdd() { ROUNDS=5000 test_select_on_hdd_with_little_memory; }
soak_select_on_flash() { ROUNDS=5000 test_select_on_flash_with_hardly_an_index; }
soak_idedup() { ROUNDS=2000 against_model 1 '' policy idedup threshold 3 index_policy lru; }
soak_one_device() { ROUNDS=5000 test_one_device; }
soak_policy_full_with_xxhash64() { ROUNDS=5000 test_policy_full_with_xxhash64_on_flash; }
soak_two_devices() { ROUNDS=5000 against_model 2 '' policy full lazy_delay_ms 10 memory 4M; }

test_the_model_notices_a_changed_sector() {
	make_volume
	# shellcheck disable=SC2317 # run_model calls it
	restart() { io write --offset 1536 --size 512 --seed 7; }
	assert_fails run_model --event restart
	assert_matches "$OUTPUT" 'seed [0-9]+, round 25: wrong data at byte 1536'
}

test_the_model_notices_flushed_data_that_a_crash_lost() {
	make_volume
	# shellcheck disable=SC2317 # run_model calls it
	crash() { io discard --size 4G; }
	SEED=1 assert_fails run_model --event crash
	assert_contains "$OUTPUT" ': zeros, expected tag'
}

test_the_model_notices_a_block_stored_twice() {
	make_volume policy off
	assert_fails run_model --exact
	assert_contains "$OUTPUT" 'wrong space figures'
}
