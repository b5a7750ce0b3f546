#!/bin/sh
# SPDX-License-Identifier: GPL-2.0-or-later
# dracut reads this whenever udev has settled, for as long as the root's device is missing, and
# once more before it mounts the root.

# A volume that is started while the host sleeps would fail when it wakes, so waking goes first.
dedup_awaits_waking() {
	[ -n "$DRACUT_SYSTEMD" ] &&
		[ -n "$(systemctl list-jobs --no-legend 'systemd-hibernate-resume*.service')" ]
}

dedup_start_root() {
	set --
	! getargbool 0 rd.dedup.force || set -- --force
	dedup_says=$(dedupctl start-root "$@" 2>&1)
	[ "$dedup_says" = "${dedup_said:-}" ] || [ -z "$dedup_says" ] || warn "$dedup_says"
	dedup_said=$dedup_says
}

dedup_awaits_waking || dedup_start_root
