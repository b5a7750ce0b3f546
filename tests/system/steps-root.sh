# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The root filesystem or /usr on a volume, whose data and metadata are on logical volumes.

# fill_volume FSTAB_LINE...: this runs from the plain disk, as an installer would.
fill_volume() {
	vgcreate -q host "$DISK"-system-{data,metadata}
	lvcreate -q -L 640M -n data host "$DISK-system-data"
	lvcreate -q -L 32M -n metadata host "$DISK-system-metadata"
	lvcreate -q -L 16M -n swap host "$DISK-system-metadata"
	mkswap -q /dev/host/swap
	assert_eq "$(dedupctl root-volumes)" '' 'what a root on a plain disk needs'
	dedupctl create system /dev/host/data --metadata /dev/host/metadata --size 600M
	dd "if=$DISK-small" of=/dev/mapper/system bs=1M iflag=direct oflag=direct conv=sparse,fsync status=none
	mkdir /run/share/etc
	printf '%s\n' "$@" >/run/share/etc/fstab
	cp -r /etc/dm-dedup /run/share/etc/
}

move_root() {
	fill_volume '/dev/mapper/system / ext4 discard 0 1'
	mount /dev/mapper/system /mnt
	cp -r /run/share/etc /mnt/
	umount /mnt
	pass
}

move_usr() {
	fill_volume '/dev/vda / ext4 defaults 0 1' '/dev/mapper/system /usr ext4 discard 0 2'
	pass
}

# runs_from_the_volume [FOLDER]
runs_from_the_volume() {
	assert_eq "$(findmnt -no SOURCE "${1:-/}")" /dev/mapper/system "the device of ${1:-/}"
	wait_until "$PATIENCE" has system '.recount_pending == false'
	assert_status 0 dedupctl health system
	wait_until "$PATIENCE" start_jobs_ended
	no_unit_failed
}

# A new initramfs would get the same record from the running volume alone, as with UUID= in fstab.
is_found_below_the_mount() {
	local words
	mount --bind /dev/null /etc/fstab
	assert_eq "$(DEDUP_VOLUMES_DIR=/run/none dedupctl root-volumes --initramfs /run/new)" system
	umount /etc/fstab
	diff -I '^host' /etc/dm-dedup/volumes /run/new/etc/dm-dedup/volumes
	cmp /etc/machine-id /run/new/etc/machine-id
	# shellcheck source=/dev/null
	words=$(. /usr/lib/dracut/modules.d/90dm-dedup/module-setup.sh && cmdline)
	assert_eq "$words" ' rd.lvm.lv=host/data rd.lvm.lv=host/metadata' "what dracut is to activate"
}

# The power fails while more is being written.
write_then_cut_power() {
	head -c 2M /dev/urandom >"/run/share/$STEP"
	cp "/run/share/$STEP" /root/
	sync
	pass
	dd if=/dev/urandom of=/root/unfinished bs=64K oflag=direct status=none &
	wait_until "$PATIENCE" test -s /root/unfinished
	echo b >/proc/sysrq-trigger
}

initramfs_tools_then_power_cut() {
	[[ ! -e /run/initramfs/.need_shutdown ]] || fail 'dracut has booted this'
	runs_from_the_volume
	is_found_below_the_mount
	write_then_cut_power
}

dracut_recovers() {
	runs_from_the_volume
	cmp {/run/share,/root}/initramfs_tools_then_power_cut
	rm -f /root/unfinished
	# dracut goes back to it at shutdown.
	cp /run/share/dracut "/boot/initrd.img-$(uname -r)"
	[[ -e /run/initramfs/.need_shutdown ]] || fail 'dracut would not go back to the initramfs'
	pass
}

dracut_then_power_cut() {
	runs_from_the_volume
	rm /boot/initrd.img-*
	write_then_cut_power
}

initramfs_tools_recovers() {
	runs_from_the_volume
	cmp {/run/share,/root}/initramfs_tools_then_power_cut
	cmp {/run/share,/root}/dracut_then_power_cut
	pass
}

# Each takes only what this host needs, so it must find the disks and LVM below the volume.
tailors_both() {
	runs_from_the_volume
	mount -t tmpfs tmp /var/tmp
	echo MODULES=dep >/etc/initramfs-tools/conf.d/guest
	rm /usr/share/initramfs-tools/modules.d/guest
	echo COMPRESSLEVEL=1 >>/etc/initramfs-tools/conf.d/guest
	mkinitramfs -o /run/share/tailored-initramfs-tools
	dracut --quiet --hostonly --nostrip --compress 'zstd -1' --omit 'i18n qemu terminfo virtfs' \
		/run/share/tailored-dracut
	pass
}

tailored_initramfs_tools() {
	runs_from_the_volume
	pass
}

tailored_dracut() {
	[[ -e /run/initramfs/.need_shutdown ]] || fail 'dracut has not booted this'
	runs_from_the_volume
	pass
}

usr_by_initramfs_tools() {
	runs_from_the_volume /usr
	is_found_below_the_mount
	head -c 2M /dev/urandom | tee /run/share/written >/usr/written
	pass
}

usr_by_dracut() {
	runs_from_the_volume /usr
	cmp {/run/share,/usr}/written
	pass
}
