#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: fetch-kernel.sh 6.1|6.12|debug|newest|arm64|arm64-16k
# Unpacks a Debian kernel into the cache, without installing it, and prints its
# folder. That holds vmlinuz, release, build (the headers) and lib/modules.
# The newest one's headers need a newer Debian, which is in root; that takes root.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

NEWEST_SUITE=trixie

# Linux 6.12 is Debian 13's usual kernel, and Debian 12's other one.
series=''
[[ $(debian_release) != bookworm ]] || series=6.12-

case ${1:-} in
6.1) flavour=amd64 ;;
6.12) flavour=${series}amd64 ;;
arm64 | arm64-16k) flavour=$series$1 ;;
newest) ;;
debug) exec "$REPO/scripts/debug-kernel.sh" ;;
*) usage ;;
esac
dir=$CACHE/$1 objcopy=objcopy
[[ $1 != arm64* ]] || objcopy=aarch64-linux-gnu-objcopy

# Prints the packages that $1 depends on whose names match $2.
dependencies() {
	apt-cache depends "$1" | sed -n "s/^ *Depends: \($2.*\)/\1/p" | grep . ||
		die "apt does not know $1; run 'apt-get update' as root, on Debian 12 or 13"
}

# The headers expect to be installed under /usr.
relocate_headers() {
	local link
	sed -i "s| /usr/src/| $dir/usr/src/|" "$dir/build/Makefile"
	find "$dir/usr/src" -maxdepth 2 -lname '/*' | while read -r link; do
		ln -sfn "$dir$(readlink "$link")" "$link"
	done
}

# Unpacking modules, and checking their signatures and BTF, is slow under
# emulation, so the ones that a guest is likely to load are made plain here.
prepare_modules() (
	cd "$dir/lib/modules/$release/kernel"
	rm -rf sound drivers/{gpu,net,media,iio,infiniband,staging,usb,input,comedi}
	mapfile -t likely < <(find arch/*/crypto crypto lib net/9p drivers/{md,virtio} \
		drivers/block/{loop,virtio_blk}.* fs/{9p,netfs,fscache,ext4,jbd2,xfs,mbcache.*} \
		-name '*.ko*' 2>/dev/null)
	for module in "${likely[@]}"; do
		[[ $module != *.xz ]] || unxz "$module"
		"$objcopy" --remove-section=.BTF "${module%.xz}"
	done
	depmod -b "$dir" "$release"
)

# QEMU boots the ELF image directly, which spares the guest decompressing it.
extract_image() {
	local image=$dir/boot/vmlinuz-$release sectors offset length unpack
	[[ -e $image ]] || image=$dir/lib/modules/$release/vmlinuz
	sectors=$(od -An -tu1 -j $((0x1f1)) -N1 "$image")
	read -r offset length < <(od -An -tu4 -j $((0x248)) -N8 "$image")
	# The payload's last four bytes are its size, not part of the stream.
	dd if="$image" of="$dir/payload" iflag=skip_bytes,count_bytes bs=1M status=none \
		skip=$(((sectors + 1) * 512 + offset)) count=$((length - 4))
	for unpack in xz zstd; do
		"$unpack" -dc <"$dir/payload" >"$dir/vmlinuz" 2>/dev/null && break
		cp "$image" "$dir/vmlinuz"
	done
	rm "$dir/payload"
}

unpack_stock() {
	local image headers support
	rm -rf "$dir"
	if [[ $1 == arm64* ]]; then
		use_suite "$dir/apt" own arm64 amd64
	elif [[ $1 == 6.1 && -z $series ]]; then
		use_suite "$dir/apt" bookworm
	fi
	image=$(dependencies "linux-image-$flavour" linux-image-)
	release=${image#linux-image-}
	headers=linux-headers-$release
	support=$(dependencies "$headers" 'linux-\(headers\|kbuild\)-')
	echo "Fetching Linux $release into $dir"
	# Kbuild's programs run on this machine, whatever the kernel is for.
	# shellcheck disable=SC2046 # one package a word
	unpack_packages "$dir" "$image" "$headers" $(sed '/kbuild/s/$/:amd64/' <<<"$support")
	rm -rf "$dir/apt"
	ln -s "usr/src/$headers" "$dir/build"
	relocate_headers
}

unpack_newest() {
	local root=$dir/root backports=$NEWEST_SUITE-backports headers deb
	echo "Fetching Debian $NEWEST_SUITE and the kernel of $backports into $dir"
	as_root rm -rf --one-file-system "$dir"
	mkdir -p "$dir"
	bootstrap "$root" "$NEWEST_SUITE" "$backports"
	apt_in_root "$root" install make binutils linux-headers-amd64 -t "$backports" >/dev/null
	headers=$(cd "$root" && echo usr/src/linux-headers-*-amd64)
	release=${headers#*/linux-headers-}
	ln -s "root/$headers" "$dir/build"
	# Newer kernels keep the image and the modules in packages of their own.
	# shellcheck disable=SC2016 # the inner shell expands them
	in_root "$root" -- sh -ec 'cd /tmp && apt-get -qq download "$1" $(apt-cache depends "$1" |
		sed -n "s/^ *Depends: \(linux-\(base\|binary\|modules\)-[0-9].*\)/\1/p")' sh "linux-image-$release"
	for deb in "$root"/tmp/*.deb; do
		dpkg -x "$deb" "$dir"
		as_root rm "$deb"
	done
	apt_in_root "$root" clean
}

fetch() {
	command -v $objcopy >/dev/null || die "$objcopy is missing; run 'make deps', and for arm64 'make arm64'"
	if [[ $1 == newest ]]; then unpack_newest; else unpack_stock "$1"; fi
	[[ -d $dir/lib/modules/$release/kernel ]] || { rm -rf "${dir:?}/lib" && ln -s usr/lib "$dir/lib"; }
	prepare_modules
	if [[ $1 == arm64* ]]; then ln -s "boot/vmlinuz-$release" "$dir/vmlinuz"; else extract_image; fi
	echo "$release" >"$dir/release"
}

lock "$dir.lock"
[[ -e $dir/release ]] || fetch "$1" >&2
echo "$dir"
