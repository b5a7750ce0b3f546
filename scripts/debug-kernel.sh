#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: debug-kernel.sh
# Builds Linux 6.12 with KASAN, lockdep, kmemleak and fault injection, unless it
# is cached, and prints its folder (laid out as fetch-kernel.sh describes).
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

fragment=$REPO/scripts/debug-kernel.config
options=$(grep 'CONFIG_' "$fragment")
dir=$CACHE/debug
tree=$dir/linux-source-6.12

kmake() {
	env -u MAKEFLAGS -u MAKELEVEL make -s -C "$tree" "$@"
}

unpack() {
	rm -rf "$dir"
	unpack_packages "$dir/package" linux-source-6.12
	tar -C "$dir" -xf "$dir/package/usr/src/linux-source-6.12.tar.xz"
	rm -r "$dir/package"
	touch "$dir/unpacked"
}

configure() {
	local lost
	kmake tinyconfig >/dev/null
	(cd "$tree" && scripts/kconfig/merge_config.sh -m .config "$fragment" >/dev/null)
	kmake olddefconfig
	if lost=$(grep -vxFf "$tree/.config" <<<"$options"); then
		die "Kconfig dropped these options; add what they depend on to $fragment: $lost"
	fi
}

build() {
	local release
	echo "Building the debug kernel in $dir (about 25 CPU-minutes, once)"
	rm -f "$dir/options"
	[[ -e $dir/unpacked ]] || unpack
	configure
	kmake -j"$JOBS" bzImage modules
	kmake INSTALL_MOD_PATH="$dir" modules_install
	release=$(<"$tree/include/config/kernel.release")
	ln -sfn "$tree/arch/x86/boot/bzImage" "$dir/vmlinuz"
	ln -sfn "$tree" "$dir/build"
	echo "$release" >"$dir/release"
	echo "$options" >"$dir/options"
}

lock "$dir.lock"
[[ -e $dir/options && $(<"$dir/options") == "$options" ]] || build >&2
echo "$dir"
