#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: golden.sh DEDUPCTL
# Finishes each interrupted adopt and unadopt that an earlier version has left, and compares the
# content. The archives are frozen. To make a new one, run adopt_tests with ADOPT_TEST_GOLDEN=FOLDER
# and --gtest_filter='*.SurvivesPowerCuts:*MetadataDevice', and pack that folder with tar --sparse.
set -euo pipefail

dedupctl=${1:?Usage: golden.sh DEDUPCTL}
work=$(mktemp -d --tmpdir dm-dedup-adopt.XXXXXX)
trap 'rm -rf "$work"' EXIT
export DEDUP_STATE_DIR=$work/state

for archive in "${BASH_SOURCE[0]%/*}"/../../golden/*/interrupted-adoptions.tar.zst; do
	states=$(mktemp -d "$work/XXXXXX")
	tar -xf "$archive" -C "$states"
	for state in "$states"/*; do
		echo "${state##*/}"
		devices=("$state/data.img")
		[[ ! -e $state/meta.img ]] || devices+=(--metadata "$state/meta.img")
		if "$dedupctl" check "${devices[@]}" 2>/dev/null; then
			echo 'check takes it for a sound volume'
			exit 1
		fi
		if [[ ${state##*/} == adopt-* ]]; then
			"$dedupctl" adopt v "${devices[@]}" --no-start >/dev/null
			"$dedupctl" check "${devices[@]}" >/dev/null
			"$dedupctl" export "${devices[@]}" - 2>/dev/null | cmp - "$state/content.img"
		else
			"$dedupctl" unadopt "${devices[@]}" >/dev/null
			cmp "$state/data.img" "$state/content.img"
		fi
	done
done
