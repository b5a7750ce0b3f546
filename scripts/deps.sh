#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: deps.sh [demo|arm64|libraries]
# Installs the Debian packages that are missing: those for the build and the tests, only the demo's,
# or those that building for arm64 adds. Where it cannot, it names what the build needs.
# 'libraries' only prints the packages of the libraries.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

# Debian's package, how any system shows that it has the same, and the project that it comes from.
BUILD_NEEDS='gcc program gcc GCC
g++ program g++ GCC 12 or later, for C++
make program make GNU Make
cmake program cmake CMake 3.22 or later
ninja-build program ninja Ninja
pkgconf program pkg-config pkgconf
perl program perl Perl, for Kbuild
kmod program modinfo kmod
libblkid-dev pkg-config blkid util-linux
libmount-dev pkg-config mount util-linux
libsmartcols-dev pkg-config smartcols util-linux
uuid-dev pkg-config uuid util-linux
libdevmapper-dev pkg-config devmapper LVM2, or device-mapper
libssl-dev pkg-config libcrypto OpenSSL
libcurl4-openssl-dev pkg-config libcurl curl
libisal-dev pkg-config libisal ISA-L
liburing-dev pkg-config liburing liburing
libxxhash-dev pkg-config libxxhash xxHash
libzstd-dev pkg-config libzstd Zstandard
libfmt-dev header fmt/format.h fmt
libcli11-dev header CLI/CLI.hpp CLI11
nlohmann-json3-dev header nlohmann/json.hpp JSON for Modern C++
librocksdb-dev header rocksdb/db.h RocksDB
nbdkit-plugin-dev header nbdkit-plugin.h nbdkit
libaio-dev header libaio.h libaio, for the tests
libgtest-dev header gtest/gtest.h GoogleTest, for the tests
libgmock-dev header gmock/gmock.h GoogleMock, for the tests
librapidcheck-dev header rapidcheck.h RapidCheck, for the tests'

mapfile -t build < <(cut -d' ' -f1 <<<"$BUILD_NEEDS")
guest=(libelf1 qemu-system-x86 busybox-static cpio xz-utils zstd dmsetup e2fsprogs jq)
tests=(patch fio xfsprogs sqlite3 clang libclang-rt-dev ccache nbdkit libnl-genl-3-200 spin openssl)
# Linux 6.1 comes from Debian 12, and its modules need that release's compiler.
tests+=(gcc-12)
# The udevadm that fetch-tool.sh unpacks needs it.
[[ $(debian_release) == bookworm ]] || tests+=(libsystemd-shared)
recipes=(cryptsetup-bin qemu-utils libdevmapper-event1.02.1 libedit2)
lint=(clang-format clang-tidy sparse shellcheck)
packaging=(build-essential debhelper dh-dkms lintian debootstrap bash-completion)
debug_kernel=(flex bison bc libelf-dev)

case ${1:-} in
demo) wanted=("${build[@]}" "${guest[@]}") ;;
libraries) exec awk '$2 != "program" { print $1 }' <<<"$BUILD_NEEDS" ;;
arm64) wanted=(g++-aarch64-linux-gnu qemu-system-arm) ;;
'') wanted=("${build[@]}" "${guest[@]}" "${tests[@]}" "${recipes[@]}" "${lint[@]}" "${packaging[@]}" "${debug_kernel[@]}") ;;
*) usage ;;
esac

# is_new_enough PROGRAM PROJECT: the project's name may give the least version.
is_new_enough() {
	[[ $2 =~ ([0-9.]+)\ or\ later ]] || return 0
	local least=${BASH_REMATCH[1]}
	[[ $("$1" --version) =~ [0-9]+(\.[0-9]+)+ ]] && sort -CV <<<"$least"$'\n'"${BASH_REMATCH[0]}"
}

# has KIND NAME PROJECT
has() {
	case $1 in
	program) command -v "$2" && is_new_enough "$2" "$3" ;;
	pkg-config) pkg-config --exists "$2" ;;
	header) g++ -std=c++20 -M -x c++ - <<<"#if !__has_include(<$2>)"$'\n#error\n#endif' ;;
	folder) [[ -d $2 ]] ;;
	esac &>/dev/null
}

# Fails if the tools or the module could not be built.
name_needs() {
	local package kind name project state missing=0 row='%-8s %-26s %-34s %s\n'
	echo "The build needs the development packages of these projects:"
	# shellcheck disable=SC2059 # one format for all rows
	{
		printf "\n$row" '' Project 'Look for' 'In Debian'
		while read -r package kind name project; do
			[[ $name != KDIR ]] || name=${KDIR:-/lib/modules/$(uname -r)/build}
			state=found
			has "$kind" "$name" "$project" || state=MISSING
			[[ $state == found || $project == *'for the tests' ]] || missing=1
			printf "$row" $state "$project" "$kind $name" "$package"
		done <<<"$BUILD_NEEDS"$'\n''linux-headers-amd64 folder KDIR Linux 6.1 or later'
	}
	cat <<-EOF

		Headers are looked for with g++ and modules with pkg-config, so install those two first.
		To find a package, ask for its file: dnf provides '*/blkid.pc', zypper search -f blkid.pc, or pacman -F blkid.pc.
		Without the tests' libraries, build with: make BUILD_TESTING=OFF
		The demo, the tests in guests and the packages need Debian 12 or 13.
	EOF
	((missing == 0)) || die "install what is marked MISSING, and run 'make deps' again"
}

apt_get() {
	as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@"
}

# A package that Debian has renamed still provides its old name.
installed() {
	dpkg-query -Wf '${db:Status-Status} ${Package}, ${Provides}\n' |
		sed -n 's/ ([^)]*)//g; s/, /\n/g; s/^installed //p' | sort -u
}

# Other distributions offer apt and dpkg too, but do not install them with dpkg.
if ! command -v apt-get >/dev/null || ! dpkg-query -W dpkg &>/dev/null; then
	name_needs
	(($# == 0)) || die "this needs Debian 12 or 13"
	exit
fi

mapfile -t missing < <(comm -23 <(printf '%s\n' "${wanted[@]}" | sort -u) <(installed))
if ((${#missing[@]})); then
	echo "Installing ${missing[*]}"
	apt_get update
	if ! apt_get install -y --no-install-recommends "${missing[@]}" >/dev/null; then
		# A system that derives from Debian may lack some of its packages.
		name_needs
		die "apt could not install all packages; the table shows what the build itself needs"
	fi
elif [[ -z $(apt-cache depends linux-image-amd64 2>/dev/null) ]]; then
	# Kernels are fetched through the package lists too.
	apt_get update
fi
