#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: images.sh FOLDER
# Makes the ext4 images of run.sh's part `compression` there, from Debian's current packages:
# files.img has headers and programs, and system0.img to system2.img have three systems that differ.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=tests/bench/loads/systems.sh
. "$REPO/tests/bench/loads/systems.sh"

(($# == 1)) || usage
folder=$1 packages=$CACHE/packages
FILES='libc6-dev linux-libc-dev libstdc++-12-dev libssl-dev coreutils bash util-linux binutils-x86-64-linux-gnu git'

# unpack PACKAGE...: into $folder/tree.
unpack() {
	local package
	for package; do
		compgen -G "${package}_*.deb" >/dev/null ||
			apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package" ||
			die "cannot download $package; run 'apt-get update' as root, on Debian 12"
		dpkg-deb --extract "$(compgen -G "${package}_*.deb" | tail -1)" "$folder/tree"
	done
}

# make_image NAME TREE
make_image() {
	local mib
	read -r mib _ < <(du -sm "$2")
	mke2fs -q -F -t ext4 -b 4096 -d "$2" "$folder/$1.img" "$((mib * 5 / 4 + 32))M" >/dev/null
	rm -rf "$folder/tree"
}

lock "$packages.lock"
mkdir -p "$packages"
cd "$packages"
# shellcheck disable=SC2086 # one package a word
unpack $FILES
mkdir "$folder/tree/chosen"
mv "$folder"/tree/{bin,usr/include} "$folder/tree/chosen"
mv "$folder/tree/usr/bin" "$folder/tree/chosen/usr-bin"
make_image files "$folder/tree/chosen"
for system in 0 1 2; do
	# shellcheck disable=SC2086
	unpack ${SYSTEMS[system]}
	make_image "system$system" "$folder/tree"
done
