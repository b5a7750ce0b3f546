# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Runs in the installed system: the function $STEP, one for each boot.
set -eu
FAILED_MARK=/run/failed
export LVM_SUPPRESS_FD_WARNINGS=1
exec {SILENT_FD}<> <(:)
# shellcheck source=tests/guest/lib.sh
. /run/share/lib.sh

# Every mark that a name may have; most mean something to udev, systemd or fstab.
ODD='odd#+-.:=@_name'
DISK=/dev/disk/by-id/virtio
PATIENCE=300

pass() {
	[[ ! -e $FAILED_MARK ]]
	: >/run/share/passed
}

running() { dedupctl list --json | jq -r 'map(.name) | join(" ")'; }

# add_filesystem DEVICE FOLDER OPTIONS
add_filesystem() {
	mkfs.ext4 -q -b 4096 "$1"
	echo "$1 /srv/$2 ext4 discard,x-systemd.device-timeout=600$3 0 2" >>/etc/fstab
	mount --mkdir "$1" "/srv/$2"
}

# store FILE FOLDER...
store() {
	local folder
	head -c 1M /dev/urandom >"/root/$1"
	for folder in "${@:2}"; do
		cp "/root/$1" "/srv/$folder/"
	done
	sync
}

# holds FOLDER FILE...
holds() {
	local file
	wait_until $PATIENCE mountpoint -q "/srv/$1"
	for file in "${@:2}"; do
		cmp "/root/$file" "/srv/$1/$file"
	done
}

shared_in_background() {
	dedupctl stats single --json | jq -e '.background_blocks_shared >= 128' >/dev/null
}

dedupd_works_in_its_sandbox() {
	local pid
	pid=$(systemctl show --value -p MainPID dedupd)
	assert_matches "$(<"/proc/$pid/status")" $'CapEff:\t0*200000\n.*NoNewPrivs:\t1\nSeccomp:\t2'
	printf '%s\n' 'interval_seconds = 1' 'busy_percent = 100' >/etc/dedupd.conf
	systemctl reload dedupd
	dedupctl set single policy=off settle_seconds=0
	cp /root/first /srv/single/copy
	sync
	wait_until $PATIENCE shared_in_background
	assert_eq "$(systemctl show --value -p MainPID dedupd)" "$pid" "dedupd's process"
	rm /etc/dedupd.conf
}

no_unit_failed() {
	assert_status 0 systemctl list-units --failed --no-legend 'dedup*' 'srv-*'
	assert_eq "$OUTPUT" '' 'the list of failed units'
}

make_volumes() {
	local quick=(--hash xxhash64)
	dedupctl create single $DISK-single "${quick[@]}"
	assert_matches "$(dedupctl --version)" $'^dedupctl [0-9.]+\nmodule [0-9.]+\nformat [0-9]+$'
	add_filesystem /dev/mapper/single single ''

	dedupctl create "$ODD" $DISK-data --metadata $DISK-metadata "${quick[@]}"
	add_filesystem "/dev/mapper/$ODD" split ,nofail

	# LVM both below a volume and above it.
	vgcreate -q below $DISK-lvm
	lvcreate -q -l 100%FREE -n store below
	dedupctl create stacked /dev/below/store "${quick[@]}"
	vgcreate -q above /dev/mapper/stacked
	lvcreate -q -L 64M -n files above
	add_filesystem /dev/above/files stacked ''

	dedupctl format $DISK-spare --name spare >/dev/null
	store first single split stacked
	dedupd_works_in_its_sandbox
	udevadm settle
	assert_eq "$(running)" "$ODD single stacked" 'what runs, with one volume only formatted'
	assert_eq "$(lsblk -dnro FSTYPE,LABEL $DISK-stranger)" 'dm_dedup stranger'
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'not created or started on this host'

	# The next boot shows that an upgrade keeps what was running.
	dedupctl autostart --remove single
	DPKG_MAINTSCRIPT_PACKAGE=dm-dedup-tools DPKG_MAINTSCRIPT_NAME=postinst \
		/var/lib/dpkg/info/dm-dedup-tools.postinst configure 0.1.0
	udevadm settle
	assert_eq "$(running)" "$ODD single stacked" 'what runs after an upgrade'
	no_unit_failed
	pass
}

swapped_disks_then_power_cut() {
	# Nothing may be waited for here: without nofail, the boot itself waits.
	mountpoint -q /srv/single
	mountpoint -q /srv/stacked
	assert_eq "$(jq -c 'map(.name)' /root/outlasted)" '["stacked"]' 'what only LVM still held'
	holds single first
	holds split first
	holds stacked first
	wait_until $PATIENCE test -e /dev/mapper/spare
	no_unit_failed

	# What is stopped for a repair stays stopped.
	wait_until $PATIENCE dedupctl stop spare
	: >>$DISK-spare
	udevadm trigger --settle $DISK-spare
	store second single split stacked
	assert_eq "$(running)" "$ODD single stacked"
	pass
	echo b >/proc/sysrq-trigger
}

missing_disk() {
	holds single first second
	holds stacked first second
	assert_eq "$(running)" 'single stacked'
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'Its metadata device is missing'
	modprobe virtio_scsi
	holds split first second
	no_unit_failed
	pass
}

start_jobs_ended() {
	udevadm settle
	[[ -z $(systemctl list-jobs --no-legend 'dedup-start@*') ]]
}

layers_below() {
	echo passphrase >/root/key
	cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $DISK-secret /root/key
	cryptsetup open --key-file /root/key $DISK-secret secret
	dedupctl create inside /dev/mapper/secret --hash xxhash64
	dedupctl stop inside

	# A change below does not bring it back, but the next unlocking does.
	cryptsetup refresh --key-file /root/key secret
	wait_until $PATIENCE start_jobs_ended
	assert_eq "$(running)" 'single stacked'
	wait_until $PATIENCE cryptsetup close secret
	cryptsetup open --key-file /root/key $DISK-secret secret
	wait_until $PATIENCE test -e /dev/mapper/inside

	dedupctl rename inside outside
	[[ -e /dev/mapper/outside && ! -e /dev/mapper/inside ]]
	dedupctl destroy outside --yes
	udevadm settle
	assert_eq "$(lsblk -dnro FSTYPE /dev/mapper/secret)" ''
	no_unit_failed
	pass
}

member_has() { dedupctl stats member --json | jq -e "$1" >/dev/null; }

# dedupd_supplies MEBIBYTES
dedupd_supplies() {
	assert_fails member_has ".data_blocks_total >= $1 * 256"
	dedupctl set member "cluster_free=$1M"
	wait_until $PATIENCE member_has ".data_blocks_total >= $1 * 256"
}

cluster_member() {
	local contact=(--etcd http://localhost:2379) name=$HOSTNAME
	echo '127.0.0.1 localhost' >>/etc/hosts
	cp /run/share/etcd /root/
	systemd-run -q /root/etcd --data-dir /root/etcd.data --enable-grpc-gateway
	wait_until $PATIENCE dedupctl cluster init $DISK-shared "${contact[@]}" --hash xxhash64
	dedupctl cluster join $DISK-shared --metadata $DISK-member --name member "${contact[@]}"

	install -D -t /etc/systemd/system/dedupd.service.d /usr/share/dm-dedup/systemd/cluster.conf
	printf '%s\n' 'interval_seconds = 1' 'busy_percent = 100' >/etc/dedupd.conf
	systemctl daemon-reload
	systemctl restart dedupd
	dedupd_supplies 300
	dedupctl set member profile=flash settle_seconds=0
	dd if=/root/first of=/dev/mapper/member bs=1M conv=fsync status=none
	wait_until $PATIENCE member_has '.cluster_blocks_pinned == 256'

	# The host is renamed under the running service.
	wait_until $PATIENCE dedupctl stop member
	hostname renamed
	dedupctl cluster takeover "$name" --fenced
	dedupd_supplies 600
	cmp -n 1M /root/first /dev/mapper/member
	no_unit_failed
	pass
}

trap '[[ -e /run/share/passed ]] || journalctl -b -n 60 -u "dedup*" -u systemd-udevd' EXIT
"$STEP"
