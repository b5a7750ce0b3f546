# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# What every test in cases/ can use. Builtins only: starting a process is slow here.

# Sparse disks that read as zeros when a test starts. run.sh sets their sizes.
DATA=/dev/vda  # 1 GiB
META=/dev/vdb  # 256 MiB
SPARE=/dev/vdc # 1 GiB
HUGE=/dev/vdd  # 1 TiB
# An empty mount point. The current folder, $TMPDIR, is empty too.
MNT=/run/mnt

# Ends the test as failed, even from a subshell whose status nobody checks.
fail() {
	local i
	echo "failed: $*" >&2
	for ((i = 1; i < ${#FUNCNAME[@]}; i++)); do
		[[ ${BASH_SOURCE[i]} == */guest/@(lib|driver).sh ]] ||
			echo "  at ${BASH_SOURCE[i]##*/}:${BASH_LINENO[i - 1]} in ${FUNCNAME[i]}" >&2
	done
	: >"$FAILED_MARK"
	exit 1
}

# Ends the test as skipped: for what this kernel lacks, with the reason.
skip() {
	echo "$*" >"$SKIPPED_MARK"
	exit 0
}

# assert_eq, _ne, _lt, _le, _gt, _ge: ACTUAL EXPECTED [WHAT]
assert_eq() { [[ $1 == "$2" ]] || fail "${3:-value} is '$1', expected '$2'"; }
assert_ne() { [[ $1 != "$2" ]] || fail "${3:-value} should not be '$1'"; }
assert_lt() { compare_numbers '<' "$@"; }
assert_le() { compare_numbers '<=' "$@"; }
assert_gt() { compare_numbers '>' "$@"; }
assert_ge() { compare_numbers '>=' "$@"; }

compare_numbers() {
	local holds="$2 $1 $3"
	# Arithmetic would take an empty or misspelt value for 0.
	[[ $2 =~ ^-?[0-9]+$ && $3 =~ ^-?[0-9]+$ ]] || fail "${4:-value}: '$2' or '$3' is not a number"
	((holds)) || fail "${4:-value} is $2, expected $1 $3"
}

# assert_contains TEXT PART [WHAT]
assert_contains() { [[ $1 == *"$2"* ]] || fail "${3:-text} lacks '$2': $1"; }

# assert_matches TEXT REGEX [WHAT]
assert_matches() { [[ $1 =~ $2 ]] || fail "${3:-text} does not match '$2': $1"; }

# capture COMMAND...: sets STATUS, and OUTPUT to both of its streams.
capture() {
	STATUS=0
	OUTPUT=$(FAILED_MARK=/dev/null "$@" 2>&1) || STATUS=$?
}

# assert_fails COMMAND...: as capture. A missing command or a signal is no refusal.
assert_fails() {
	capture "$@"
	((STATUS > 0 && STATUS < 126)) || fail "'$*' should fail, but exited with $STATUS: $OUTPUT"
}

# assert_status STATUS COMMAND...: as capture.
assert_status() {
	capture "${@:2}"
	((STATUS == $1)) || fail "'${*:2}' exited with $STATUS, expected $1: $OUTPUT"
}

# refused STATUS WORDS ARGUMENT OF dedupctl...
refused() {
	assert_status "$1" dedupctl "${@:3}"
	assert_contains "$OUTPUT" "$2"
}

# pause SECONDS: sleep, without a process.
pause() { read -rt "$1" -u "$SILENT_FD" || true; }

# wait_until SECONDS COMMAND...
wait_until() {
	local deadline=$((SECONDS + $1))
	until "${@:2}"; do
		((SECONDS <= deadline)) || fail "'${*:2}' still false after $1 s"
		pause 0.1
	done
}
