#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
# A hook of initramfs-tools, and also its local-block script. The late disk appears only once
# dm-dedup's script has said that it misses something.
if [ "${1:-}" = prereqs ]; then
	exit 0
elif [ -n "${DESTDIR:-}" ]; then
	# shellcheck source=/dev/null
	. /usr/share/initramfs-tools/hook-functions
	manual_add_modules virtio_scsi sd_mod
elif [ -e /dm-dedup.said ] && [ -n "$(cat /dm-dedup.said)" ]; then
	# The usual options heed the blacklist.
	MODPROBE_OPTIONS='' modprobe virtio_scsi
fi
