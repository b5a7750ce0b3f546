#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: commands.sh DEDUPCTL KILL-AT-FLUSH.SO
# Has dedupctl itself adopt an image with ext4 and give it back, and kills it before each flush.
set -euo pipefail
# shellcheck source=tests/crash/adopt/lib.sh
. "${BASH_SOURCE[0]%/*}/lib.sh"
killer=$(realpath "$2")
cd "$work"

# after_each_kill JUDGE ARGUMENT OF dedupctl...: leaves disk.img as the whole command does.
after_each_kill() {
	local flush status
	cp disk.img before
	for ((flush = 1; ; flush++)); do
		cp before disk.img
		status=0
		{ KILL_AT_FLUSH=$flush LD_PRELOAD=$killer "$dedupctl" "${@:2}"; } &>log || status=$?
		((status != 0)) || break
		((status == 137)) || fail "$2 exited with $status: $(<log)"
		"$dedupctl" "${@:2}" &>log || [[ $(<log) == *'already finished'* ]] || fail "$(<log)"
		"$1" || fail "The content is wrong after $2 was killed before flush $flush"
	done
	"$1"
	((flush > 5)) || fail "$2 was killed only $((flush - 1)) times"
}

is_adopted() { "$dedupctl" check disk.img >/dev/null && "$dedupctl" export disk.img - 2>/dev/null | cmp - content; }
is_plain() { cmp -n "$(stat -c %s content)" disk.img content; }

# shows_progress LABEL ARGUMENT OF dedupctl...
shows_progress() {
	[[ $(script -qec "'$dedupctl' ${*:2} --yes" /dev/null </dev/null) == *"$1 ["* ]] || fail "$2 shows no progress"
}

mkdir files
seq 300000 >files/numbers
mkfs.ext4 -q -b 4096 -d files disk.img 32M >/dev/null
adopt=(adopt v disk.img --no-start)
writes_nothing 1 'add --no-start' adopt v disk.img --dry-run
writes_nothing 1 '"fits": *false' "${adopt[@]}" --json
writes_nothing 1 'resize2fs disk.img ([0-9]+M)' "${adopt[@]}"
size=${BASH_REMATCH[1]}
resize2fs disk.img "$size" &>/dev/null
truncate -s 32M disk.img
head -c "$size" disk.img >content
writes_nothing 1 'cut off the end of its ext4' "${adopt[@]}" --data-size 20M
writes_nothing 0 'Would adopt' "${adopt[@]}" --dry-run

after_each_kill is_adopted "${adopt[@]}"
writes_nothing 1 'already holds' "${adopt[@]}" --size 1G
writes_nothing 0 'Would put' unadopt disk.img --dry-run
after_each_kill is_plain unadopt disk.img
e2fsck -fn disk.img &>log || fail "$(<log)"

shows_progress 'Writing the map' "${adopt[@]}"
shows_progress Moving unadopt disk.img
is_plain
