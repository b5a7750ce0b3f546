# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Debian systems in folders, for what this machine's own packages cannot show. Needs common.sh.

# Prints the mirror from which this machine's apt takes Debian.
debian_mirror() {
	# shellcheck disable=SC2016 # apt expands it
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p | grep . ||
		die "apt knows no Debian mirror; run 'apt-get update' as root"
}

# use_suite DIR SUITE|own [ARCHITECTURE]...
# From here on, this shell's apt knows only that suite, or this machine's own with their updates,
# and takes nothing for installed. Its lists are in DIR, so the machine's apt stays as it is.
use_suite() {
	local apt=$1 suite=$2 mirror sources architectures=("${@:3}")
	((${#architectures[@]})) || architectures=(amd64)
	mirror=$(debian_mirror)
	sources="$mirror $suite"
	# shellcheck disable=SC2016 # apt expands them
	[[ $suite != own ]] || sources=$(apt-get indextargets --format '$(LABEL) $(REPO_URI) $(RELEASE)' |
		sed -nE 's/^Debian(-Security)? (\S+ \S+)$/\2/p' | sort -u)
	mkdir -p "$apt"/{lists/partial,empty}
	: >"$apt/status"
	xargs -d '\n' printf 'deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s main\n' \
		<<<"$sources" >"$apt/sources.list"
	cat >"$apt/config" <<-EOF
		Dir::Etc::SourceList "$apt/sources.list";
		Dir::Etc::SourceParts "$apt/empty";
		Dir::State::Lists "$apt/lists";
		Dir::State::status "$apt/status";
		Dir::Cache "$apt";
		APT::Sandbox::User "$(id -un)";
		APT::Architecture "${architectures[0]}";
		APT::Architectures { $(printf '"%s"; ' "${architectures[@]}")};
	EOF
	printf '#clear %s;\n' APT::Update::Post-Invoke{,-Success} >"$apt/no-hooks"
	export APT_CONFIG=$apt/config
	apt-get -qq -c "$apt/no-hooks" --error-on=any update || die "cannot read the package lists of $sources"
}

# in_root ROOT [FOLDER]... -- COMMAND...
# Runs a command in ROOT, which sees the folders at their own paths. No mount outlives it.
in_root() {
	# shellcheck disable=SC2016 # the inner shell expands them
	as_root unshare --mount --pid --kill-child bash -ec '
		root=$1
		shift
		mount -t proc proc "$root/proc"
		for (( ; $# > 0; )); do
			folder=$1
			shift
			[[ $folder != -- ]] || break
			mkdir -p "$root$folder"
			mount --bind "$folder" "$root$folder"
		done
		exec env -i PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
			chroot "$root" "$@"' in_root "$@"
}

# apt_in_root ROOT ARGUMENT...
apt_in_root() {
	in_root "$1" -- apt-get -qq -y --no-install-recommends -o Dpkg::Use-Pty=0 "${@:2}"
}

# bootstrap ROOT SUITE [FURTHER SUITE]...
bootstrap() {
	local root=$1 mirror suite
	mirror=$(debian_mirror)
	command -v debootstrap >/dev/null || die "debootstrap is missing; run 'make deps'"
	as_root rm -rf --one-file-system "$root"
	as_root mkdir -p "$root/etc/dpkg/dpkg.cfg.d"
	echo force-unsafe-io | as_root tee "$root/etc/dpkg/dpkg.cfg.d/unsafe-io" >/dev/null
	as_root debootstrap --variant=minbase "$2" "$root" "$mirror" >/dev/null ||
		die "debootstrap failed; see $root/debootstrap/debootstrap.log"
	for suite in "${@:2}"; do
		echo "deb $mirror $suite main"
	done | as_root tee "$root/etc/apt/sources.list" >/dev/null
	# The way to the mirror is this machine's too.
	apt-config dump | { grep -E '^Acquire::(https?::|Check-|Languages)' || true; } |
		as_root tee "$root/etc/apt/apt.conf.d/90host" >/dev/null
	as_root cp /etc/hosts "$root/etc/hosts"
	printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$root/usr/sbin/policy-rc.d"
	apt_in_root "$root" update
}
