#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: newer-libraries.sh [PACKAGE=VERSION]...
# Checks that the tools compile with the headers of libraries that are newer than Debian 12's: by
# default fmt 11, fmt 12 and RocksDB 11. They come from conda-forge, so it needs micromamba.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../scripts/common.sh"

(($#)) || set -- fmt=11 fmt=12 rocksdb=11
for package; do [[ $package =~ ^(fmt|rocksdb)=[0-9.]+$ ]] || usage; done
command -v micromamba >/dev/null || die "micromamba is missing; install it, or put it on PATH"

work=$BUILD/newer-libraries
cmake -S "$REPO" -B "$work" -G Ninja --log-level=WARNING -DBUILD_TESTING=OFF \
	-DCMAKE_EXPORT_COMPILE_COMMANDS=ON >/dev/null

# check PACKAGE=VERSION: compiles each of the tools' unity files that can include it.
check() {
	local name=${1%=*} prefix=$CACHE/conda/${1/=/-} only=. commands command
	[[ -d $prefix/include/$name ]] ||
		micromamba create --yes --quiet --no-deps --override-channels -c conda-forge -p "$prefix" "$1"
	[[ $name != rocksdb ]] || only=/dedup_daemon.dir/
	commands=$(jq -r --arg only "$only" '.[] | select(.file | endswith("xx") and contains($only)) |
		.command' "$work/compile_commands.json")
	[[ $commands ]] || die "no file uses $name"
	while read -r command; do
		echo "$1: ${command##*CMakeFiles/}"
		(cd "$work" && eval "$command -fsyntax-only -isystem ${prefix@Q}/include") || failed+=("$1")
	done <<<"$commands"
}

failed=()
for package; do check "$package"; done
((${#failed[@]} == 0)) || die "the tools do not compile with ${failed[*]}"
