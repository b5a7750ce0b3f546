#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: round-trip.sh [COMMIT]
# Hands volumes to the module of an earlier release, by default 0.1, and takes them back.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

(($# <= 1)) || usage
work=$BUILD/round-trip
rm -rf "$work"
mkdir -p "$work/source"
git -C "$REPO" archive "${1:-f600cd0}" kernel include | tar -xC "$work/source"
MODULE_SRC=$work/source MODULE_OUT=$work "$REPO/scripts/module.sh" --kernel 6.12 >/dev/null
"$REPO/tests/guest/run.sh" --kernel 6.12 --out "$work/guest" "$REPO/tests/golden/travel.sh"
