# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# What the scripts here share. They work on image files, in a folder that is removed afterwards.
PATH+=:/usr/sbin:/sbin
dedupctl=$(realpath "${1:?give the path of dedupctl}")
work=$(mktemp -d --tmpdir dm-dedup-adopt.XXXXXX)
trap 'rm -rf "$work"' EXIT
export DEDUP_STATE_DIR=$work/state

fail() {
	echo "$*" >&2
	exit 1
}

# writes_nothing STATUS REGEX ARGUMENT OF dedupctl...: to the images in this folder. Sets OUTPUT.
writes_nothing() {
	local status=0
	touch -d @0 ./*.img
	OUTPUT=$("$dedupctl" "${@:3}" 2>&1) || status=$?
	[[ $status == "$1" && $OUTPUT =~ $2 ]] || fail "${*:3} exited with $status: $OUTPUT"
	[[ -z $(find . -name '*.img' -newermt @0) ]] || fail "${*:3} has written"
}
