# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The parts of run.sh that need an initramfs to start a volume. Their steps are in steps-root.sh.
# shellcheck disable=SC2154 # run.sh sets them

disks=(system-metadata system-data)

# The guest copies this onto the volume, so it has only what a boot needs.
make_small_system() {
	small=$installed/scratch
	link_tree scratch
	as_root find "$small"/usr/lib/modules/*/kernel/{drivers,fs,net} -mindepth 1 -maxdepth 1 \
		! -name md ! -name block ! -name virtio ! -name 9p ! -name netfs ! -name fscache \
		! -name autofs ! -name ext4 ! -name jbd2 ! -name mbcache.ko -exec rm -r {} +
	as_root rm -r "$small"/{boot/{initrd,vmlinuz}*,usr/{src,include,lib/gcc},usr/share/{doc,locale,man,perl}} \
		"$small"/{var/{cache/*,lib/{apt,dkms}},usr/lib/modules/*/kernel/sound,usr/bin/x86_64-linux-gnu-*}
	in_root "$small" -- depmod "$(basename "$small"/usr/lib/modules/*)"
}

# move_to_volume STEP FOLDER: leaves in the share what the new system's /etc needs.
move_to_volume() {
	cp --sparse=always "$installed/image" "$work/root.img"
	rm -rf "$work"/{system-{data,metadata}.img,share/{etc,initramfs-tools,dracut}}
	truncate -s 700M "$work/system-data.img"
	truncate -s 128M "$work/system-metadata.img"
	make_small_system
	make_filesystem "$small$2" 600M "$work/small.img"
	boot "$1" root small "${disks[@]}"
}

# As in an installer's chroot, but the volume is known only from fstab and the host's record.
make_initramfs_images() {
	local chroot=$installed/scratch release
	link_tree scratch
	release=$(basename "$chroot"/usr/lib/modules/*)
	as_root cp -r --remove-destination "$work"/share/etc/* "$chroot/etc/"
	as_root install -D "$here/late-disk.sh" "$chroot/etc/initramfs-tools/scripts/local-block/late-disk"
	as_root install -D "$here/late-disk.sh" "$chroot/etc/initramfs-tools/hooks/late-disk"
	in_root "$chroot" "$work/share" -- mkinitramfs -o "$work/share/initramfs-tools" "$release"
	# The host has another name by now, which must not lock it out of its volume.
	in_root "$chroot" "$work/share" -- unshare --uts sh -c 'hostname renamed && exec "$@"' sh \
		dracut --quiet --no-hostonly --nostrip --compress 'zstd -1' --drivers 'virtio_pci virtio_blk ext4' \
		--omit 'crypt i18n kernel-modules-extra nvdimm qemu terminfo virtfs virtiofs' \
		"$work/share/dracut" "$release"
	as_root chmod a+r "$work"/share/{initramfs-tools,dracut}
	assert_root_is_guarded "$chroot" "$release"
}

# assert_root_is_guarded CHROOT RELEASE: nothing may quietly leave the host unable to boot.
assert_root_is_guarded() {
	local said
	said=$(in_root "$1" -- dpkg --remove dm-dedup-tools 2>&1) && die 'the tools could be removed'
	[[ $said == *'cannot boot without'* ]] || die "$said"
	as_root find "$1/usr/lib/modules" -name 'dm-dedup.ko*' -delete
	said=$(in_root "$1" -- env "version=$2" /usr/share/initramfs-tools/hooks/dm-dedup 2>&1) &&
		die 'the hook does not miss the module'
	[[ $said == *'needs the module dm-dedup'* ]] || die "$said"
}

# expect_root_clean true|false: each logical volume begins a MiB into its disk.
expect_root_clean() {
	local role
	for role in data metadata; do
		dd if="$work/system-$role.img" of="$work/lv-$role.img" bs=1M skip=1 conv=sparse status=none
	done
	expect_clean "$1" lv-data lv-metadata
	"$dedupctl" check "$work/lv-data.img" --metadata "$work/lv-metadata.img" >"$out/check.log" ||
		die "the root's volume is damaged; see $out/check.log"
}

# Each kind of initramfs boots before one power cut and after the other, and shuts down once.
part_root() {
	move_to_volume move_root /
	make_initramfs_images

	local root_words='root=/dev/mapper/system ro resume=/dev/mapper/host-swap'
	root_words+=$(printf ' rd.lvm.lv=host/%s' data metadata swap)
	initrd=$work/share/initramfs-tools boot initramfs_tools_then_power_cut "${disks[@]}"
	expect_root_clean false
	initrd=$work/share/dracut boot dracut_recovers "${disks[@]}"
	expect_root_clean true
	initrd=$work/share/dracut boot dracut_then_power_cut "${disks[@]}"
	expect_root_clean false
	root_words='root=/dev/mapper/system ro noresume'
	initrd=$work/share/initramfs-tools boot initramfs_tools_recovers system-metadata late:system-data
	grep -aq 'system: None of its devices has appeared' "$out/initramfs_tools_recovers.log" ||
		die 'the initramfs did not have to wait for a disk'
	expect_root_clean true

	initrd=$work/share/initramfs-tools boot tailors_both "${disks[@]}"
	initrd=$work/share/tailored-initramfs-tools boot tailored_initramfs_tools "${disks[@]}"
	initrd=$work/share/tailored-dracut boot tailored_dracut "${disks[@]}"
	expect_root_clean true
	"$dedupctl" export "$work/lv-data.img" --metadata "$work/lv-metadata.img" "$work/system.img" >/dev/null
	e2fsck -fn "$work/system.img" &>"$out/fsck.log" || die "the root is damaged; see $out/fsck.log"
}

# The root is on a plain disk, and has none of the programs.
part_usr() {
	move_to_volume move_usr /usr
	as_root rm -r "${small:?}"/usr/*
	as_root cp -r --remove-destination "$work"/share/etc/* "$small/etc/"
	make_filesystem "$small" 128M "$work/root.img"
	make_initramfs_images

	local root_words='root=/dev/vda ro noresume'
	root_words+=$(printf ' rd.lvm.lv=host/%s' data metadata)
	initrd=$work/share/initramfs-tools boot usr_by_initramfs_tools root "${disks[@]}"
	expect_root_clean true
	initrd=$work/share/dracut boot usr_by_dracut root "${disks[@]}"
	expect_root_clean true
}
