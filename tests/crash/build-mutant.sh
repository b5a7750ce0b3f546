#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: build-mutant.sh NAME FILE
# Builds the module for $DEDUP_KERNEL, broken by mutants/NAME.patch, into FILE.
# Starts from the real module's objects, so that only the patched file is compiled.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

(($# == 2)) || usage
patch=$REPO/tests/crash/mutants/$1.patch
kernel=${DEDUP_KERNEL:-6.12}
real=$BUILD/module/$(<"$("$REPO/scripts/fetch-kernel.sh" "$kernel")/release")/obj
[[ -d $real ]] || die "$real does not exist; run 'make module KERNEL=$kernel'"
work=$BUILD/crash/mutant
rm -rf "$work"
mkdir -p "$work/source"

cp -a "$REPO/kernel" "$REPO/include" "$work/source/"
patch --silent --force --fuzz=0 -p1 -d "$work/source" <"$patch" ||
	die "$patch no longer applies; make it break today's code in the same way"

# Kbuild keeps an object if its sources are older and its recorded command is the same.
cp -a "$real" "$work/obj"
ln -sfn "$work/source/include" "$work/obj/include"
while IFS= read -rd '' record; do
	command=$(<"$record")
	echo "${command//"$real"/"$work/obj"}" >"$record"
done < <(find "$work/obj" -name '.*.o.cmd' -print0)

cp "$(MODULE_SRC=$work/source MODULE_OUT=$work "$REPO/scripts/module.sh" --kernel "$kernel")" "$2"
rm -rf "$work"
