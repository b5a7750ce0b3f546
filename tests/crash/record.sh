# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Runs in the guest. For each job in $OUT/jobs, starts a volume on this stack and runs its script:
#
#   volume -> data, meta (dm-delay: the job's slices; traced)
#          -> data-log, meta-log (dm-log-writes) -> vda, vdb; the logs are on vdc, vdd
[[ -n ${DEDUP_GUEST:-} ]] || { echo "record.sh writes to disks: start it through run.sh" >&2 && exit 2; }
set -euo pipefail
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/crash/applications.sh
. "$REPO/tests/crash/applications.sh"

tracing=/sys/kernel/tracing loaded=-
events=("$tracing"/events/block/block_bio_{queue,complete})

set_up() {
	local sectors event
	read -r sectors </sys/block/vda/size
	modprobe -a dm-log-writes dm-delay
	dmsetup create data-log --table "0 $sectors log-writes /dev/vda /dev/vdc"
	dmsetup create meta-log --table "0 $sectors log-writes /dev/vdb /dev/vdd"
	read -r major </sys/block/dm-0/dev
	major=${major%:*}
	busybox mount -t tracefs tracefs $tracing
	echo counter >$tracing/trace_clock
	echo 8192 >$tracing/buffer_size_kb
	for event in "${events[@]}"; do
		echo "(dev == $((major << 20 | 10)) || dev == $((major << 20 | 11))) && !(rwbs ~ \"R*\")" \
			>"$event/filter"
		echo 1 >"$event/enable"
	done
}

# use_module MUTANT|-
use_module() {
	local file=$OUT/$1.ko
	[[ $1 != "$loaded" ]] || return 0
	[[ $1 != - ]] || file=$MODULE
	busybox rmmod dm_dedup
	busybox insmod "$file"
	loaded=$1
}

# slice NAME MINOR SECTORS: its description for dmsetup --concise.
slice() {
	local below="/dev/mapper/$1-log $offset"
	devices+="$1,,$2,,0 $3 delay $below $read_ms $below $write_ms $below $flush_ms;"
	names+=("$1")
}

start_volume() {
	local devices='' metadata=- words
	names=()
	slice data 10 "$data_sectors"
	if ((meta_sectors)); then
		slice meta 11 "$meta_sectors"
		metadata=$major:11
	fi
	read -ra words <<<"$settings"
	: >$tracing/trace
	echo "devices $major,10 $major,11" >$tracing/trace_marker
	devices+="volume,,12,,0 $sectors dedup $major:10 $metadata ${#words[@]} $settings"
	dmsetup create --concise "$devices"
}

save_stats() {
	local file value sysfs=/sys/block/dm-12/dedup deadline=$((SECONDS + 120)) stats=''
	while read -r value <$sysfs/recount_pending && [[ $value == true ]]; do
		((SECONDS < deadline)) || { echo "$name: the recount does not end" && return 1; }
		busybox sleep 0.1
	done
	# Suspending writes the lazy metadata, which counts as used.
	dmsetup suspend volume
	for file in "$sysfs"/*; do
		read -r value <"$file"
		stats+="${file##*/} $value"$'\n'
	done
	echo -n "$stats" >"$OUT/$name.stats"
}

record_jobs() {
	local jobs job name mutant offset data_sectors meta_sectors sectors read_ms write_ms flush_ms
	local settings names
	mapfile -t jobs <"$OUT/jobs"
	for job in "${jobs[@]}"; do
		read -r name mutant offset data_sectors meta_sectors sectors read_ms write_ms flush_ms \
			settings <<<"$job"
		use_module "$mutant"
		start_volume
		# The explorer reports a job that left no results.
		dedup-workload script /dev/dm-12 "$OUT/$name.script" "$OUT/$name.read" || true
		save_stats
		dmsetup remove volume "${names[@]}"
		busybox dd if=$tracing/trace of="$OUT/$name.trace" obs=1M status=none
	done
	use_module -
}

[[ $1 != recover ]] || recover_applications
set_up
record_jobs
# Only this makes the logs complete.
dmsetup remove data-log meta-log
echo 0 >$tracing/events/enable
[[ $1 != crash ]] || crash_applications
