#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: fetch-tool.sh vdoformat|mdadm|lvm|etcd|etcdctl|udevadm|nbd-client
# Unpacks a program from Debian 12 into the cache, and prints its folder. Installing
# would change the host: mdadm, LVM and nbd-client join its boot, etcd starts a service, and
# vdoformat needs another apt source.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

case ${1:-} in
vdoformat) package=vdo folder=usr/bin ;;
mdadm) package=mdadm folder=sbin ;;
lvm) package=lvm2 folder=sbin ;;
etcd) package=etcd-server folder=usr/bin ;;
etcdctl) package=etcd-client folder=usr/bin ;;
nbd-client) package=nbd-client folder=sbin ;;
udevadm) package=udev folder=bin ;;
*) usage ;;
esac
dir=$CACHE/$package

# Gives apt private lists that hold only the backports of the host's own Debian mirror.
use_backports() {
	local mirror
	# shellcheck disable=SC2016 # apt expands it
	mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Codename: bookworm' | sed -n 1p)
	[[ -n $mirror ]] || die "apt knows no mirror of Debian 12; run 'apt-get update' as root, or install $1"
	mkdir -p "$dir"/apt/{lists/partial,empty}
	echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror bookworm-backports main" \
		>"$dir/apt/sources.list"
	cat >"$dir/apt/config" <<-EOF
		Dir::Etc::SourceList "$dir/apt/sources.list";
		Dir::Etc::SourceParts "$dir/apt/empty";
		Dir::State::Lists "$dir/apt/lists";
		Dir::Cache "$dir/apt";
		#clear APT::Update::Post-Invoke;
		#clear APT::Update::Post-Invoke-Success;
	EOF
	options=(-c "$dir/apt/config")
	apt-get -qq "${options[@]}" -o APT::Sandbox::User="$(id -un)" update ||
		die "cannot read bookworm-backports from $mirror"
}

fetch() {
	local options=()
	echo "Fetching $package into $dir"
	rm -rf "$dir"
	[[ $package != vdo ]] || use_backports "$1"
	unpack_packages "$dir" "${options[@]}" "$package"
	rm -rf "$dir/apt"
	[[ -x $dir/$folder/$1 ]] || die "the package $package holds no $folder/$1"
	: >"$dir/complete"
}

lock "$dir.lock"
[[ -e $dir/complete ]] || fetch "$1" >&2
echo "$dir/$folder"
