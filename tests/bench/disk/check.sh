#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: check.sh
# Runs the data sheet's own throughput tests on the served disk model, natively, in about a minute.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../../scripts/common.sh"

# seconds LABEL 'DATA SHEET' FIO_OPTION...
seconds() {
	local milliseconds
	# shellcheck disable=SC2016 # nbdkit sets $uri
	milliseconds=$(nbdkit -U - "$BUILD/bin/nbdkit-hdd-plugin.so" size=500000000000 --run \
		'fio --name=check --ioengine=nbd --uri="$uri" --output-format=terse '"${*:3}" |
		awk -F ';' '$1 == 3 { print $9 }')
	printf '%-46s %3d.%03d s   data sheet: %s\n' "$1" $((milliseconds / 1000)) $((milliseconds % 1000)) "$2"
}

(($# == 0)) || usage
seconds '16 MiB in 128 reads, outermost' '0.29 s' --rw=read --bs=128K --size=16M
seconds '16 MiB in 128 reads, innermost' '0.59 s' --rw=read --bs=128K --size=16M --offset=476800M
random=(--rw=randread --bs=512 --size=476800M --norandommap --number_ios=4096)
seconds '4096 random reads of a sector' '55.5 s' "${random[@]}"
seconds 'The same, 16 at a time' none "${random[@]}" --iodepth=16
