#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [--soak]
# Fuzzes the module's parsers and validators, and the tools' readers of packs and streams, under ASan
# and UBSan: for seconds from a fixed seed, or with --soak for minutes from a new one.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

case ${1:-} in
'') limits=(-seed=1 -runs=300000) ;;
--soak) limits=(-max_total_time=180) ;;
*) usage ;;
esac

out=$BUILD/fuzz
flags=(-O1 -g1 -fno-strict-aliasing -I"$REPO/include" -I"$REPO/tools/lib" -fno-sanitize-recover=all
	'-fsanitize=fuzzer,address,undefined')
mkdir -p "$out"
cd "$out"
rm -rf ./*.o corpus
clang "${flags[@]}" -c "$REPO"/kernel/portable/*.c "$REPO/tools/lib/base/crc32c.cpp"

mkdir -p corpus/{packs,pages,protocol,stream,superblock}
printf '\0' >corpus/packs/valid
head -c 700 /dev/zero >corpus/superblock/valid
printf '\044' >corpus/superblock/member
head -c 200 /dev/zero >corpus/pages/empty
head -c 20 /dev/zero >corpus/stream/valid
printf '\377\377DD-SNAP\n' >corpus/stream/raw
mask=$(printf '0123456789abcdef%.0s' {1..4})
lines=('8:0 - 4 memory 64M profile auto' '8:0 8:16 1 policy' 'store commit_interval_ms 5000'
	'get verify' 'map 0 18446744073709551615' 'range add 766d31 0 256 protect'
	"range remove $(printf '6f%.0s' {1..99})" 'unshare 0 9' 'changed 7 3 0 512' 'heat 0' 'move 8 8'
	'fingerprints 0 1' 'verify 0 1' streams cursor 'grow 9 8192 0' 'clone 0 8 8'
	"share$(printf ' 1 300 8%.0s' {1..32})"
	member 'groups 0 8' 'grant 3 draining' "pin 2 $mask" "unpin 2 $mask 3 $mask" "hold 0 $mask"
	"release$(printf " 9 $mask%.0s" {1..24})" "pack 3 $mask $mask all" unpacked 'mend 1 300 00'
	'disk 262144 256 3 100 766d' 'arm 0 512 9' 'copy 512' 'differs 0 512 9' 'held 0' 'trim 0' 'limit 9000'
	'beyond 9000' 'referrers 0 9 9000 5' 'evacuate 0 8 16 256' 'shrink 9 9000')
for i in "${!lines[@]}"; do
	printf %s "${lines[i]}" >"corpus/protocol/$i"
done

declare -A longest=([packs]=60 [pages]=700 [protocol]=1800 [stream]=300 [superblock]=750)
for target in packs pages protocol stream superblock; do
	more=() own_limits=("${limits[@]}")
	# A pack takes a hundred times as long as a page.
	[[ $target != packs ]] || more=("$REPO/tools/lib/disk/pack_reader.cpp" -lzstd) own_limits=("${limits[@]/%=300000/=15000}")
	[[ $target != stream ]] || more=("$REPO/tools/lib/stream/stream.cpp" -lxxhash) own_limits=("${limits[@]/%=300000/=30000}")
	clang++ -std=c++20 "${flags[@]}" "$REPO/tests/fuzz/$target.cpp" ./*.o "${more[@]}" -lisal -o "$target"
	if ! "./$target" "${own_limits[@]}" -max_len="${longest[$target]}" -timeout=10 "corpus/$target" 2>"$target.log"; then
		grep -v '^#[0-9]' "$target.log" >&2
		die "$target failed; to repeat it, run $out/$target on the input saved in $out"
	fi
	echo "fuzz $target: $(tail -n 1 "$target.log")"
done
