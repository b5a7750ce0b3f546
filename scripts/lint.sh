#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: lint.sh [layers|format|shell|kernel|tidy]...
# Runs the static checks, by default all. 'tidy' needs a configured $BUILD.
# 'kernel' covers the kernels in $DEDUP_KERNELS, by default "6.1 6.12".
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"
cd "$REPO"

# Runs a command over the files on standard input, $1 at a time on every core.
in_parallel() {
	xargs -r -d '\n' -P "$JOBS" -n "$@"
}

# The check must first refuse an include that is planted in a copy of the module.
lint_layers() {
	local canary=$BUILD/lint/layers
	rm -rf "$canary"
	mkdir -p "${canary%/*}"
	cp -r kernel "$canary"
	echo '#include "io/route.h"' >>"$canary/meta/map.c"
	if [[ $(scripts/layers.sh "$canary" 2>&1) != *'meta/map.c: it includes io/route.h'* ]]; then
		echo 'layers.sh misses an include that points upward' >&2
		return 1
	fi
	scripts/layers.sh kernel tools
}

# Each version of clang-format breaks some lines in its own way, so every host uses the same.
lint_format() {
	local format=(clang-format-14) folder
	if ! command -v clang-format-14 >/dev/null; then
		folder=$(scripts/fetch-tool.sh clang-format-14) || return
		format=(env "LD_LIBRARY_PATH=$folder/../lib/x86_64-linux-gnu" "$folder/clang-format-14")
	fi
	find tools tests -name '*.cpp' -o -name '*.cc' -o -name '*.hpp' -o -name '*.h' |
		in_parallel 20 "${format[@]}" --dry-run --Werror
}

lint_shell() {
	find .ci/run packaging scripts tests -type f \( -name '*.bash' -o -name '*.sh' -o -executable \) |
		in_parallel 20 shellcheck --external-sources
}

# Over what the build compiles, which is one file for each target.
lint_tidy() {
	jq -r '.[].file | select(test("[.]c(pp|xx)$"))' "$BUILD/compile_commands.json" |
		in_parallel 1 clang-tidy -p "$BUILD" --config-file=.clang-tidy --quiet \
			--extra-arg=-Wno-unknown-warning-option 2>&1 |
		sed '/^[0-9]* warnings\? generated\.$/d'
}

# sparse KERNEL SOURCE OUTPUT
sparse() {
	MODULE_SRC=$2 MODULE_OUT=$3 scripts/module.sh --kernel "$1" C=2 CF=-Wsparse-error
}

# Kbuild skips a sparse that it finds too old, and sparse falls silent after a
# header that it cannot parse. So it must first find a planted mistake.
sparse_finds_a_mistake() {
	local canary=$BUILD/lint/canary
	mkdir -p "$canary"/{kernel/folder,include}
	: >"$canary/kernel/top.c"
	{
		grep -rhE '^#include <linux/' --exclude=compat.h kernel | sort -u
		echo 'u32 canary(__le32 value);'
		echo 'u32 canary(__le32 value) { return value; }'
	} >"$canary/kernel/folder/canary.c"
	[[ $(sparse "$1" "$canary" "$canary/$1" 2>&1) == *'canary.c'*'different base types'* ]]
}

lint_kernel() {
	local kernel
	for kernel in ${DEDUP_KERNELS:-6.1 6.12}; do
		if ! sparse_finds_a_mistake "$kernel"; then
			echo "sparse does not check code built for Linux $kernel" >&2
			return 1
		fi
		# In the module's own folder, so that it is compiled only once.
		sparse "$kernel" "$REPO" '' >/dev/null || return
	done
}

(($#)) || set -- layers format shell kernel tidy
failed=()
for check; do
	declare -F "lint_$check" >/dev/null || usage
	echo "lint: $check"
	"lint_$check" || failed+=("$check")
done
((${#failed[@]} == 0)) || die "failed: ${failed[*]}"
