#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: fetch-kernel.sh 6.1|6.12|debug
# Unpacks a Debian 12 kernel into the cache, without installing it, and prints
# its folder. That holds vmlinuz, release, build (the headers) and lib/modules.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

case ${1:-} in
6.1) flavour=amd64 ;;
6.12) flavour=6.12-amd64 ;;
debug) exec "$REPO/scripts/debug-kernel.sh" ;;
*) usage ;;
esac
dir=$CACHE/$1

# Prints the packages that $1 depends on whose names match $2.
dependencies() {
	apt-cache depends "$1" | sed -n "s/^ *Depends: \($2.*\)/\1/p" | grep . ||
		die "apt does not know $1; run 'apt-get update' as root, on Debian 12"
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
	mapfile -t likely < <(find arch/x86/crypto crypto lib net/9p drivers/{md,virtio} \
		drivers/block/{loop,virtio_blk}.* fs/{9p,netfs,fscache,ext4,jbd2,xfs,mbcache.*} \
		-name '*.ko*' 2>/dev/null)
	for module in "${likely[@]}"; do
		[[ $module != *.xz ]] || unxz "$module"
		objcopy --remove-section=.BTF "${module%.xz}"
	done
	depmod -b "$dir" "$release"
)

# QEMU boots the ELF image directly, which spares the guest decompressing it.
extract_image() {
	local image=$dir/boot/vmlinuz-$release sectors offset length unpack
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

fetch() {
	local image headers support
	image=$(dependencies "linux-image-$flavour" linux-image-)
	release=${image#linux-image-}
	headers=linux-headers-$release
	support=$(dependencies "$headers" 'linux-\(headers\|kbuild\)-')
	echo "Fetching Linux $release into $dir"
	rm -rf "$dir"
	# shellcheck disable=SC2086 # one package a word
	unpack_packages "$dir" "$image" "$headers" $support
	[[ -d $dir/lib/modules/$release/kernel ]] || { rm -rf "${dir:?}/lib" && ln -s usr/lib "$dir/lib"; }
	ln -s "usr/src/$headers" "$dir/build"
	relocate_headers
	prepare_modules
	extract_image
	echo "$release" >"$dir/release"
}

lock "$dir.lock"
[[ -e $dir/release ]] || fetch >&2
echo "$dir"
