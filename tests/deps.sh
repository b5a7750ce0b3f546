#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: deps.sh
# Checks what `make deps` says on a host that is not Debian. It sees only the programs of a folder,
# where apt-get and sudo are stand-ins, so nothing is installed.

# shellcheck disable=SC2016 # the stand-ins expand them
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../scripts/common.sh"
(($# == 0)) || usage

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
bin=$work/bin headers="$work/kernel headers" gxx=$(command -v g++)
mkdir "$bin" "$headers"

# stand_in PROGRAM SCRIPT
stand_in() {
	rm -f "$bin/$1"
	printf '#!/bin/bash\n%s\n' "$2" >"$bin/$1"
	chmod +x "$bin/$1"
}

complete_host() {
	local program
	rm -f "$bin"/*
	for program in cat cmake comm cut env gcc make modinfo ninja nproc perl pkg-config realpath sed sort uname; do
		ln -s "$(command -v $program)" "$bin/"
	done
	compiler_without nothing
}

compiler_without() {
	stand_in g++ "PATH=${PATH@Q}; [[ \$1 != --version ]] || exec $gxx --version
		sed 's|<$1>|<absent.h>|' | $gxx \"\$@\""
}

# expect STATUS MISSING [ARGUMENT]: MISSING lists the Debian packages of the rows with that mark.
expect() {
	local status=0 marked
	output=$(KDIR=$headers PATH=$bin "$REPO/scripts/deps.sh" "${@:3}" 2>&1) || status=$?
	marked=$(awk '$1 == "MISSING" { print $NF }' <<<"$output" | xargs)
	[[ $status == "$1" && $marked == "$2" && $output == *'In Debian'* ]] ||
		die "$output"$'\n'"line ${BASH_LINENO[0]}: expected status $1 and '$2', not $status and '$marked'"
}

complete_host
expect 0 ''

# The table has every library that CMake or the Debian package asks for.
while read -r name; do
	[[ $output == *" $name"[$' \n']* ]] || die "make deps does not name $name"
done < <(
	find "$REPO"/{CMakeLists.txt,tools,tests} -name CMakeLists.txt -exec \
		sed -n 's/^ *pkg_check_modules(.* \(.*\))$/\1/p' {} +
	sed -n '/^Build-Depends/,/^Standards/p' "$REPO/debian/control" | grep -o '[a-z0-9-]*-dev\b'
)

expect 1 '' demo

rm "$bin/ninja"
stand_in cmake 'echo cmake version 3.9.4'
stand_in pkg-config '[[ $2 != libisal ]]'
compiler_without rocksdb/db.h
headers=$work/none expect 1 'cmake ninja-build libisal-dev librocksdb-dev linux-headers-amd64'

# The tools can be built without this.
complete_host
compiler_without rapidcheck.h
expect 0 librapidcheck-dev

# apt, on a system whose packages are not dpkg's.
complete_host
stand_in sudo 'exec "$@"'
stand_in apt-get '[[ $* != *install* ]]'
stand_in dpkg-query 'exit 1'
expect 0 ''

# A derivative that lacks one of Debian's packages.
stand_in dpkg-query 'echo installed dpkg'
expect 1 ''
