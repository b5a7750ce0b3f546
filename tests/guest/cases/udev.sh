# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The udev rules, under the real udevd. What systemd makes of them is in tests/system.
# Tool for test_*: udevadm

PATH+=$TOOLS
export SYSTEMD_IGNORE_CHROOT=1

# Only the device mapper's rules run beside ours. The last one notes each unit that is asked for.
start_udev() {
	local rule
	busybox rm -rf /run/udev
	busybox mkdir -p /run/udev/rules.d
	for rule in /{etc,lib,usr/lib}/udev/rules.d/*.rules; do
		[[ $rule == */@(55-dm|95-dm-notify).rules ]] || : >"/run/udev/rules.d/${rule##*/}"
	done
	for rule in "$REPO"/packaging/*.rules.in; do
		rule=${rule%.in}
		busybox sed "s|@SBINDIR@|$BUILD/bin|" "$rule.in" >"/run/udev/rules.d/${rule##*/}"
	done
	printf 'ENV{SYSTEMD_WANTS}=="*dedup-start*", RUN+="%s sh -c '\''echo %%k >>%s'\''"\n' \
		/run/guest/busybox "$PWD/wanted" >/run/udev/rules.d/99-witness.rules
	: >wanted
	(exec -a systemd-udevd udevadm --resolve-names=never) &
	trap 'udevadm control --exit; busybox rm -rf /run/udev /dev/dm-dedup' EXIT
	wait_until 30 udevadm control --ping
	unset DM_DISABLE_UDEV
}

# expect_starts 'KERNEL NAME...' WHEN: since the last call.
expect_starts() {
	udevadm settle
	assert_eq "$(<wanted)" "$1" "what is started $2"
	: >wanted
}

test_a_device_is_known_at_once_but_started_only_when_it_appears() {
	local table="0 131072 linear $DATA 0" properties
	start_udev
	dmsetup create below --table "$table"
	dedupctl format /dev/mapper/below --name v >/dev/null
	echo change >/sys/block/dm-0/uevent
	expect_starts '' 'after a format'
	properties=$(udevadm info --query property /dev/dm-0)
	assert_matches "$properties" 'ID_FS_TYPE=dm_dedup.ID_FS_USAGE=other.*ID_FS_UUID=[-0-9a-f]{36}.*ID_FS_LABEL=v'

	dmsetup remove below
	dmsetup create below --table "$table"
	expect_starts dm-0 'when it appears'

	dmsetup suspend below
	echo change >/sys/block/dm-0/uevent
	udevadm settle
	dmsetup load below --table "0 262144 linear $DATA 0"
	dmsetup resume below
	dmsetup rename below renamed
	expect_starts '' 'after a resize and a rename'

	echo add >/sys/block/dm-0/uevent
	expect_starts dm-0 'by the coldplug'
}
