# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash
# Four workspaces on one ext4. git clones a part of Linux into each, and make builds some of its
# programs. Two of them then move to another release, are built again, and are searched.
# The compiler is tcc, since GCC would take hours when emulated.

RELEASES=(6.1 6.12)
FOLDERS=(fs kernel lib mm net scripts tools/testing/selftests/{proc,timers})

# Prints a makefile for those programs' files in the current folder that tcc can compile.
write_makefile() {
	local file flags='-w -g -D_GNU_SOURCE -Iscripts/include -Iscripts/dtc/libfdt'
	printf 'all:'
	for file in scripts/{.,dtc,dtc/libfdt,kconfig}/*.c tools/testing/selftests/*/*.c; do
		# shellcheck disable=SC2086 # one flag a word
		! "${compiler[@]}" $flags -c "$file" -o ../probe.o 2>/dev/null || printf ' %s' "${file%.c}.o"
	done
	printf '\n\tar rcS all.a $^\nCFLAGS = %s\n' "$flags"
}

find_compiler() {
	local library=("$1"/tcc/usr/lib/*/tcc)
	compiler=("$1/tcc/usr/bin/tcc" "-B${library[0]}")
}

prepare() {
	local release compiler
	export GIT_CONFIG_GLOBAL=/dev/null GIT_DIR=$PWD/linux.git
	unpack_packages "$PWD/tcc" tcc
	find_compiler "$PWD"
	git init -q --bare
	# Stored as it is, since zlib is slow when emulated.
	git config core.compression 0
	for release in "${RELEASES[@]}"; do
		unpack_packages "$PWD/package" "linux-source-$release"
		mkdir tree
		tar -C tree -xf "package/usr/src/linux-source-$release.tar.xz" --strip-components=1 \
			"${FOLDERS[@]/#/linux-source-$release/}"
		(cd tree && write_makefile >Makefile)
		git --work-tree=tree add --all --force
		git --work-tree=tree -c user.name=record -c user.email=record@invalid commit -qm "Linux $release"
		git branch "v$release"
		rm -rf package tree
	done
	git repack -adq --window=0
}

format() { make_ext4 "$1" 0 4; }

run() {
	local workspace compiler
	find_compiler "$INPUT"
	git config --global safe.directory '*'
	git config --global core.compression 0
	mount -t ext4 "$1" "$2"
	git clone -q --bare --no-hardlinks "$INPUT/linux.git" "$2/linux.git"
	for workspace in 0 1 2 3; do
		git clone -q --branch "v${RELEASES[workspace / 3]}" "$2/linux.git" "$2/$workspace"
		make -s -C "$2/$workspace" CC="${compiler[*]}"
		echo "Workspace $workspace is built after $SECONDS s"
	done
	for workspace in 0 1; do
		git -C "$2/$workspace" checkout -q "v${RELEASES[1]}"
		make -s -C "$2/$workspace" CC="${compiler[*]}"
		echo "Workspace $workspace is built again after $SECONDS s"
	done
	for workspace in 0 1; do
		grep -rlF copy_from_user "$2/$workspace"/* >/dev/null
	done
	umount "$2"
}
