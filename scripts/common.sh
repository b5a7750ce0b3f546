# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# Paths and helpers shared by the host-side scripts.

REPO=$(cd "${BASH_SOURCE[0]%/*}/.." && pwd -P)
BUILD=$(realpath -m "${BUILD:-$REPO/build}")
CACHE=$(realpath -m "${DEDUP_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dm-dedup}")
JOBS=${JOBS:-$(nproc)}
PATH=$PATH:/usr/sbin:/sbin

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# Prints the comment that follows the calling script's licence line.
usage() {
	sed -n '3,/^[^#]/s/^# \?//p' "$0" >&2
	exit 2
}

# Holds a lock on FILE until the script ends.
lock() {
	local fd
	mkdir -p "${1%/*}"
	exec {fd}>"$1"
	flock "$fd"
}

# Prints this machine's release of Debian, such as bookworm.
debian_release() {
	sed -n 's/^VERSION_CODENAME=//p' /etc/os-release 2>/dev/null
}

# Unpacks Debian packages into DIR without installing them.
unpack_packages() {
	local dir=$1 deb
	shift
	mkdir -p "$dir/debs"
	(cd "$dir/debs" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@") >&2 ||
		die "cannot download $*; run 'apt-get update' as root and try again"
	for deb in "$dir"/debs/*.deb; do
		dpkg-deb --fsys-tarfile "$deb" | tar -xC "$dir" --keep-directory-symlink
	done
	rm -r "$dir/debs"
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		command -v sudo >/dev/null || die "sudo is missing; run as root: $*"
		sudo "$@"
	fi
}
