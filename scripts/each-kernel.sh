#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: each-kernel.sh "KERNEL..." COMMAND [ARGUMENT]...
# Runs a command for every kernel at once, with $DEDUP_KERNEL set and output labelled.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

(($# >= 2)) || usage
read -ra kernels <<<"$1"
# xargs, unlike background jobs, lets Ctrl-C reach the commands.
# shellcheck disable=SC2016 # expanded by the inner shell
printf '%s\n' "${kernels[@]}" | xargs -P 0 -I '{kernel}' env 'DEDUP_KERNEL={kernel}' \
	bash -o pipefail -c '"$@" 2>&1 | sed -u "s/^/[$DEDUP_KERNEL] /"' - "${@:2}"
