#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Builds the Debian packages into $BUILD/deb, from a copy of the sources.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

command -v dh >/dev/null || die "debhelper is missing; run 'make deps'"
version=$(sed -n 's/^#define DD_VERSION_[A-Z]*\s*//p' "$REPO/include/dm-dedup/format.h" | paste -sd.)
[[ $(dpkg-parsechangelog -l "$REPO/debian/changelog" -S Version) == "$version" ]] ||
	die "debian/changelog does not begin with version $version"

out=$BUILD/deb
rm -rf "$out"
mkdir -p "$out/source"
cp -a "$REPO"/{CHANGELOG.md,CMakeLists.txt,Kbuild,README.md,debian,docs,include,kernel,packaging,tools} \
	"$out/source"
(
	cd "$out/source"
	# debhelper gives the build a home of its own.
	export CCACHE_DIR=${CCACHE_DIR:-$(ccache -k cache_dir 2>/dev/null)}
	PATH=/usr/lib/ccache:$PATH env -u MAKEFLAGS -u MAKELEVEL -u DESTDIR \
		dpkg-buildpackage --build=binary --no-sign --jobs="$JOBS"
) >"$out/build.log" 2>&1 || {
	tail -n 40 "$out/build.log" >&2
	die "the build failed; see $out/build.log"
}
rm -rf "$out/source"
printf '%s\n' "$out"/*.deb
