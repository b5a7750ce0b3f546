#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: debian-13.sh [--fresh] ARGUMENT...
# Runs make with these arguments in a Debian 13 that began with nothing but make. That takes root.
# The system stays in the cache, with what `make deps` has added and with a build folder of its own.
#   --fresh  makes it anew first
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

root=$CACHE/debian-13 fresh=''
[[ ${1:-} != --fresh ]] || { fresh=1 && shift; }
[[ $# -gt 0 && $1 != --help ]] || usage

make_root() {
	echo "Fetching Debian 13 into $root"
	rm -f "$root.done"
	bootstrap "$root" trixie
	apt_in_root "$root" install make >/dev/null
	: >"$root.done"
}

lock "$root.lock"
[[ -e $root.done && -z $fresh ]] || make_root
echo "Building in $root/build$REPO"
# The shell stays, since the first process of a namespace must collect its orphans.
# shellcheck disable=SC2016 # that shell expands them
in_root "$root" "$REPO" -- env HOME=/root JOBS="$JOBS" BUILD="/build$REPO" bash -ec '
	mount -t sysfs -o ro sysfs /sys
	mount -t tmpfs shm /dev/shm
	mount -t devpts -o newinstance,ptmxmode=0666 devpts /dev/pts
	cd "$0"
	make "$@"
	exit' "$REPO" "$@"
