# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034
# The guest's half of run.sh: runs the named bench_* functions of parts/, each on zeroed disks.
# The disks are those of the guest tests, except that $DATA has 4 GiB.
# They claim to rotate, so a part that stands for flash has to name that profile.
[[ -n ${DEDUP_GUEST:-} ]] || { echo "driver.sh erases disks: start it through run.sh" >&2 && exit 2; }
# shellcheck source=scripts/guest/shared.sh
. "$REPO/scripts/guest/shared.sh"
# shellcheck source=tests/guest/lib.sh
. "$REPO/tests/guest/lib.sh"
# shellcheck source=tests/guest/volume.sh
. "$REPO/tests/guest/volume.sh"
for file in "$REPO"/tests/bench/parts/*.sh; do
	# shellcheck source=/dev/null
	. "$file"
done

FAILED_MARK=$TMPDIR/failed missed=$TMPDIR/missed

# figure LABEL NUMERATOR DENOMINATOR DECIMALS ['<='|'>='|'<'|'==' BOUND] [NOTE]
figure() {
	local condition=1 bound='' note=${5:-}
	[[ $# -lt 6 ]] || condition="value $5 $6" bound="$5 $6" note=${7:-}
	busybox awk -v label="$1" -v bound="$bound" -v note="$note" "BEGIN {
		value = ($2) / ($3)
		verdict = bound == \"\" ? \"\" : ($condition) ? \"ok\" : \"MISSED\"
		printf \"  %-62s %9.$4f  %-9s %-6s %s\\n\", label, value, bound, verdict, note
		exit !($condition)
	}" || echo "  $part: $1" >>"$missed"
}

# fast_volume [KEY VALUE]...: a 4 GiB volume on $DATA.
fast_volume() {
	format_volume "$DATA" - 4G
	start_volume "$@"
}

# start_clock, then read_clock: sets MICROSECONDS to the time between them.
start_clock() { clock=${EPOCHREALTIME/./}; }
read_clock() { MICROSECONDS=$((${EPOCHREALTIME/./} - clock)); }

busybox mkdir -p "$MNT"
busybox mkfifo "$TMPDIR/silent"
exec {SILENT_FD}<>"$TMPDIR/silent"
cd "$TMPDIR" || exit
echo "Linux $(uname -r), emulated, $(nproc) CPUs: counts are exact, times only indicative."
for part; do
	printf '\n%s\n' "$part"
	(
		set -eu
		"bench_$part"
	)
	# As a condition, the subshell would ignore set -e.
	# shellcheck disable=SC2181
	(($? == 0)) || echo "  $part: did not finish" >>"$missed"
	remove_devices || exit
	for disk in "$DATA" "$META" "$SPARE" "$HUGE"; do
		busybox blkdiscard "$disk" || exit
	done
done
if [[ -e $missed ]]; then
	printf '\nMissed:\n%s\n' "$(<"$missed")"
	exit 1
fi
printf '\nEvery bound that was measured holds, after %d s.\n' "$SECONDS"
