#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: replay.sh [OPTION]... [PART]...
# Replays the loads of record.sh in an emulated guest, after recording those that are missing, and
# prints each figure beside its bound. Exits with 1 if one is missed. The parts, by default all:
#   policies     device requests with each policy, on the recorded and the synthetic loads
#   persistence  blocks written against a bare disk, with weak and strong persistence
#   checks       the share of the blocks read that each value of check_reads covers, and its requests
#   machines     duplicates found among 32 machines that repeat the recorded loads
# Options:
#   --loads 'A B ...'      for all but the last part: of systems, builds, maildir, sqlite, web-vm,
#                          homes, mail, unique and speckled
#   --mixes 'N ...'        for the last: how many machines have good locality, of 24, 16 and 8
#   --targets 'A B ...'    only prints the figures of these, each KEY=VALUE[,KEY=VALUE]...,
#                          such as 'policy=select policy=idedup,threshold=4'
#   --module FILE          another build of dm-dedup
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

recorded=(systems builds maildir sqlite)
# Requests that write about three times what the index holds.
declare -A synthetic=([web-vm]=40000 [homes]=40000 [mail]=15000 [unique]=40000)
loads=() mixes=() targets=() guest=()

while [[ ${1:-} == -* ]]; do
	(($# >= 2)) || usage
	case $1 in
	--loads) read -ra loads <<<"$2" ;;
	--mixes) read -ra mixes <<<"$2" ;;
	--targets) read -ra targets <<<"$2" ;;
	--module) guest+=(--module "$2") ;;
	*) usage ;;
	esac
	shift 2
done
(($#)) || set -- policies persistence checks machines
for word; do
	[[ $word =~ ^(policies|persistence|checks|machines)$ ]] || usage
done
for word in "${loads[@]}"; do
	[[ " ${recorded[*]} ${!synthetic[*]} speckled " == *" $word "* ]] || die "'$word' is no load; see --help"
done
for word in "${targets[@]}"; do
	[[ ,$word =~ ^(,[a-z_]+=[[:alnum:]]+)+$ ]] || die "'$word' is not KEY=VALUE[,KEY=VALUE]..."
done
[[ ${#loads[@]} == 0 || $* =~ policies|persistence|checks ]] || die "--loads does nothing for the part 'machines'"
for word in "${mixes[@]}"; do
	[[ $word =~ ^(24|16|8)$ ]] || die "--mixes takes 24, 16 and 8, not '$word'"
done
[[ ${#mixes[@]} == 0 || $* == *machines* ]] || die "--mixes does nothing without the part 'machines'"
((${#mixes[@]})) || mixes=(24 16 8)
[[ -x $BUILD/bin/dedup-packed ]] || die "$BUILD/bin/dedup-packed is missing; run 'make tools'"

work=$(mktemp -d --tmpdir dm-dedup-replay.XXXXXX)
trap 'rm -rf "$work"' EXIT

# pack LOAD...: makes $work/LOAD, and LOAD.shape that describes it.
pack() {
	local load traces
	for load; do
		if [[ -e $work/$load ]]; then
			continue
		elif [[ -v synthetic[$load] ]]; then
			"$BUILD/bin/dedup-packed" synthetic "$work/$load" "$load" "${synthetic[$load]}"
		elif [[ $load == speckled ]]; then
			"$BUILD/bin/dedup-packed" speckled "$work/$load"
		else
			traces=$("$REPO/tests/bench/record.sh" "$load")
			"$BUILD/bin/dedup-packed" trace "$work/$load" "$traces/$load.fiu"
		fi >"$work/$load.shape"
	done
}

# Of the 32 machines, 24, 16 or 8 have good locality. builds stays out, as from all tuning.
pack_mixes() {
	local good
	pack maildir sqlite systems
	for good in "${mixes[@]}"; do
		"$BUILD/bin/dedup-packed" mix "$work/mix$good" 32 "$work/maildir" "$good" \
			"$work/sqlite" $((16 - good / 2)) "$work/systems" $((16 - good / 2)) >"$work/mix$good.shape"
	done
}

read -ra for_policies <<<"${loads[*]:-${recorded[*]} web-vm homes mail unique speckled}"
read -ra for_persistence <<<"${loads[*]:-${recorded[*]}}"
for part; do
	case $part in
	policies) pack "${for_policies[@]}" ;;
	persistence | checks) pack "${for_persistence[@]}" ;;
	machines) pack_mixes ;;
	esac
done
"$REPO/scripts/guest.sh" --cpus 1 --timeout 43200 --out "$BUILD/replay" "${guest[@]}" \
	--disk 4G --disk 256M --disk 1G --disk 1T --env "PACKED=$work" --env "TARGETS=${targets[*]}" \
	--env "POLICY_LOADS=${for_policies[*]}" --env "PERSISTENCE_LOADS=${for_persistence[*]}" \
	--env "MIXES=${mixes[*]}" "$REPO/tests/bench/driver.sh" "${@/#/replay_}"
