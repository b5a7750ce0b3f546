# SPDX-License-Identifier: GPL-2.0-or-later
# docs/contributing.md describes the targets and their variables.

BUILD ?= build
BUILD_TESTING ?= ON
JOBS ?= $(shell nproc)
PREFIX ?= /usr/local

# These narrow a target down. Only the command line sets them: other programs export such names too.
CASES =
CHECKS =
COMPARE =
KERNELS = 6.1 6.12
PARTS = $(shell tests/soak.sh list)
TARGETS =

override BUILD := $(abspath $(BUILD))
export BUILD JOBS

ifeq ($(origin KERNEL),command line)
export DEDUP_KERNEL := $(KERNEL)
endif

# FILES is the user's text: it reaches the script unexpanded, by the environment.
unexport FILES
demo: export DEMO_FILES := $(value FILES)

MAKEFLAGS += --no-print-directory
CMAKE_FLAGS ?= -DCMAKE_BUILD_TYPE=RelWithDebInfo -DBUILD_TESTING=$(BUILD_TESTING)
LAUNCHER = $(if $(shell command -v ccache),-DCMAKE_CXX_COMPILER_LAUNCHER=ccache)
KEEP_GOING = $(if $(findstring k,$(firstword -$(MAKEFLAGS))),-- -k 0)

.PHONY: all deps configure tools module modules arm64 lint unit guest-test crash-test cluster-test \
	crashes core-cases cluster-cases monitoring checks test system-test soak bench demo demo-cluster \
	deb install clean

all: tools module

deps:
	@scripts/deps.sh

configure:
	@test -e "$$BUILD/build.ninja" || cmake -S . -B "$$BUILD" -G Ninja --log-level=WARNING \
		-DCMAKE_EXPORT_COMPILE_COMMANDS=ON -DCMAKE_RUNTIME_OUTPUT_DIRECTORY="$$BUILD/bin" \
		$(LAUNCHER) $(CMAKE_FLAGS)

# TARGETS limits the build to some of CMake's targets.
tools: configure
	@cmake --build "$$BUILD" -j $(JOBS) $(if $(TARGETS),--target $(TARGETS)) $(KEEP_GOING)

module:
	@scripts/module.sh $(if $(KDIR),--kdir "$$KDIR",$(if $(KERNEL),--kernel "$$KERNEL"))

modules:
	@for kernel in $(KERNELS); do scripts/module.sh --kernel $$kernel || exit; done

# The module, the tools, and the programs that the core and golden cases use.
arm64:
	@scripts/deps.sh arm64
	@scripts/module.sh --kernel arm64
	@root=$$(scripts/arm64-root.sh) && $(MAKE) tools BUILD="$$BUILD/arm64" \
		TARGETS="$(or $(TARGETS),dedupctl dedupd dedupbench dedup-workload dedup-set-feature)" \
		CMAKE_FLAGS="$(CMAKE_FLAGS) --toolchain '$(CURDIR)/scripts/arm64.cmake' -DCMAKE_SYSROOT='$$root'"

lint: configure
	@DEDUP_KERNELS="$(KERNELS)" scripts/lint.sh $(CHECKS)

unit: tools
	ctest --test-dir "$$BUILD" -j $(JOBS) --output-on-failure --no-tests=error

guest-test: tools modules
	@scripts/each-kernel.sh "$(KERNELS)" tests/guest/run.sh $(CASES)

crash-test: tools modules
	tests/crash/run.sh
	tests/crash/disks.sh

cluster-test: tools modules
	tests/cluster/run.sh $(CASES)

# The cases that `make test` repeats on Linux 6.1. `make soak` repeats them all.
CORE_CASES = applications geometry model requests

# Guests are slow, so `make test` runs them two at a time, with the short parts last.
GUEST_PARTS = crashes $(addprefix cases-,1 2 3 4) core-cases cluster-cases monitoring

crashes:
	tests/crash/run.sh

cases-%:
	tests/guest/run.sh --quick --kernel 6.12 --part $*/4 --out "$$BUILD/guest/6.12-$*"

core-cases:
	tests/guest/run.sh --quick --kernel 6.1 $(CORE_CASES)

cluster-cases:
	tests/cluster/run.sh

monitoring:
	tests/monitoring/run.sh

# These often leave a core idle, so they run beside the build and the unit tests.
checks:
	tests/fuzz/run.sh
	tests/model/run.sh
	$(MAKE) lint
	$(MAKE) modules

test: deps
	$(MAKE) configure
	$(MAKE) -j2 unit checks
	$(MAKE) -j2 $(GUEST_PARTS)

# What an operator installs: the packages under systemd, and the module on the newest kernel.
system-test: tools deb
	tests/system/run.sh
	$(MAKE) guest-test KERNELS=newest CASES="$(CORE_CASES) below"

# The parts run as -j and -k say. The report fails if any of them did not pass.
soak: deps
	@tests/soak.sh forget $(PARTS)
	$(MAKE) tools modules
	-@$(MAKE) $(addprefix soak-part-,$(PARTS))
	@tests/soak.sh report $(PARTS)

soak-part-%:
	@CORE_CASES="$(CORE_CASES)" tests/soak.sh run $*

bench: deps
	$(MAKE) tools modules
	$(if $(COMPARE),tests/bench/compare.sh $(COMPARE),tests/bench/run.sh)
	$(if $(COMPARE),,tests/bench/cluster.sh)

demo:
	@scripts/demo.sh "$$DEMO_FILES"

demo-cluster:
	@scripts/demo-cluster.sh

deb:
	@scripts/deb.sh

install: tools
	@scripts/install-module.sh
	cmake --install "$$BUILD" --prefix "$(PREFIX)"

clean:
	@if [ -e "$$BUILD/Kbuild" ]; then echo "BUILD=$$BUILD is a source tree" >&2; exit 1; fi
	@if [ -e "$$BUILD/CMakeCache.txt" ] || [ -d "$$BUILD/module" ] || [ -d "$$BUILD/guest" ] || [ -d "$$BUILD/deb" ]; then rm -rf "$$BUILD"; fi
