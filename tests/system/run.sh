#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [lintian|volumes|alerts|root|usr]...
# Checks the packages in $BUILD/deb, installs them in a Debian 12 with systemd and udev, and boots
# that through the steps of these parts, by default all. The consoles are left in $BUILD/system.
# The installed system is kept in the cache until the packages change.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=scripts/debian-root.sh
. "$REPO/scripts/debian-root.sh"
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"

here=$REPO/tests/system out=$BUILD/system installed=$CACHE/system-installed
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

# is_current NAME FILE...: whether that part of the cache was made from these. If not, mark_current
# is to follow.
is_current() {
	sums=$(cat "${@:2}" | sha256sum)
	[[ -e $installed/$1.sum && $(<"$installed/$1.sum") == "$sums" ]] && return
	rm -f "$installed/$1.sum"
	return 1
}

mark_current() { echo "$sums" >"$installed/$1.sum"; }

# Installing natively spares the guest compiling the module.
install_module() {
	as_root rm -rf --one-file-system "$tree"
	as_root cp -a "$base" "$tree"
	apt_in_root "$tree" update
	in_root "$tree" "$BUILD/deb" -- apt-get -qq -y --no-install-recommends install "${packages[1]}"
	dkms_passes_over "$tree" 6.0.19-amd64 CONFIG_64BIT=y
	dkms_passes_over "$tree" 6.1.0-686 CONFIG_X86_32=y
}

# link_tree NAME: makes $installed/NAME, in which files may be removed or replaced but not changed.
link_tree() {
	as_root rm -rf --one-file-system "${installed:?}/$1"
	as_root cp -al "$tree" "$installed/$1"
}

install_tools() {
	local purged=$installed/scratch
	in_root "$tree" "$BUILD/deb" -- apt-get -qq -y --no-install-recommends --reinstall install "${packages[0]}"
	as_root cp "$here"/{steps,witness}.service "$tree/etc/systemd/system/"
	in_root "$tree" -- systemctl --quiet enable steps witness
	echo '/dev/vda / ext4 defaults 0 0' | as_root tee "$tree/etc/fstab" >/dev/null
	rm -rf "$installed/tools"
	dpkg -x "${packages[0]}" "$installed/tools"
	as_root cat "$tree"/boot/vmlinuz-* | cat >"$installed/vmlinuz"
	as_root cat "$tree"/boot/initrd.img-* | cat >"$installed/initrd"
	link_tree scratch
	# It would keep an upgrade from restarting dedupd.
	as_root rm "$purged/usr/sbin/policy-rc.d"
	make_filesystem "$purged" 3G "$installed/image"
	link_tree scratch
	in_root "$purged" -- apt-get -qq -y purge dm-dedup-tools dm-dedup-dkms
	! as_root find "$purged"/{etc,usr,var/lib/dkms} -iname '*dm[-_]dedup*' -o -name 'dedup*' | grep . ||
		die "these files outlive the packages"
}

# make_filesystem FOLDER SIZE IMAGE
make_filesystem() {
	rm -f "$3"
	truncate -s "$2" "$3"
	as_root mkfs.ext4 -q -b 4096 -d "$1" "$3"
}

install_packages() {
	base=$("$here/base.sh")
	: >"$out/install.log"
	if ! is_current module "$base.done" "${packages[1]}"; then
		echo "system: installing the module; see $out/install.log"
		rm -f "$installed/tools.sum"
		install_module &>>"$out/install.log"
		mark_current module
	fi
	if ! is_current tools "${packages[0]}" "$here"/*.service; then
		echo "system: installing the tools; see $out/install.log"
		install_tools &>>"$out/install.log"
		mark_current tools
	fi
}

# boot STEP DISK...: a disk written late:NAME appears only when the step loads virtio_scsi.
# It boots with $initrd, and with $root_words on the kernel's command line.
boot() {
	local step=$1 disk qemu=() console=$out/$1.log append
	for disk in "${@:2}"; do
		qemu+=(-drive "if=none,id=${disk#late:},format=raw,cache=unsafe,file=$work/${disk#late:}.img")
		if [[ $disk == late:* ]]; then
			qemu+=(-device virtio-scsi-pci -device "scsi-hd,drive=${disk#late:}")
		else
			qemu+=(-device "virtio-blk-pci,drive=$disk,serial=$disk")
		fi
	done
	append="$root_words fsck.mode=skip console=ttyS0 loglevel=5 panic=-1 oops=panic"
	append+=" mitigations=off cryptomgr.notests no_timer_check tsc=reliable norandmaps"
	append+=" modprobe.blacklist=virtio_scsi,floppy,kvm_amd systemd.default_timeout_start_sec=600"
	# LVM's script would stop the volumes before the unit under test could.
	append+=" systemd.mask=blk-availability.service systemd.mask=getty.target"
	append+=" systemd.mask=e2scrub_reap.service"
	rm -f "$work/share/passed"
	echo "system: $step"
	timeout --foreground -s KILL 1200 qemu-system-x86_64 -nodefaults -no-user-config -nic none \
		-display none -no-reboot -machine pc,i8042=off -accel tcg -cpu qemu64,+rdrand -m 1G \
		-serial "file:$console" -kernel "$installed/vmlinuz" -initrd "$initrd" \
		-append "$append systemd.setenv=STEP=$step" "${qemu[@]}" \
		-virtfs "local,mount_tag=share,path=$work/share,security_model=none" </dev/null ||
		die "$step did not end; see $console"
	! grep -aE "$KERNEL_TROUBLE|ordering cycle|dm-dedup.*: not found" "$console" ||
		die "trouble in $step; see $console"
	cat "$work/share/output"
	[[ -e $work/share/passed ]] || die "$step failed; see $console"
}

# expect_clean true|false DATA [METADATA]
expect_clean() {
	"$dedupctl" info --json "$work/$2.img" ${3:+--metadata "$work/$3.img"} |
		jq -e ".clean == $1" >/dev/null || die "the volume on $2 should have clean = $1"
}

part_lintian() { lintian --allow-root --fail-on error,warning "$BUILD"/deb/*.changes; }

part_volumes() {
	cp --sparse=always "$installed/image" "$work/root.img"
	cp "$("$REPO/scripts/fetch-tool.sh" etcd)/etcd" "$work/share/"
	truncate -s 256M "$work"/{single,data,metadata,lvm,spare,member,stranger,luks,thin}.img
	"$dedupctl" format "$work/stranger.img" --name stranger >/dev/null
	truncate -s 1G "$work/shared.img"
	openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 -subj /CN=localhost \
		-addext subjectAltName=DNS:localhost,IP:127.0.0.1 -keyout "$work/share/tls.key" \
		-out "$work/share/tls.pem" 2>/dev/null

	boot make_volumes root single data metadata lvm luks spare stranger
	expect_clean true single
	expect_clean true data metadata
	boot swapped_disks_then_power_cut root spare stranger luks metadata lvm data single
	expect_clean false single
	boot missing_disk root data late:metadata single lvm luks
	expect_clean true single
	expect_clean true data metadata
	boot layers_below root single lvm luks thin
	boot cluster_member root single lvm shared member
	expect_clean true shared member
}

part_alerts() {
	cp --sparse=always "$installed/image" "$work/root.img"
	truncate -s 128M "$work"/{group,pool}.img
	boot fills_tells_and_grows root group pool
	boot remembers root pool group
	expect_clean true pool
}

# shellcheck source=tests/system/root.sh
. "$here/root.sh"

(($#)) || set -- lintian volumes alerts root usr
for part; do
	declare -F "part_$part" >/dev/null || usage
done
[[ -f ${packages[0]} ]] || die "$BUILD/deb holds no packages; run 'make deb'"
work=$(mktemp -d --tmpdir dm-dedup-system.XXXXXX)
lock "$installed.lock"
trap 'as_root rm -rf --one-file-system "$work" "$installed/scratch"' EXIT
mkdir -p "$out" "$work/share" "$installed"
tree=$installed/tree dedupctl=$installed/tools/usr/sbin/dedupctl
initrd=$installed/initrd root_words='root=/dev/vda rw'
cp "$here"/steps*.sh "$REPO/tests/guest/lib.sh" "$work/share/"
[[ $* == lintian ]] || install_packages
for part; do
	"part_$part"
done
echo "system: passed $*"
