# SPDX-License-Identifier: GPL-2.0-or-later
# shellcheck shell=bash disable=SC2034

# build_for_demo TOOL...: installs what is missing, and builds. Sets module and BUILD.
build_for_demo() {
	"$REPO/scripts/deps.sh" demo
	echo "Building the module and the tools"
	module=$("$REPO/scripts/module.sh" --kernel "${DEDUP_KERNEL:-6.12}")
	# A build of its own needs none of the tests' libraries.
	[[ -e $BUILD/build.ninja ]] || BUILD=$BUILD/demo
	export BUILD
	make -s -C "$REPO" tools BUILD="$BUILD" TARGETS="$*" \
		CMAKE_FLAGS="-DCMAKE_BUILD_TYPE=RelWithDebInfo -DBUILD_TESTING=OFF"
}
