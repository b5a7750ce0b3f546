# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Little memory, by setting and by circumstance.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# outgrows_the_cache DATA METADATA|- BLOCKS: nearly every block needs a map page of its own.
outgrows_the_cache() {
	local shape=(--size $(($3 * 4096)) --request 4K --scatter 64G --duplicates 25 --depth 32)
	format_volume "$1" "$2" 64G
	start_volume memory 4M
	io write "${shape[@]}"
	io write "${shape[@]}" --seed 2 --flush
	counter metadata_cache_bytes
	assert_counter metadata_blocks_used gt $((4 * VALUE / 4096))
	restart_volume
	io read "${shape[@]}" --seed 2
	io discard --size 64G --flush
	assert_counter data_blocks_used eq 0
	stop_and_check
}

test_far_more_map_pages_than_fit() { outgrows_the_cache "$DATA" - 2500; }

soak_far_more_map_pages_than_fit_on_a_metadata_device() {
	add_layer data "$HUGE" 65536
	outgrows_the_cache /dev/mapper/data "$SPARE" 30000
}

# Only data fills groups. So this maps a disk's worth of them onto dm-zero, past the superblocks,
# and judges the volume by its metadata.
opens_every_group() {
	local groups=$1 size=$(($1 * 128))M
	dmsetup create data <<-EOF
		0 65536 linear $DATA 0
		65536 $(((groups + 8) * 262144)) zero
	EOF
	add_layer meta "$META"
	format_volume /dev/mapper/data /dev/mapper/meta 1T
	start_volume memory 4M policy off lazy_delay_ms 3600000
	io write --size "$size" --depth 4 --flush
	restart_volume
	io discard --size 16M --request 4K --scatter "$size" --flush
	counter open_groups
	assert_ge "$VALUE" "$groups" 'open groups'
	cut_power meta
	start_volume memory 4M
	wait_for_recount
	assert_counter data_blocks_used eq $((groups * 32768 - 4096))
	stop_and_check
}

test_discards_scattered_over_more_count_pages_than_fit() { opens_every_group 8; }
soak_discards_scattered_over_many_groups() { opens_every_group 96; }

# The map and the counts fit the metadata cache, but not along with all the fingerprints.
test_scattered_overwrites_leave_the_map_and_the_counts_cached() {
	local overwrite=(write --size 16M --request 4K --scatter 160M --depth 16) before
	# The emulated CPU takes too long over so much SHA-256.
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume memory 4M lazy_delay_ms 600000
	io write --size 160M --depth 4
	restart_volume
	io "${overwrite[@]}" --seed 2
	io "${overwrite[@]}" --seed 3
	counter metadata_blocks_read
	before=$VALUE
	io "${overwrite[@]}" --seed 4
	assert_counter metadata_blocks_read le $((before + 40))
}

# finds_recent_blocks_at OFFSET [KEY VALUE]...
finds_recent_blocks_at() {
	local used
	# The emulated CPU takes too long over so much SHA-256.
	format_volume "$DATA" - 4G --hash xxhash64
	start_volume memory 4M "${@:2}"
	io write --size 320M --depth 2
	io write --offset "$1" --size 1M --seed 2 --flush
	assert_counter index_entries lt 81920
	counter data_blocks_used
	used=$VALUE
	io write --offset 2G --size 1M --seed 2 --flush
	assert_counter data_blocks_used eq "$used"
	stop_and_check
}

test_a_full_index_forgets_old_blocks_and_still_finds_recent_ones() { finds_recent_blocks_at 320M; }
# With a list for each stream, a new one has the least weight, and may lose some.
test_a_full_index_with_one_list_finds_those_of_a_new_stream() { finds_recent_blocks_at 1G index_policy lru; }

test_writeback_goes_on_when_the_page_cache_has_all_the_memory() {
	local key available
	dedup-workload write "$SPARE" --size 128M --duplicates 30 >/dev/null
	make_volume memory 8M
	while read -r key available _ && [[ $key != MemAvailable: ]]; do :; done </proc/meminfo
	# The driver would not unmount this, so it goes with the subshell's namespace.
	# shellcheck disable=SC2016 # for the inner shell
	unshare --mount sh -ec 'mount -t tmpfs -o size=100% hog "$1"; fallocate -l "$2"K "$1/hog"
		dd if="$3" of="$4" bs=1M count=128 conv=fsync status=none' \
		sh "$MNT" $((available - 49152)) "$SPARE" "$VOLUME"
	assert_counter io_errors eq 0
	io read --size 128M --duplicates 30
	stop_and_check
}

INJECTORS=(/sys/kernel/debug/{failslab,fail_page_alloc})

# inject_failures PERCENT: in the tasks that are marked for it.
inject_failures() {
	local injector
	[[ -d ${INJECTORS[0]} ]] || skip 'this kernel cannot fail allocations'
	trap 'inject_failures 0' EXIT
	echo 0 >"${INJECTORS[1]}/min-order"
	for injector in "${INJECTORS[@]}"; do
		echo Y >"$injector/task-filter"
		echo N >"$injector/ignore-gfp-wait"
		echo 0 >"$injector/verbose"
		echo -1 >"$injector/times"
		echo "$1" >"$injector/probability"
	done
}

starve_kernel_threads() {
	local task name
	inject_failures "$1"
	# New workers inherit the mark from kthreadd.
	for task in /proc/[0-9]*; do
		read -r name <"$task/comm" || continue
		[[ $name != @(kthreadd|kworker*|*dedup*) ]] || echo 1 >"$task/make-it-fail" || true
	done
}

soak_io_goes_on_when_some_allocations_fail() {
	make_volume memory 4M commit_interval_ms 50 lazy_delay_ms 200
	starve_kernel_threads 30
	io model --seed "${SEED:-$SRANDOM}" --size 16M --regions 1024 --depth 16 --rounds 500
	inject_failures 0
	assert_counter mode eq rw
	stop_and_check
}

soak_scattered_discards_and_writes_go_on_when_every_allocation_fails() {
	local shape=(--size 4M --request 4K --scatter 4G --depth 16)
	make_volume memory 4M
	io write "${shape[@]}"
	restart_volume
	starve_kernel_threads 100
	io discard "${shape[@]}" --flush
	assert_counter data_blocks_used eq 0
	io write "${shape[@]}" --seed 2 --flush
	inject_failures 0
	io read "${shape[@]}" --seed 2
	stop_and_check
}

soak_packs_are_read_when_every_allocation_fails() {
	make_volume memory 4M compression on check_reads on
	io write --size 8M --text
	pack_regions 0 3
	restart_volume
	starve_kernel_threads 100
	io read --size 8M --depth 4 --text
	io read --size 8M --request 12K --depth 32 --text
	inject_failures 0
	# There are 48, of which the second read may find 16 still kept.
	assert_counter packs_decompressed ge 80
	stop_and_check
}

soak_a_failed_allocation_refuses_a_table_or_a_setting_and_harms_nothing() {
	local nth refused=0 table
	make_volume memory 4M
	io write --size 1M
	inject_failures 0
	for nth in {1..40}; do
		(
			echo "$nth" >/proc/self/fail-nth
			set_live memory $((4 << nth % 4))M
		) || true
	done
	stop_and_check
	busybox mkfifo table
	for ((nth = 1; nth < 600; nth += 1 + nth / 40)); do
		dmsetup create v --notable
		dmsetup load v <table &
		exec {table}>table
		wait_until 30 is_reading $!
		echo "$nth" >"/proc/$!/fail-nth"
		echo "$TABLE" >&"$table"
		exec {table}>&-
		wait $! || ((++refused))
		stop_volume
	done
	assert_gt "$refused" 5 'tables refused'
	start_volume
	io read --size 1M
	stop_and_check
}

is_reading() { [[ $(<"/proc/$1/stack") == *pipe_read* ]]; }
