# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Four systems, each on an ext4 in its own GiB. dpkg installs the oldest packages that the mirror has,
# and tar reads them for a backup. Then dpkg upgrades each system to the newest, and verifies those.

BASE='libc6 libc-bin bash coreutils dpkg apt libapt-pkg6.0 util-linux tar libstdc++6 libssl3 openssl
	libgnutls30 perl-base systemd libsystemd-shared udev openssh-client openssh-server'
PYTHON='python3.11-minimal libpython3.11-minimal libpython3.11-stdlib'
PERL='libperl5.36 perl-modules-5.36'
SYSTEMS=(
	"$BASE $PYTHON apache2-bin php8.2-cli php8.2-common mariadb-server-core"
	"$BASE locales libicu72 postgresql-15 postgresql-client-15"
	"$BASE $PYTHON $PERL git"
	"$BASE $PERL libicu72 postfix dovecot-core bind9 bind9-libs"
)

# repack PACKAGE VERSION FILE: uncompressed, since xz is slow when emulated. Its scripts and
# dependencies would need a whole system, so they are left out.
repack() {
	apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$1=$2" || die "cannot download $1 $2"
	dpkg-deb --raw-extract "$1"_*.deb tree
	rm -f "$1"_*.deb tree/DEBIAN/{{pre,post}{inst,rm},config,triggers}
	sed -i -E '/^(Pre-Depends|Depends|Breaks|Conflicts):/d' tree/DEBIAN/control
	dpkg-deb --root-owner-group -Znone --build tree "$3" >/dev/null
	rm -rf tree
}

prepare() {
	local package versions
	mkdir old new
	# shellcheck disable=SC2048 # one package a word
	for package in ${SYSTEMS[*]}; do
		[[ ! -e old/$package.deb ]] || continue
		mapfile -t versions < <(apt-cache madison "$package" | awk '/Packages$/ { print $3 }' | uniq)
		((${#versions[@]})) || die "apt does not know $package; run 'apt-get update' as root, on Debian 12"
		repack "$package" "${versions[-1]}" "old/$package.deb"
		((${#versions[@]} == 1)) || repack "$package" "${versions[0]}" "new/$package.deb"
	done
}

format() {
	local system
	for system in "${!SYSTEMS[@]}"; do make_ext4 "$1" "$system" 1; done
}

# install_packages ROOT old|new PACKAGE...: those of which there is such a version. Sets `installed`.
install_packages() {
	local package files=()
	installed=()
	for package in "${@:3}"; do
		[[ ! -e $INPUT/$2/$package.deb ]] || files+=("$INPUT/$2/$package.deb") installed+=("$package")
	done
	mkdir -p "$1"/var/{log,lib/dpkg/{info,updates}}
	# As on an installed system, even if the host has told its own dpkg not to sync or to skip files.
	dpkg --root="$1" --log="$1/var/log/dpkg.log" --refuse-unsafe-io --path-include='*' \
		--install "${files[@]}" >/dev/null
}

run() {
	local age system device installed
	for system in "${!SYSTEMS[@]}"; do
		dmsetup create "system$system" --table "0 $((1 << 21)) linear $1 $((system << 21))"
	done
	for age in old new; do
		for system in "${!SYSTEMS[@]}"; do
			device=/dev/mapper/system$system
			mount -t ext4 "$device" "$2"
			# shellcheck disable=SC2086 # one package a word
			install_packages "$2" $age ${SYSTEMS[system]}
			umount "$2"
			mount -t ext4 "$device" "$2"
			if [[ $age == old ]]; then
				# tar would read nothing for /dev/null.
				tar -C "$2" -cf /dev/zero .
			else
				dpkg --root="$2" --verify "${installed[@]}"
			fi
			umount "$2"
			echo "System $system has its $age packages after $SECONDS s"
		done
	done
}
