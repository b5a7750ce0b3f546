# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of run.sh.
set -eu
[[ -n ${DEDUP_GUEST:-} ]] || { echo "guest.sh erases disks: start it through run.sh" >&2 && exit 2; }

if [[ $1 == wake ]]; then
	dedupctl start used /dev/vdb
	dedupctl stop used
	echo power-cut >/run/guest/share/verdict
	busybox cat /sys/block/vdc/dev >/sys/power/resume
	echo 'There was no image to resume' >&2
	exit 1
fi

if [[ $1 == inside ]]; then
	dedupctl create swap /dev/vdc
	busybox mkswap /dev/mapper/swap
	busybox swapon /dev/mapper/swap
	busybox cat /sys/block/dm-0/dev >/sys/power/resume
	echo power-cut >/run/guest/share/verdict
	exec /run/guest/busybox sh >/dev/console 2>&1 <<-'EOF'
		PATH=/run/guest
		echo reboot >/sys/power/disk
		echo disk >/sys/power/state || result=refused
		echo "<3>An image on a volume: $result, $(busybox cat /sys/block/dm-0/dedup/mode)" >/dev/kmsg
		echo b >/proc/sysrq-trigger
	EOF
fi

dedupctl create kept /dev/vda --set commit_interval_ms=3600000 --set lazy_delay_ms=3600000
dedupctl create used /dev/vdb
busybox mkswap /dev/vdc
busybox swapon /dev/vdc
cd "$TMPDIR"
busybox head -c 65536 /dev/urandom >data
busybox dd if=data of=/dev/mapper/kept bs=64K oflag=direct
echo power-cut >/run/guest/share/verdict

# The host's files do not come back with the image, so from here on nothing may need them.
exec /run/guest/busybox sh >/dev/console 2>&1 <<-'EOF'
	PATH=/run/guest
	echo reboot >/sys/power/disk
	echo disk >/sys/power/state
	result="kept $(busybox cat /sys/block/dm-0/dedup/mode)"
	busybox dd if=/dev/mapper/kept bs=64K count=1 iflag=direct | busybox cmp data && result="$result, intact"
	busybox dd if=data of=/dev/mapper/kept bs=64K seek=1 conv=fsync && result="$result, writable"
	echo "<3>After hibernation: $result; used $(busybox cat /sys/block/dm-1/dedup/mode)" >/dev/kmsg
	echo b >/proc/sysrq-trigger
EOF
