#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: fetch-tool.sh vdoformat|mdadm|lvm|etcd|etcdctl|promtool|udevadm|nbd-client|clang-format-14
# Unpacks a program from Debian into the cache, and prints its folder. Installing
# would change the host: mdadm, LVM and nbd-client join its boot, etcd and Prometheus start a service,
# and vdoformat on Debian 12 and clang-format 14 on Debian 13 need another apt source.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

tool=${1:-} suite='' libraries=()
case $tool in
vdoformat)
	package=vdo
	[[ $(debian_release) != bookworm ]] || suite=bookworm-backports
	;;
clang-format-14) package=$tool suite=bookworm libraries=(libclang-cpp14 libllvm14) ;;
mdadm | nbd-client) package=$tool ;;
lvm) package=lvm2 ;;
etcd) package=etcd-server ;;
etcdctl) package=etcd-client ;;
promtool)
	package=promtool
	[[ $(debian_release) != bookworm ]] || package=prometheus
	;;
udevadm) package=udev ;;
*) usage ;;
esac
dir=$CACHE/$package

print_folder() {
	local folder
	for folder in "$dir"/{,usr/}{sbin,bin}; do
		[[ ! -x $folder/$tool ]] || { echo "$folder" && return; }
	done
	die "the package $package holds no $tool"
}

fetch() {
	echo "Fetching $package into $dir"
	rm -rf "$dir"
	[[ -z $suite ]] || use_suite "$dir/apt" "$suite"
	unpack_packages "$dir" "$package" "${libraries[@]}"
	rm -rf "$dir/apt"
	: >"$dir/complete"
}

lock "$dir.lock"
[[ -e $dir/complete ]] || fetch >&2
print_folder
