#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: install.sh [CMAKE BUILD FOLDER]
# Installs the tools into a scratch folder, and checks the paths, the manual and the completion.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"
# shellcheck source=tests/guest/lib.sh
. "$REPO/tests/guest/lib.sh"

FAILED_MARK=/dev/null
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
DESTDIR=$stage cmake --install "${1:-$BUILD}" --prefix /opt/x >/dev/null
top=$stage/opt/x
PATH=$top/sbin:$PATH

programs=$(grep -rhoE '[^="-]*/(dedupctl|dedupd) ?' "$top"/lib/{udev,systemd} | tr -d ' ' | sort -u)
assert_eq "$programs" $'/opt/x/sbin/dedupctl\n/opt/x/sbin/dedupd' 'what the rule and the units run'
assert_matches "$(dedupctl --version)" $'^dedupctl [0-9.]+\nmodule .+\nformat [0-9]+$'

# As DKMS applies it.
# shellcheck source=/dev/null
exclusive=$(. "$REPO/debian/dm-dedup-dkms.dkms" && echo "$BUILD_EXCLUSIVE_KERNEL")
for release in 6.1.0-18-amd64 6.10.3 6.12.9+bpo-arm64 7.0.1 10.2; do
	assert_matches $release "$exclusive" 'a kernel that DKMS must build for'
done
for release in 6.0.19 5.15.0-6.1 4.19.0; do
	[[ ! $release =~ $exclusive ]] || fail "DKMS would build for $release"
done

for program in "$top"/{bin,sbin}/*; do
	[[ ! -e $program ]] || compgen -G "$top/share/man/man?/${program##*/}.?" >/dev/null ||
		fail "${program##*/} has no manual page"
done
manual=$(sed 's/\\&//g; s/\\-/-/g' "$top"/share/man/man?/*)
for command in $(dedupctl --help | sed -n '/^Subcommands/,/^$/s/^  \([a-z]\+\) .*/\1/p'); do
	assert_matches "$manual" ".SS \"${command}[ \"]" 'the manual'
done
assert_contains "$manual" '.SS "start NAME [DEV] [--metadata DEV] [--read-only] [--force] [--set KEY=VALUE]"'
# shellcheck disable=SC2016 # Markdown's quotes
keys=$(sed -n '/^| Key /,/^$/s/^| `\([a-z_0-9]*\)` .*/\1/p' "$REPO/docs/reference.md")
assert_contains "$keys" when_full "the reference's list of keys"
for key in $keys; do
	assert_contains "$manual" "\\fB$key\\fR" 'the manual'
done

# completes LINE 'CANDIDATE...': splits the line as the shell does.
completes() (
	set +eu
	# shellcheck source=/dev/null
	. /usr/share/bash-completion/bash_completion
	# shellcheck source=/dev/null
	. "$top/share/bash-completion/completions/dedupctl"
	COMP_LINE=$1 COMP_POINT=${#1} COMP_WORDBREAKS=' =:'
	read -ra COMP_WORDS <<<"${1//=/ = }"
	[[ $1 != *' ' ]] || COMP_WORDS+=('')
	COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
	_dedupctl dedupctl 2>/dev/null
	assert_eq "${COMPREPLY[*]}" "$2" "the completion of '$1'"
)
completes 'dedupctl sca' scan
completes 'dedupctl udev' ''
completes 'dedupctl start v /dev/x --re' --read-only
completes 'dedupctl format /dev/x --hash ' 'auto sha256 xxhash64'
completes 'dedupctl format ' ''
completes 'dedupctl set v pol' policy=
completes 'dedupctl set v memory=1G profile=' 'auto hdd flash'
completes 'dedupctl create v /dev/x --set policy=f' full
completes 'dedupctl get v when' when_full
completes 'dedupctl range v ' 'add remove list'
