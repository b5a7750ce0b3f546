#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: golden.sh DEDUPCTL
# Shows each interrupted adopt and unadopt that an earlier version has left to the other commands,
# finishes it, and compares the content. The archives are frozen. To make a new one, run adopt_tests
# with ADOPT_TEST_GOLDEN=FOLDER and --gtest_filter='*.SurvivesPowerCuts:*MetadataDevice', and pack
# what that folder holds with tar --sparse.
set -euo pipefail
here=$(realpath "${BASH_SOURCE[0]%/*}")
# shellcheck source=tests/crash/adopt/lib.sh
. "$here/lib.sh"

others_refuse() {
	local command
	for command in info check verify repair rehash dump; do
		writes_nothing 1 'was interrupted' "$command" "$@"
	done
	writes_nothing 1 'was interrupted' export "$@" copy.img
	# These two look at the metadata device first, which may still or again be blank.
	writes_nothing 1 'was interrupted|meta.img: .* not formatted' new-uuid "$@"
	writes_nothing 1 'was interrupted|meta.img: .* not formatted' rename "$@" w
	writes_nothing 1 unfinished format "$@"
	writes_nothing 1 'destroys.*add --yes|left alone|meta.img: .* no volume' destroy "$@"
}

for archive in "$here"/../../golden/*/interrupted-adoptions.tar.zst; do
	states=$(mktemp -d "$work/XXXXXX")
	tar -xf "$archive" -C "$states"
	for state in "$states"/*; do
		echo "${state##*/}"
		cd "$state"
		devices=(data.img)
		[[ ! -e meta.img ]] || devices+=(--metadata meta.img)
		# There the mark has gone, and only the stash is left.
		[[ $state == *-last ]] || others_refuse "${devices[@]}"
		if [[ ${state##*/} == adopt-* ]]; then
			"$dedupctl" adopt v "${devices[@]}" --no-start >/dev/null
			"$dedupctl" check "${devices[@]}" >/dev/null
			"$dedupctl" export "${devices[@]}" - 2>/dev/null | cmp - content.img
		else
			"$dedupctl" unadopt "${devices[@]}" >/dev/null
			cmp data.img content.img
		fi
	done
done
