#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: demo.sh [DIR]
# Copies DIR (default /usr/include) twice onto a volume in a throwaway guest,
# restarts the volume, compares every file and prints what was saved. Then makes
# three disks from one template in a pool.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/demo-build.sh
. "$REPO/scripts/demo-build.sh"

files=${1:-}
[[ $files != \~/* ]] || files=$HOME/${files#\~/}
if [[ -n $files ]]; then
	[[ -e $files ]] || die "'$files' does not exist; name a directory with FILES=dir"
	[[ -d $files ]] || die "'$files' is not a directory; name one with FILES=dir"
	[[ -r $files && -x $files ]] || die "'$files' is not readable; name another with FILES=dir"
fi
files=$(realpath -- "${files:-/usr/include}")

# The guest gets an archive on a disk: a fixed snapshot, and faster than 9p.
archive() {
	local need free status=0
	need=$(du -s --apparent-size -B1M "$files" | cut -f1) ||
		die "cannot read all of '$files'; name another directory with FILES=dir"
	need=$((3 * need + 256))
	free=$(df -B1M --output=avail "$work" | tail -n 1)
	((need <= free)) || die "'$files' needs $need MiB in ${work%/*}, which has $((free)); set TMPDIR"
	tar -C "$files" --numeric-owner --exclude="${work##*/}" -cvf "$work/files.tar" . >"$work/list" || status=$?
	# Status 1 is a file that changed meanwhile, which the snapshot makes harmless.
	((status <= 1)) || die "cannot read all of '$files'; name another directory with FILES=dir"
	entries=$(wc -l <"$work/list")
	mib=$(($(stat -c %s "$work/files.tar") / 1048576 + 1))
}

build_for_demo dedupctl
work=$(mktemp -d --tmpdir dm-dedup-demo.XXXXXX)
trap 'rm -rf "$work"' EXIT
archive
echo "Booting an emulated guest to store '$files' ($entries entries, $mib MiB) twice"
# Room for two copies with nothing shared, each file rounded up, and ext4's own needs.
"$REPO/scripts/guest.sh" --module "$module" --timeout $((600 + 2 * mib + entries / 10)) \
	--disk "$((5 * (mib + entries / 200) / 2 + 256))M" --disk "$work/files.tar" \
	"$REPO/scripts/guest/demo.sh" "$entries"
