# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# The guest's half of run.sh.
[[ -n ${DEDUP_GUEST:-} ]] || { echo "guest.sh erases disks: start it through run.sh" >&2 && exit 2; }
set -eu
dedupctl metrics >"$OUT/none.prom"
dedupctl create a /dev/vda >/dev/null
dedupctl range a add $'vm "1" \\ } 1\n\303\251\377' 0 1M
dedup-workload write /dev/mapper/a --size 64K --request 4K --distinct 1 --flush >/dev/null
dedupctl format /dev/vdb >/dev/null
dedupctl start b /dev/vdb --read-only
dmsetup suspend b
dedupctl metrics >"$OUT/two.prom"
dmsetup resume b
