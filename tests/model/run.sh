#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-or-later
# Usage: run.sh [--soak]
# Verifies the cluster protocol with spin, and requires each mutant of it to fail.
# --soak adds a third member and more faults at once, which takes minutes.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "${BASH_SOURCE[0]%/*}/../../scripts/common.sh"

[[ $# == 0 || $* == --soak ]] || usage
command -v spin >/dev/null || die "spin is missing; run 'make deps'"

# The part, the property that fails without it, the restores that this takes, and what the mutant does.
MUTANTS='
pin                   overwrite  0 offers a block that is not pinned
holder_entry          overwrite  0 holds without joining the set
offer_check           overwrite  0 holds what is not offered
durable_release       overwrite  0 leaves the set while a crash can bring the hold back
release_first         overwrite  0 leaves the set before the kernel has released
holder_check          overwrite  0 withdraws what another holds
pin_offered           overwrite  0 claims a group and does not pin what is offered
release_before_return overwrite  0 returns a half-claimed group in which it has holds
forget_first          two_owners 0 returns a group before the kernel has forgotten it
grant_check           two_owners 0 claims the group of another
collection            leak       0 stays in the set after a release
orphans               leak       0 returns a group with records as free
pin_held              overwrite  1 claims a group and does not pin what is only held
early_records         overwrite  1 reads what to pin after the confirm
slot_flush            overwrite  1 confirms without writing its slot
reread                overwrite  1 confirms without asking etcd again
first_check           overwrite  1 writes over a head that is behind its slot
freeze                two_owners 1 goes on before all have registered
registered_holds      overwrite  1 registers without its holds
head_check            overwrite  1 sends transactions that are not conditional on its head
same_head             overwrite  1 goes on from an older head between two transactions
compare_values        overwrite  1 compares the revision of a record, which a restore repeats
fresh_stamps          overwrite  2 takes the revision of its head for a stamp
'

# build MEMBERS [FLAG]...
build() {
	members=$1
	shift
	mkdir -p "$BUILD/model"
	cd "$BUILD/model"
	cp "$REPO"/tests/model/*.pml .
	spin "-DMEMBERS=$members" -a cluster.pml
	# Every transition touches global state, so partial order reduction would gain nothing.
	cc -O1 -w "-DMEMBERS=$members" -DSAFETY -DNOREDUCE "$@" -o pan pan.c
}

# search WITHOUT RESTORES DELAYS [OPTION]...
search() {
	WITHOUT=$1 RESTORES=$2 DELAYS=$3 ./pan -n -m1000000 -w22 "${@:4}" >log
}

# verify RESTORES DELAYS [OPTION]...
verify() {
	local extent=all
	(unset ONLY && search nothing "$@")
	if ! grep -q 'errors: 0$' log || grep -qE 'too small|not completed|out of memory' log; then
		cat log >&2
		die "the protocol fails with $members members, $1 restores and $2 late requests"
	fi
	! grep -q '^Bit statespace' log || extent='a sample of'
	echo "ok: $members members, $1 restores, $2 late requests:" \
		"$extent $(awk '/states, stored/ { printf "%d", $1 }' log) states"
}

refute_mutants() {
	local part property restores description
	while read -r part property restores description; do
		[[ -n $part ]] || continue
		ONLY=$property search "$part" "$restores" 0
		if ! grep -q "^pan:1: assertion violated.*$property" log; then
			cat log >&2
			die "no $property is found when a member $description"
		fi
		echo "ok: $property when a member $description"
	done <<<"$MUTANTS"
}

build 2
verify 0 1
verify 1 0
refute_mutants
(($#)) || exit 0

build 3 -DCOLLAPSE
verify 0 0 -w24
# These have too many states to store, so each is remembered by three bits of a table.
build 2 -DBITSTATE
verify 1 1 -w24
verify 2 0 -w24
build 3 -DBITSTATE
verify 1 0 -w24
