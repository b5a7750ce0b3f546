#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: module.sh [--kdir DIR | --kernel NAME] [KBUILD ARGUMENT]...
# Builds dm-dedup.ko outside the source tree and prints its path.
#   --kdir DIR     kernel headers to build against
#   --kernel NAME  a kernel of fetch-kernel.sh instead
#                  (neither: the running kernel if its headers exist, else 6.12)
# Environment:
#   MODULE_SRC     folder that holds kernel/ and include/ (this repository)
#   MODULE_CFLAGS  extra compiler flags
#   MODULE_OUT     output folder ($BUILD/module/<kernel release>)
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

kdir=/lib/modules/$(uname -r)/build
if [[ ${1:-} == --@(kdir|kernel) && $# -ge 2 ]]; then
	kdir=$2
	[[ $1 == --kdir ]] || kdir=$("$REPO/scripts/fetch-kernel.sh" "$2")/build
	shift 2
elif [[ ! -d $kdir ]]; then
	kdir=$("$REPO/scripts/fetch-kernel.sh" 6.12)/build
fi
[[ ${1:-} != --* ]] || usage
[[ -r $kdir/include/generated/utsrelease.h ]] ||
	die "$kdir holds no configured kernel; install its headers or set KDIR"
release=$(cut -d'"' -f2 "$kdir/include/generated/utsrelease.h")
src=$(realpath -m "${MODULE_SRC:-$REPO}")
out=$(realpath -m "${MODULE_OUT:-$BUILD/module/$release}")
obj=$out/obj
compgen -G "$src/kernel/*.c" >/dev/null || die "no source files in $src/kernel"
[[ $obj != *[[:space:]:]* ]] || die "Kbuild cannot work in '$obj'; set BUILD to a path without spaces or colons"

# Kbuild writes objects beside their sources, so it gets a folder of links.
lock "$out/lock"
[[ $(readlink "$obj/include") == "$src/include" ]] || rm -rf "$obj"
mkdir -p "$obj/kernel"
find "$obj/kernel" -type l -delete
cp --recursive --symbolic-link "$src/kernel/." "$obj/kernel/"
ln -sfn "$src/include" "$obj/include"
ln -sf "$REPO/Kbuild" "$obj/Kbuild"

flags=-Werror
# KASAN pads every stack variable; the stock kernels enforce the real limit.
! grep -qs ^CONFIG_KASAN=y "$kdir/.config" || flags+=" -Wno-frame-larger-than"

rm -f "$out/dm-dedup.ko"
# The headers come without the vmlinux that BTF generation needs.
kbuild=(-s -j"$JOBS" M="$obj" W=1 CONFIG_DEBUG_INFO_BTF_MODULES=
	DEDUP_CFLAGS="$flags ${MODULE_CFLAGS:-}" "$@" modules)
[[ $kdir != "$CACHE"/arm64*/build ]] || kbuild+=(ARCH=arm64 CROSS_COMPILE=aarch64-linux-gnu-)
if [[ $kdir == "$CACHE/newest/build" ]]; then
	root=$CACHE/newest/root headers=$(readlink "$kdir")
	in_root "$root" "$REPO" "$src" "$out" -- setpriv --reuid="$EUID" --regid="$(id -g)" --clear-groups \
		make -C "${headers#root}" "${kbuild[@]}" >&2
else
	PATH=/usr/lib/ccache:$PATH env -u MAKEFLAGS -u MAKELEVEL make -C "$kdir" "${kbuild[@]}" >&2
fi
cp "$obj/dm-dedup.ko" "$out/dm-dedup.ko"
echo "$out/dm-dedup.ko"
