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

# has VOLUME CONDITION
has() { dedupctl stats "$1" --json | jq -e "$2" >/dev/null; }

health_is() { [[ $(dedupctl health single) =~ ^single:\ $1 ]]; }

dedupd_pid() { systemctl show --value -p MainPID dedupd; }

start_jobs_ended() {
	udevadm settle
	[[ -z $(systemctl list-jobs --no-legend 'dedup-start@*') ]]
}

# dedupd_shares_copy NUMBER: each copy of the first file adds 256 duplicate blocks.
dedupd_shares_copy() {
	cp /root/first "/srv/single/copy$1"
	sync
	wait_until $PATIENCE has single ".background_blocks_shared >= $1 * 256"
}

# dedupd_works_in_its_sandbox FOLDER
dedupd_works_in_its_sandbox() {
	local pid
	pid=$(dedupd_pid)
	assert_matches "$(<"/proc/$pid/status")" $'CapEff:\t0*200000\n.*NoNewPrivs:\t1\nSeccomp:\t2'
	printf '%s\n' 'interval_seconds = 1' 'busy_percent = 100' >/etc/dedupd.conf
	systemctl reload dedupd
	dedupctl set single profile=flash policy=off settle_seconds=0
	dedupd_shares_copy 1

	# Its trouble shows outside the sandbox, so an OK is not just silence.
	wait_until $PATIENCE mkdir "$1/summary.new"
	wait_until $PATIENCE health_is 'WARNING: dedupd cannot work: .*summary.new'
	rmdir "$1/summary.new"
	wait_until $PATIENCE health_is OK
	assert_status 0 dedupctl health single
	assert_eq "$(dedupd_pid)" "$pid" "dedupd's process"
}

# The next boot shows that what was running with no record still starts.
upgrade() {
	local pid
	pid=$(dedupd_pid)
	dedupctl autostart --remove single
	dedupctl autostart --remove secret
	DPKG_MAINTSCRIPT_PACKAGE=dm-dedup-tools DPKG_MAINTSCRIPT_NAME=postinst \
		/var/lib/dpkg/info/dm-dedup-tools.postinst configure 0.1.0
	wait_until $PATIENCE start_jobs_ended
	assert_ne "$(dedupd_pid)" "$pid" "dedupd's process after an upgrade"
}

no_unit_failed() {
	assert_status 0 systemctl list-units --failed --no-legend 'dedup*' 'srv-*'
	assert_eq "$OUTPUT" '' 'the list of failed units'
}

stranger_is_left_alone() {
	assert_eq "$(lsblk -dnro FSTYPE,LABEL $DISK-stranger)" 'dm_dedup stranger'
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'not created or started on this host'
	[[ ! -e /dev/mapper/stranger ]] || fail "a stranger's volume was started"
}

make_volumes() {
	local folder index
	# A later reload must cut this wait short.
	echo 'interval_seconds = 86400' >/etc/dedupd.conf
	systemctl restart dedupd
	dedupctl create single $DISK-single
	assert_matches "$(dedupctl --version)" $'^dedupctl [0-9.]+\nmodule [0-9.]+\nformat [0-9]+$'
	add_filesystem /dev/mapper/single single ''

	dedupctl create "$ODD" $DISK-data --metadata $DISK-metadata
	add_filesystem "/dev/mapper/$ODD" split ,nofail

	# LVM both below a volume and above it.
	vgcreate -q below $DISK-lvm
	lvcreate -q -l 100%FREE -n store below
	dedupctl create stacked /dev/below/store
	vgcreate -q above /dev/mapper/stacked
	lvcreate -q -L 64M -n files above
	add_filesystem /dev/above/files stacked ''

	echo passphrase >/root/key
	cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $DISK-luks /root/key
	echo "plain $DISK-luks /root/key luks,discard" >/etc/crypttab
	cryptsetup open --key-file /root/key $DISK-luks plain
	dedupctl create secret /dev/mapper/plain
	add_filesystem /dev/mapper/secret secret ''

	dedupctl format $DISK-spare --name spare >/dev/null
	store first single split stacked secret
	wait_until $PATIENCE start_jobs_ended
	assert_eq "$(running)" "$ODD secret single stacked" 'what runs, with one volume only formatted'
	stranger_is_left_alone

	folder=/var/lib/dedup/$(dmsetup message single 0 uuid)
	dedupd_works_in_its_sandbox "$folder"
	index=$(ls "$folder/index")
	assert_matches "$index" '^[0-9a-f]{16}$' "the id of the index's key"

	upgrade
	assert_eq "$(running)" "$ODD secret single stacked" 'what runs after an upgrade'
	# Without the volume's secret, the new dedupd would draw a key of its own.
	dedupd_shares_copy 2
	assert_eq "$(ls "$folder/index")" "$index" "the id of the index's key"
	rm /etc/dedupd.conf
	no_unit_failed
	pass
}

swapped_disks_then_power_cut() {
	# Nothing may be waited for here: without nofail, the boot itself waits.
	mountpoint -q /srv/single
	mountpoint -q /srv/stacked
	mountpoint -q /srv/secret
	assert_eq "$(jq -c 'map(.name)' /root/outlasted)" '["stacked"]' 'what only LVM still held'
	holds single first
	holds split first
	holds stacked first
	holds secret first
	wait_until $PATIENCE test -e /dev/mapper/spare
	stranger_is_left_alone
	no_unit_failed

	# What is stopped for a repair stays stopped.
	wait_until $PATIENCE dedupctl stop spare
	: >>$DISK-spare
	udevadm trigger --settle $DISK-spare
	wait_until $PATIENCE start_jobs_ended
	assert_eq "$(running)" "$ODD secret single stacked"
	store second single split stacked secret
	pass
	echo b >/proc/sysrq-trigger
}

missing_disk() {
	holds single first second
	holds stacked first second
	holds secret first second
	assert_eq "$(running)" 'secret single stacked'
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'Its metadata device is missing'
	modprobe virtio_scsi
	holds split first second
	no_unit_failed
	pass
}

unlocking_starts_a_volume() {
	umount /srv/secret
	sed -i '\|/srv/secret|d' /etc/fstab
	wait_until $PATIENCE dedupctl stop secret

	# A change below does not bring it back, but the next unlocking does.
	cryptsetup refresh --key-file /root/key plain
	wait_until $PATIENCE start_jobs_ended
	assert_eq "$(running)" 'single stacked'
	wait_until $PATIENCE cryptsetup close plain
	cryptsetup open --key-file /root/key $DISK-luks plain
	wait_until $PATIENCE test -e /dev/mapper/secret
	wait_until $PATIENCE start_jobs_ended

	dedupctl rename secret renamed
	[[ -e /dev/mapper/renamed && ! -e /dev/mapper/secret ]] || fail 'the link has its old name'
	dedupctl destroy renamed --yes
	udevadm settle
	assert_eq "$(lsblk -dnro FSTYPE /dev/mapper/plain)" ''
	rm /etc/crypttab
}

a_thin_snapshot_is_left_alone() {
	local origin
	vgcreate -q thin $DISK-thin
	lvcreate -q -L 200M -T thin/pool -V 256M -n origin
	dedupctl create sparse /dev/thin/origin
	wait_until $PATIENCE dedupctl stop sparse
	lvcreate -q -s -kn -n copy thin/origin
	wait_until $PATIENCE vgchange -q -an thin

	# The snapshot comes first, and nothing on it differs from its origin.
	lvchange -q -ay thin/copy
	wait_until $PATIENCE start_jobs_ended
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'thin-copy: skipped. This is a snapshot'
	assert_eq "$(running)" 'single stacked' 'what runs beside a snapshot'
	lvchange -q -ay thin/origin
	wait_until $PATIENCE test -e /dev/mapper/sparse
	origin=$(dmsetup deps -o devname sparse)
	assert_contains "$origin" '(thin-origin)' 'the device below'
	wait_until $PATIENCE journalctl -q -b -u 'dedup-start@*' --grep 'on /dev/mapper/thin-origin: started'

	# As for a snapshot that is removed before its turn comes.
	systemctl start dedup-start@253:999.service
}

layers_below() {
	unlocking_starts_a_volume
	a_thin_snapshot_is_left_alone
	no_unit_failed
	pass
}

# dedupd_supplies MEBIBYTES
dedupd_supplies() {
	assert_fails has member ".data_blocks_total >= $1 * 256"
	dedupctl set member "cluster_free=$1M"
	wait_until $PATIENCE has member ".data_blocks_total >= $1 * 256"
}

# start_etcd FOLDER: its user alone may enter that, and read the key in it.
start_etcd() {
	echo '127.0.0.1 localhost' >>/etc/hosts
	useradd --system keeper
	install -d -m 700 -o keeper "$1"
	install -m 600 -o keeper /run/share/tls.{pem,key} "$1/"
	install /run/share/etcd /usr/local/bin/
	systemd-run -q --uid keeper etcd --data-dir "$1/data" --enable-grpc-gateway --client-cert-auth \
		--{listen,advertise}-client-urls=https://localhost:2379 \
		--{trusted-ca,cert}-file="$1/tls.pem" --key-file "$1/tls.key"
}

cluster_member() {
	local name=$HOSTNAME tls=/home/keeper/tls
	local contact=(--etcd https://localhost:2379 --cacert "$tls.pem" --cert "$tls.pem" --key "$tls.key")
	start_etcd "${tls%/*}"
	wait_until $PATIENCE dedupctl cluster init $DISK-shared "${contact[@]}"
	dedupctl cluster join $DISK-shared --metadata $DISK-member --name member "${contact[@]}"

	install -D -t /etc/systemd/system/dedupd.service.d /usr/share/dm-dedup/systemd/cluster.conf
	printf '%s\n' 'interval_seconds = 1' 'busy_percent = 100' >/etc/dedupd.conf
	systemctl daemon-reload
	systemctl restart dedupd
	dedupd_supplies 300
	dedupctl set member profile=flash settle_seconds=0
	dd if=/root/first of=/dev/mapper/member bs=1M conv=fsync status=none
	wait_until $PATIENCE has member '.cluster_blocks_pinned == 256'

	# The host is renamed under the running service.
	wait_until $PATIENCE dedupctl stop member
	hostname renamed
	dedupctl cluster takeover "$name" --fenced
	dedupd_supplies 600
	cmp -n 1M /root/first /dev/mapper/member
	no_unit_failed
	pass
}

# shellcheck source=tests/system/steps-alerts.sh
. /run/share/steps-alerts.sh
# shellcheck source=tests/system/steps-root.sh
. /run/share/steps-root.sh

trap '[[ -e /run/share/passed ]] || journalctl -b -n 60 -u "dedup*" -u systemd-udevd' EXIT
"$STEP"
