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
	echo 'notify = dedup-mail root' >/etc/dedupd.conf
	systemctl reload dedupd
	assert_status 0 dedupctl test-notify
	assert_contains "$OUTPUT" 'in dedup-notify.service'
	wait_until "$PATIENCE" has_mail 'test: test'
	[[ -g $(realpath /usr/sbin/sendmail) ]] || fail 'this sendmail is not setgid, and so proves little'
	assert_matches "$(<"/proc/$(dedupd_pid)/status")" $'CapEff:\t0*200000\n.*NoNewPrivs:\t1\nSeccomp:\t2'
}

fills_tells_and_grows() {
	local refused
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
	refused=$(dedupctl stats logs --json | jq .no_space_errors)
	add_log 100 70
	has logs ".no_space_errors == $refused"
	wait_until "$PATIENCE" has_mail 'logs: extend_failed'
	grep 'its volume group is full' /var/mail/root
	assert_eq "$(vgs --noheadings -o vg_free_count group | tr -d ' ')" 0 'what the group has left'

	dedupctl create vms "$DISK-pool" --pool
	dedupctl disk create vms/web --size 16M
	head -c 1M /dev/urandom | tee /root/disk | dd of=/dev/mapper/vms-web bs=1M iflag=fullblock conv=fsync status=none

	# The second time, dedupd is not there to see it.
	systemctl stop dedupd
	mails 'logs: failed_write' >/root/told
	dedupctl set logs when_full=error autoextend_percent=off
	assert_fails add_log 200 40
	blkdiscard -f /dev/mapper/logs
	no_unit_failed
	pass
}

remembers() {
	local told=$(($(</root/told) + 1)) low
	wait_until "$PATIENCE" test -e /dev/mapper/vms-web
	cmp -n 1M /root/disk /dev/mapper/vms-web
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
