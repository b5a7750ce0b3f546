#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: arm64-root.sh
# Unpacks this Debian's arm64 packages into the cache, and prints their folder. The cross compiler
# takes its libraries from there, and an arm64 guest its /usr. None of its programs runs here.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

(($# == 0)) || usage
root=$CACHE/arm64-root
mapfile -t packages < <("$REPO/scripts/deps.sh" libraries)
packages+=(libc6-dev libc-bin bash dash coreutils diffutils findutils grep sed mawk tar gzip zstd jq util-linux
	mount kmod busybox-static dmsetup e2fsprogs xfsprogs fio)

unpack() {
	local folder link all
	echo "Fetching Debian for arm64 into $root"
	rm -rf "$root" "$root.done"
	for folder in bin sbin lib; do
		mkdir -p "$root/usr/$folder"
		ln -s "usr/$folder" "$root/$folder"
	done
	use_suite "$root/apt" own arm64
	all=$(apt-get --simulate --no-install-recommends install "${packages[@]}" | awk '$1 == "Inst" { print $2 }')
	# shellcheck disable=SC2086 # one package a word
	unpack_packages "$root" $all
	rm -rf "$root"/{apt,usr/share/{doc,locale,man}}
	# The linker would follow these out of the folder.
	find "$root/usr/lib/aarch64-linux-gnu" -maxdepth 1 -lname '/*' | while read -r link; do
		ln -sfnr "$root$(readlink "$link")" "$link"
	done
	ln -s mawk "$root/usr/bin/awk"
	echo "${packages[*]}" >"$root.done"
}

lock "$root.lock"
[[ -e $root.done && $(<"$root.done") == "${packages[*]}" ]] || unpack >&2
echo "$root"
