#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh
# Checks the packages in $BUILD/deb, installs them in a Debian 12 with systemd and udev, and
# boots that through the steps of steps.sh. The consoles are left in $BUILD/system.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"

here=$REPO/tests/system out=$BUILD/system installed=$BUILD/system/installed
packages=("$BUILD"/deb/dm-dedup-{tools,dkms}_*.deb)

# dkms_passes_over ROOT RELEASE CONFIGURATION
dkms_passes_over() {
	local status=0
	mkdir -p "$work/headers/include"
	echo "$3" >"$work/headers/.config"
	in_root "$1" "$work/headers" -- dkms build "dm-dedup/$(dpkg-deb -f "${packages[1]}" Version)" \
		-k "$2" --kernelsourcedir "$work/headers" || status=$?
	((status == 77)) || die "DKMS did not pass over Linux $2 with $3"
}

# Installing natively spares the guest compiling the module.
make_image() {
	local root=$work/root
	as_root cp -a "$("$here/base.sh")" "$root"
	apt_in_root "$root" update
	in_root "$root" "$BUILD/deb" -- apt-get -qq -y --no-install-recommends install "${packages[@]}"
	dkms_passes_over "$root" 6.0.19-amd64 CONFIG_64BIT=y
	dkms_passes_over "$root" 6.1.0-686 CONFIG_X86_32=y
	as_root cp "$here"/{steps,witness}.service "$root/etc/systemd/system/"
	in_root "$root" -- systemctl --quiet enable steps witness
	# It would keep an upgrade from restarting dedupd.
	as_root rm "$root/usr/sbin/policy-rc.d"
	echo '/dev/vda / ext4 defaults 0 0' | as_root tee "$root/etc/fstab" >/dev/null
	rm -rf "$installed"
	mkdir -p "$installed"
	dpkg -x "$BUILD"/deb/dm-dedup-tools_*.deb "$installed"
	as_root cat "$root"/boot/vmlinuz-* | cat >"$installed/vmlinuz"
	as_root cat "$root"/boot/initrd.img-* | cat >"$installed/initrd"
	truncate -s 3G "$work/image"
	as_root mkfs.ext4 -q -d "$root" "$work/image"
	mv "$work/image" "$installed/image"
	in_root "$root" -- apt-get -qq -y purge dm-dedup-tools dm-dedup-dkms
	! as_root find "$root"/{etc,usr,var/lib/dkms} -iname '*dm[-_]dedup*' -o -name 'dedup*' | grep . ||
		{ rm "$installed/image" && die "these files outlive the packages"; }
}

# boot STEP DISK...: a disk written late:NAME appears only when the step loads virtio_scsi.
boot() {
	local step=$1 disk qemu=() console=$out/$1.log append
	for disk in root "${@:2}"; do
		qemu+=(-drive "if=none,id=${disk#late:},format=raw,cache=unsafe,file=$work/${disk#late:}.img")
		if [[ $disk == late:* ]]; then
			qemu+=(-device virtio-scsi-pci -device "scsi-hd,drive=${disk#late:}")
		else
			qemu+=(-device "virtio-blk-pci,drive=$disk,serial=$disk")
		fi
	done
	append="root=/dev/vda rw fsck.mode=skip console=ttyS0 loglevel=5 panic=-1 oops=panic"
	append+=" mitigations=off cryptomgr.notests no_timer_check tsc=reliable norandmaps"
	append+=" modprobe.blacklist=virtio_scsi,floppy systemd.default_timeout_start_sec=600"
	# LVM's script would stop the volumes before the unit under test could.
	append+=" systemd.mask=blk-availability.service systemd.mask=getty.target"
	rm -f "$work/share/passed"
	echo "system: $step"
	timeout --foreground -s KILL 1200 qemu-system-x86_64 -nodefaults -no-user-config -nic none \
		-display none -no-reboot -machine pc,i8042=off -accel tcg -cpu qemu64,+rdrand -m 1G \
		-serial "file:$console" -kernel "$installed/vmlinuz" -initrd "$installed/initrd" \
		-append "$append systemd.setenv=STEP=$step" "${qemu[@]}" \
		-virtfs "local,mount_tag=share,path=$work/share,security_model=none" </dev/null ||
		die "$step did not end; see $console"
	! grep -aE "$KERNEL_TROUBLE|ordering cycle" "$console" || die "trouble in $step; see $console"
	cat "$work/share/output"
	[[ -e $work/share/passed ]] || die "$step failed; see $console"
}

# expect_clean true|false DATA [METADATA]
expect_clean() {
	"$installed/usr/sbin/dedupctl" info --json "$work/$2.img" ${3:+--metadata "$work/$3.img"} |
		jq -e ".clean == $1" >/dev/null || die "the volume on $2 should have clean = $1"
}

(($# == 0)) || usage
[[ -f ${packages[0]} ]] || die "$BUILD/deb holds no packages; run 'make deb'"
work=$(mktemp -d --tmpdir dm-dedup-system.XXXXXX)
trap 'as_root rm -rf --one-file-system "$work"' EXIT
mkdir -p "$out" "$work/share"
lintian --allow-root --fail-on error,warning "$BUILD"/deb/*.changes
if [[ ! $installed/image -nt ${packages[0]} ]]; then
	echo "system: installing the packages; see $out/install.log"
	make_image &>"$out/install.log"
fi
cp --sparse=always "$installed/image" "$work/root.img"
cp "$here/steps.sh" "$REPO/tests/guest/lib.sh" "$("$REPO/scripts/fetch-tool.sh" etcd)/etcd" "$work/share/"
truncate -s 256M "$work"/{single,data,metadata,lvm,spare,member,stranger,luks,thin}.img
"$installed/usr/sbin/dedupctl" format "$work/stranger.img" --name stranger >/dev/null
truncate -s 1G "$work/shared.img"
openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 -subj /CN=localhost \
	-addext subjectAltName=DNS:localhost,IP:127.0.0.1 -keyout "$work/share/tls.key" \
	-out "$work/share/tls.pem" 2>/dev/null

boot make_volumes single data metadata lvm luks spare stranger
expect_clean true single
expect_clean true data metadata
boot swapped_disks_then_power_cut spare stranger luks metadata lvm data single
expect_clean false single
boot missing_disk data late:metadata single lvm luks
expect_clean true single
expect_clean true data metadata
boot layers_below single lvm luks thin
boot cluster_member single lvm shared member
expect_clean true shared member
echo "system: passed"
