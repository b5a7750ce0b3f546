# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# A volume fills, the administrator is told, it grows, and the record survives a reboot. The mail
# goes through dma, whose sendmail is setgid, writes a spool, and delivers in the background.

# mails 'VOLUME: EVENT': prints how many root has.
mails() { grep -sc "^Subject: dm-dedup on .*: $1\$" /var/mail/root || true; }

has_mail() { [[ $(mails "$1") -ge ${2:-1} ]]; }

# add_log FROM_MIB MEBIBYTES: with no filesystem, since one whose journal is refused stops writing.
add_log() { dd if=/dev/urandom of=/dev/mapper/logs bs=1M "seek=$1" "count=$2" oflag=direct conv=fsync status=none; }

is_idle() { ! systemctl --quiet is-active "$1"; }

mail_is_set_up() {
	assert_fails dedupctl test-notify
	assert_contains "$OUTPUT" 'It names no program'
	echo 'notify = /bin/false' >/etc/dedupd.conf
	assert_fails dedupctl test-notify
	assert_contains "$OUTPUT" '/bin/false exited with status 1'
	# There is no reload: whoever forgets it must still get what the test has promised.
	echo 'notify = dedup-mail root' >/etc/dedupd.conf
	assert_status 0 dedupctl test-notify
	assert_contains "$OUTPUT" 'in dedup-notify.service'
	wait_until "$PATIENCE" has_mail 'test: test'
	[[ -g $(realpath /usr/sbin/sendmail) ]] || fail 'this sendmail is not setgid, and so proves little'
	assert_matches "$(<"/proc/$(dedupd_pid)/status")" $'CapEff:\t0*200000\n.*NoNewPrivs:\t1\nSeccomp:\t2'
}

# The file is larger than the logical volume, and nearly as large as its group.
grows_under_a_filesystem() {
	local refused sum
	refused=$(dedupctl stats logs --json | jq .no_space_errors)
	blkdiscard -f /dev/mapper/logs
	mkfs.ext4 -q -b 4096 /dev/mapper/logs
	mount /dev/mapper/logs /mnt
	sum=$(head -c 102M /dev/urandom | tee /mnt/runaway | cksum)
	sync /mnt/runaway
	has logs ".no_space_errors == $refused"
	assert_eq "$(dd if=/mnt/runaway bs=1M iflag=direct status=none | cksum)" "$sum" "the file's checksum"
	umount /mnt
	wait_until "$PATIENCE" has_mail 'logs: extend_failed'
	grep 'its volume group is full' /var/mail/root
	assert_eq "$(vgs --noheadings -o vg_free_count group | tr -d ' ')" 0 'what the group has left'
}

make_pool() {
	dedupctl create vms "$DISK-pool" --pool
	dedupctl disk create vms/web --size 32M
	add_filesystem /dev/mapper/vms-web web ''
	store page web
	dedupctl snapshot vms/web@first
	dedupctl disk create vms/copy --from vms/web@first
	dedupctl disk set vms/copy quota=16M
}

# Nothing waits for the mount: without nofail, the boot itself does.
disks_have_started() {
	mountpoint -q /srv/web
	holds web page
	wait_until "$PATIENCE" start_jobs_ended
	assert_eq "$(echo /dev/mapper/vms-*)" '/dev/mapper/vms-copy /dev/mapper/vms-web' 'what has started'
}

fills_tells_and_grows() {
	mail_is_set_up
	vgcreate -q group "$DISK-group"
	lvcreate -q -L 40M -n logs group
	dedupctl create logs /dev/group/logs --size 400M --store when_full=error
	assert_fails add_log 0 60
	wait_until "$PATIENCE" has_mail 'logs: full'
	wait_until "$PATIENCE" has_mail 'logs: failed_write'
	journalctl -q -b -u dedupd --grep 'logs: .* \[full\]'

	dedupctl set logs when_full=queue autoextend_percent=80
	wait_until "$PATIENCE" has_mail 'logs: extended'
	wait_until "$PATIENCE" has_mail 'logs: recovered'
	grows_under_a_filesystem
	make_pool

	# The second time, dedupd is not there to see it.
	systemctl stop dedupd
	mails 'logs: failed_write' >/root/told
	dedupctl set logs when_full=error autoextend_percent=off
	assert_fails add_log 260 130
	blkdiscard -f /dev/mapper/logs
	no_unit_failed
	pass
}

remembers() {
	local told=$(($(</root/told) + 1)) low
	disks_have_started
	assert_status 1 dedupctl health logs
	assert_matches "$OUTPUT" '^logs: WARNING: .*ran full'
	wait_until "$PATIENCE" has_mail 'logs: failed_write' $told
	wait_until "$PATIENCE" is_idle dedup-notify

	# Whatever the new dedupd has to tell, it tells when it first looks.
	low=$(mails 'logs: low_space')
	systemctl restart dedupd
	dedupctl set logs low_water_percent=99
	add_log 0 4
	wait_until "$PATIENCE" has_mail 'logs: low_space' $((low + 1))
	assert_eq "$(mails 'logs: failed_write')" $told 'the number of mails about failed writes'

	dedupctl unset logs low_water_percent
	dedupctl status logs --clear
	add_log 4 1
	assert_status 0 dedupctl health logs
	no_unit_failed
	pass
}
