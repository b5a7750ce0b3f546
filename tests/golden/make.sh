#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: make.sh FOLDER [FUNCTION]...
# Has the module make a set of golden images in a guest, into a new FOLDER under
# tests/golden: all of record.sh, or those that these functions of it make. The
# tools and the module must be built. A committed set stands
# for volumes that users have: when the format gains something, add a set, and
# never make an old one again.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

[[ $# -ge 1 && $1 =~ ^[a-z0-9][a-z0-9.-]*$ ]] || usage
set=$REPO/tests/golden/$1
[[ ! -e $set ]] || die "$set exists, and is frozen"
work=$(mktemp -d --tmpdir dm-dedup-golden.XXXXXX)
trap 'rm -rf "$work"' EXIT

shift
(($#)) || set -- 'test_*'
"$REPO/tests/guest/run.sh" --out "$work" "${@/#/$REPO/tests/golden/record.sh:}"
mkdir "$set"
for archive in "$work"/boot1/*.tar; do
	name=$(basename "$archive" .tar)
	zstd -q -19 "$archive" -o "$set/$name.tar.zst"
	cp "${archive%.tar}.txt" "$set/"
done
