#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: record.sh [LOAD]...
# Records real programs in an emulated guest, unless their trace is in the cache already, and prints
# the folder of the traces, LOAD.fiu. The loads, by default all:
#   systems   four systems are installed from Debian's packages, backed up and upgraded
#   builds    four checkouts of Linux are built, and moved to another release
#   maildir   procmail delivers to 40 users, who read and delete their mail
#   sqlite    two databases are loaded, take durable transactions, and are backed up
# The loads are not tuned to any policy: a change voids all figures.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

traces=$CACHE/loads work='' recorder=''

clean_up() {
	[[ -z $recorder ]] || { kill "$recorder" && wait; } 2>/dev/null || true
	[[ -z $work ]] || rm -rf "$work"
}

# make_ext4 IMAGE GIB_BEFORE GIB: with nothing left for the kernel to initialise.
make_ext4() {
	mke2fs -q -F -t ext4 -b 4096 -E "nodiscard,assume_storage_prezeroed=1,offset=$(($2 << 30))" "$1" "$3G"
}

# Each file in loads/ has three functions. prepare fills the current folder, format makes the
# filesystems in an image of 4 GiB, and run is the guest's part, with that folder as $INPUT.
record() {
	local load=$1 input=$traces/$1.input
	# shellcheck source=/dev/null
	. "$REPO/tests/bench/loads/$load.sh"
	echo "Recording $load into $traces"
	if [[ ! -e $input/complete ]]; then
		rm -rf "$input"
		mkdir "$input"
		(cd "$input" && prepare)
		: >"$input/complete"
	fi
	work=$(mktemp -d --tmpdir dm-dedup-record.XXXXXX)
	truncate -s 4G "$work/image"
	format "$work/image"
	"$BUILD/bin/dedupbench" record "$work/image" "$work/trace" --socket "$work/socket" &
	recorder=$!
	until [[ -S $work/socket ]]; do
		kill -0 "$recorder" 2>/dev/null || die "the recorder did not start; run 'make deps tools'"
		sleep 0.1
	done
	# The little memory keeps the page cache small. QEMU must not merge what the guest sent apart.
	"$REPO/scripts/guest.sh" --kernel 6.12 --module none --cpus 1 --memory 256M --timeout 7200 \
		--pass-flushes --disk-options request-merging=off --disk "$work/socket" --env "INPUT=$input" \
		bash -ec ". ${REPO@Q}/tests/bench/loads/$load.sh; mkdir /run/disk; run /dev/vda /run/disk"
	wait "$recorder"
	recorder=''
	mv "$work/trace" "$traces/$load.new"
	mv "$traces/$load".{new,fiu}
	rm -rf "$work" "$input"
}

(($#)) || set -- systems builds maildir sqlite
for load; do
	[[ $load =~ ^(systems|builds|maildir|sqlite)$ ]] || usage
done
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
lock "$traces.lock"
mkdir -p "$traces"
for load; do
	[[ -e $traces/$load.fiu ]] || record "$load" >&2
done
echo "$traces"
