# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Volumes that earlier versions made must go on working, and those of later ones come to no harm.
# tests/golden/make.sh made the images.
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
# shellcheck source=tests/guest/background.sh
. "$REPO/tests/guest/background.sh"

# unpack ARCHIVE: puts its volume on loop devices, and sets FACTS.
unpack() {
	modprobe loop
	losetup --detach-all
	busybox rm -f data.img meta.img
	tar -xf "$1"
	FACTS=${1%.tar.zst}.txt
	VOLUME_DATA=$(losetup --find --show data.img) VOLUME_META=-
	VOLUME_DEVICES=("$VOLUME_DATA")
	[[ -e meta.img ]] || return 0
	VOLUME_META=$(losetup --find --show meta.img)
	VOLUME_DEVICES+=(--metadata "$VOLUME_META")
}

start_unpacked() {
	dedupctl start v "${VOLUME_DEVICES[@]}" "$@"
	find_sysfs "$VOLUME"
	SYSFS=$FOUND/dedup
}

# each_fact KIND COMMAND...: runs it with the words of each such fact, of which there must be one.
each_fact() {
	local words seen=''
	while read -ra words; do
		[[ ${words[0]} == "$1" ]] || continue
		"${@:2}" "${words[@]:1}"
		seen=1
	done <"$FACTS"
	[[ -n $seen ]] || fail "$FACTS has no $1"
}

has_content() {
	local hash
	hash=$(busybox dd if="$VOLUME" bs=4096 skip="$1" count="$2" iflag=direct status=none | busybox sha256sum)
	assert_eq "${hash%% *}" "$3" "the hash of $2 blocks from $1"
}

has_value() { assert_counter "$1" eq "$2"; }

has_range() { assert_contains "$REPLY" " $* " streams; }

# The fingerprints must still be found where, and as, they were stored.
is_as_it_was_left() {
	check_volume
	REPORT=$CHECKED
	if [[ $1 == clean ]]; then
		assert_reported clean eq true
	else
		assert_reported open_groups gt 0
	fi
	REPORT=$(dedupctl verify "${VOLUME_DEVICES[@]}" --json) || fail "verify found damage: $REPORT"
	assert_reported matching_blocks eq 128
}

# Shares, overwrites and frees what the old version wrote.
change_volume() {
	local used
	counter data_blocks_used
	used=$VALUE
	busybox dd if="$VOLUME" of="$VOLUME" bs=4096 skip=100 seek=9000 count=40 oflag=direct status=none
	optimize --all
	io flush
	assert_counter data_blocks_used eq "$used"
	io write --offset 400K --size 160K --seed 2
	io discard --offset 36000K --size 160K
	io write --offset 5G --size 64K --seed 3 --flush
	assert_counter data_blocks_used eq $((used + 16))
	io read --offset 400K --size 160K --seed 2
}

# still_works NAME: of each set that has it.
still_works() {
	local archive
	for archive in "$REPO"/tests/golden/*/"$1".tar.zst; do
		unpack "$archive"
		each_fact state is_as_it_was_left
		start_unpacked
		each_fact content has_content
		wait_for_recount
		each_fact counter has_value
		each_fact setting has_value
		send streams
		each_fact range has_range
		assert_status 0 dedupctl verify v
		change_volume
		stop_and_check
	done
}

test_one_device_stopped_cleanly() { still_works one-device-sha256-clean; }
test_two_devices_stopped_cleanly() { still_works two-devices-xxhash64-clean; }
test_one_device_crashed() { still_works one-device-xxhash64-crashed; }
test_two_devices_crashed() { still_works two-devices-sha256-crashed; }

test_two_devices_with_the_automatic_hash() { still_works two-devices-auto-clean; }

assert_rehashed() {
	REPORT=$(dedupctl rehash "${VOLUME_DEVICES[@]}" --json) || fail "rehash failed: $REPORT"
	assert_reported previous_hash eq sha256
	assert_reported matching_blocks ge 128
	start_unpacked
	each_fact content has_content
	each_fact counter has_value
	REPORT=$(dedupctl verify v --json) || fail "verify found damage: $REPORT"
	assert_reported checked_blocks ge 128
	change_volume
	stop_and_check
}

test_sha256_volumes_of_the_first_release_are_rehashed() {
	unpack "$REPO/tests/golden/v1/one-device-sha256-clean.tar.zst"
	assert_rehashed
	unpack "$REPO/tests/golden/v1/two-devices-sha256-crashed.tar.zst"
	assert_status 1 dedupctl rehash "${VOLUME_DEVICES[@]}"
	assert_contains "$OUTPUT" recount
	start_unpacked
	wait_for_recount
	stop_volume
	assert_rehashed
}

fails_to_read() { assert_fails dedup-workload read "$VOLUME" --offset $(($1 * 4096)) --any; }

has_secret() { assert_reply "$1" secret; }

test_two_devices_with_a_bad_block_on_record() {
	local archive
	for archive in "$REPO"/tests/golden/*/two-devices-damaged.tar.zst; do
		unpack "$archive"
		start_unpacked --force
		each_fact content has_content
		each_fact unreadable fails_to_read
		each_fact counter has_value
		each_fact secret has_secret
		wait_for_recount
		io discard --offset 400K --size 4M --flush
		assert_counter bad_blocks eq 0
		stop_and_check
	done
}

has_incident() { assert_contains "$(dmsetup message v 0 incidents)" "$*"; }

test_a_volume_with_incidents() {
	local archive
	for archive in "$REPO"/tests/golden/*/incidents-crashed.tar.zst; do
		unpack "$archive"
		assert_contains "$(dedupctl info "$VOLUME_DATA")" 'ran out of space'
		start_unpacked
		each_fact content has_content
		each_fact counter has_value
		each_fact incident has_incident
		stop_and_check
	done
}

test_volumes_with_packs() {
	local archive
	for archive in "$REPO"/tests/golden/*/packs-{clean,crashed}.tar.zst; do
		unpack "$archive"
		check_volume
		start_unpacked
		each_fact content has_content
		wait_for_recount
		each_fact counter has_value
		assert_status 0 dedupctl verify v
		io discard --size 4G --flush
		assert_counter data_blocks_used eq 0
		stop_and_check
	done
}

has_sizes() { assert_reply "$*" sizes; }

test_a_shrink_that_a_power_cut_has_ended() {
	local archive
	for archive in "$REPO"/tests/golden/*/shrinking-crashed.tar.zst; do
		unpack "$archive"
		check_volume
		start_unpacked --force
		each_fact sizes has_sizes
		wait_for_recount
		each_fact counter has_value
		dedupctl resize v --device-size 40M
		stop_and_check
		busybox truncate -s 40M data.img
		losetup --set-capacity "$VOLUME_DATA"
		start_unpacked
		each_fact content has_content
		assert_reply "$((4 << 18)) 10240 0" sizes
		stop_and_check
	done
}

has_disk() {
	local hash
	hash=$(busybox sha256sum <"$(dedupctl disk start "v/$1")")
	assert_eq "${hash%% *}" "$2" "the hash of $1"
}

test_a_pool_with_an_unfinished_receive_and_its_stream() {
	local archive
	for archive in "$REPO"/tests/golden/*/pool-crashed.tar.zst; do
		unpack "$archive"
		check_volume
		start_unpacked --force
		each_fact disk has_disk
		wait_for_recount
		send commit
		each_fact counter has_value
		assert_matches "$(dedupctl disk list v/b --brief)" '4.0 MiB +2.0 MiB +red'
		dedupctl receive v/a <stream.img
		each_fact received has_disk
		assert_status 0 dedupctl verify v
		dedupctl stop v
		check_volume
	done
}

test_a_pool_on_two_devices_with_packs_in_a_domain() {
	local archive
	for archive in "$REPO"/tests/golden/*/pool-clean.tar.zst; do
		unpack "$archive"
		check_volume
		start_unpacked
		assert_eq "$(echo /dev/mapper/v-*)" /dev/mapper/v-a 'the disks that have started'
		each_fact disk has_disk
		each_fact counter has_value
		assert_matches "$(dedupctl disk list v/a --brief)" '1.0 MiB +1.0 MiB +red'
		dedupctl rollback v/a@1 --yes
		cmp /dev/mapper/v-a /dev/mapper/v-template
		assert_status 0 dedupctl verify v
		dedupctl stop v
		check_volume
	done
}

assert_cluster_stores() {
	REPORT=$(dedupctl check "$VOLUME_DATA" --member "$VOLUME_META" --member other.img --json) ||
		fail "the audit failed: $REPORT"
	assert_eq "$(jq .data_blocks_used <<<"$REPORT")" "$1" "the cluster's blocks"
}

test_a_clusters_member_crashed() {
	local archive catalog
	for archive in "$REPO"/tests/golden/*/{,sampled-}cluster-crashed.tar.zst; do
		unpack "$archive"
		assert_cluster_stores 80
		# Its slot names the host that made it.
		VOLUME_SECTORS=$((4 << 21))
		start_volume
		each_fact content has_content
		wait_for_recount
		each_fact counter has_value
		# Neither what it borrows nor what it offers is overwritten in place.
		io write --size 4K --seed 2
		io write --offset 400K --size 4K --seed 3 --flush
		assert_counter data_blocks_used eq 58
		stop_and_check
		assert_cluster_stores 82
		catalog=exact
		[[ ${archive##*/} != sampled-* ]] || catalog=sampled
		REPORT=$(dedupctl info "$VOLUME_DATA" --json)
		assert_reported catalog eq $catalog
	done
}

# from_the_future FIELD DEVICE [METADATA]: a stopped volume with an unknown bit on that device.
from_the_future() {
	format_volume "$DATA" "${3:--}" 4G
	start_volume
	io write
	stop_volume
	dedup-set-feature "$1" "$2"
	mark_requests "$2"
}

# assert_refused WORDS COMMAND...
assert_refused() {
	assert_status 1 "${@:2}"
	assert_matches "$OUTPUT" "$1: use a newer dm-dedup"
}

assert_unwritten() {
	count_requests "$1"
	assert_eq "$BLOCKS_WRITTEN $BLOCKS_DISCARDED" '0 0' 'blocks written and discarded'
}

# refuses_incompatible DEVICE [METADATA]
refuses_incompatible() {
	local reason='unknown incompatible feature' command
	from_the_future incompat "$@"
	assert_fails dmsetup create v --readonly --table "$TABLE"
	assert_contains "$(busybox dmesg | busybox tail -n 3)" "$reason"
	for command in 'start v' info check verify; do
		# shellcheck disable=SC2086 # the words of a command
		assert_refused "$reason" dedupctl $command "${VOLUME_DEVICES[@]}"
	done
	assert_refused "$reason" dedupctl export "${VOLUME_DEVICES[@]}" copy
	assert_refused 'unknown .*feature' dedupctl repair "${VOLUME_DEVICES[@]}"
	assert_fails dedupctl format "${VOLUME_DEVICES[@]}"
	assert_unwritten "$1"
}

test_an_unknown_incompatible_feature_is_refused_by_name() {
	refuses_incompatible "$DATA"
	refuses_incompatible "$META" "$META"
}

test_an_unknown_feature_for_writers_leaves_the_volume_readable() {
	from_the_future ro_compat "$DATA"
	assert_fails dmsetup create v --table "$TABLE"
	assert_status 1 dedupctl start v "$DATA"
	assert_contains "$OUTPUT" --read-only
	start_unpacked --read-only
	io read
	stop_volume
	assert_unwritten "$DATA"
}

# The top byte of the superblock's compat field.
compat_bits() { busybox od -An -tx1 -j 167 -N1 "$DATA"; }

test_an_unknown_compatible_feature_is_kept() {
	from_the_future compat "$DATA"
	assert_contains "$(compat_bits)" 80
	start_volume
	io write --seed 2
	stop_and_check
	assert_contains "$(compat_bits)" 80
}
