#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Builds the module for the running kernel, or KDIR, and installs it under DESTDIR.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

kdir=${KDIR:-/lib/modules/$(uname -r)/build}
[[ -d $kdir ]] || die "$kdir does not exist; install linux-headers-$(uname -r), or set KDIR"
module=$("$REPO/scripts/module.sh" --kdir "$kdir")
read -r release _ < <(modinfo -F vermagic "$module")
install -vDm644 "$module" "${DESTDIR:-}/lib/modules/$release/updates/dm-dedup.ko"
[[ -n ${DESTDIR:-} ]] || depmod "$release"
