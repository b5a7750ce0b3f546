#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: base.sh
# Caches a Debian 12 with systemd, udev, DKMS and a kernel, and prints its folder.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"

root=$CACHE/system
packages=(systemd-sysv udev dbus lvm2 thin-provisioning-tools cryptsetup-bin zstd jq dkms
	dracut-core dma linux-{image,headers}-amd64)

make_base() {
	echo "Fetching Debian 12 into $root"
	rm -f "$root.done"
	bootstrap "$root" bookworm
	# With every driver in it, the initramfs is slow to make and to unpack.
	as_root mkdir -p "$root"/etc/initramfs-tools/conf.d "$root"/usr/share/initramfs-tools/modules.d
	echo MODULES=list | as_root tee "$root/etc/initramfs-tools/conf.d/guest" >/dev/null
	printf '%s\n' virtio_pci virtio_blk ext4 |
		as_root tee "$root/usr/share/initramfs-tools/modules.d/guest" >/dev/null
	apt_in_root "$root" install "${packages[@]}" >/dev/null
	apt_in_root "$root" clean
	echo "${packages[*]}" >"$root.done"
}

lock "$root.lock"
[[ -e $root.done && $(<"$root.done") == "${packages[*]}" ]] || make_base >&2
echo "$root"
