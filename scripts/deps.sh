#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: deps.sh [demo]
# Installs the Debian 12 packages that are missing: all, or only the demo's.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/common.sh"

build=(gcc g++ make cmake ninja-build pkg-config libelf1 libdevmapper-dev libblkid-dev libssl-dev
	libcli11-dev libfmt-dev nlohmann-json3-dev libxxhash-dev uuid-dev liburing-dev libaio-dev libisal-dev
	librocksdb-dev libcurl4-openssl-dev libmount-dev libsmartcols-dev libzstd-dev nbdkit-plugin-dev)
guest=(qemu-system-x86 busybox-static cpio kmod xz-utils zstd dmsetup e2fsprogs jq)
tests=(patch libgtest-dev libgmock-dev librapidcheck-dev fio xfsprogs sqlite3 clang libclang-rt-14-dev ccache)
tests+=(nbdkit libnl-genl-3-200 spin openssl)
recipes=(cryptsetup-bin qemu-utils libdevmapper-event1.02.1 libedit2)
lint=(clang-format clang-tidy sparse shellcheck)
packaging=(build-essential debhelper dh-dkms lintian debootstrap bash-completion)
debug_kernel=(flex bison bc libelf-dev perl)

case ${1:-} in
demo) wanted=("${build[@]}" "${guest[@]}") ;;
'') wanted=("${build[@]}" "${guest[@]}" "${tests[@]}" "${recipes[@]}" "${lint[@]}" "${packaging[@]}" "${debug_kernel[@]}") ;;
*) usage ;;
esac
command -v apt-get >/dev/null || die "this needs Debian 12; elsewhere, install the equivalents of: ${wanted[*]}"

apt_get() {
	local sudo=()
	if ((EUID != 0)); then
		command -v sudo >/dev/null || die "sudo is missing; run as root: apt-get $*"
		sudo=(sudo)
	fi
	"${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@"
}

mapfile -t missing < <(comm -23 <(printf '%s\n' "${wanted[@]}" | sort) \
	<(dpkg-query -Wf '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p' | sort))

if ((${#missing[@]})); then
	echo "Installing ${missing[*]}"
	apt_get update
	apt_get install -y --no-install-recommends "${missing[@]}" >/dev/null
elif [[ -z $(apt-cache depends linux-image-6.12-amd64 2>/dev/null) ]]; then
	# Kernels are fetched through the package lists too.
	apt_get update
fi
